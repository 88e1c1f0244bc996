//! Scrub: reading everything, healing what can be healed, and naming what cannot.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::notes::{Finished, Notes};
use super::repair::HelperTraffic;
use super::{Event, Job, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::text::size;
use crate::code::BLOCK_BYTES;
use crate::format::ChunkId;
use crate::fs::{Ino, Owner};
use crate::store::{Chunk, Helpers, Method};

const SAVE_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Whether it went on from an interrupted scrub.
    pub resumed: bool,
    pub bytes_verified: u64,
    pub bytes_read: u64,
    pub bytes_transferred: u64,
    pub blocks_repaired: u64,
    /// False if helpers checked some blocks against their checksums only.
    pub parity_checked: bool,
    pub seconds: f64,
    pub helpers: Vec<HelperTraffic>,
    pub helper_errors: Vec<String>,
    pub unrecoverable: Vec<String>,
}

impl ScrubReport {
    pub fn line(&self) -> String {
        let verified = size(self.bytes_verified);
        let lost = self.unrecoverable.len();
        let resumed = if self.resumed { ", going on from an earlier scrub" } else { "" };
        let parity = if self.parity_checked { "" } else { ", but not the parity of the disks with helpers" };
        format!(
            "verified {verified} in {:.1} s{resumed}{parity}; blocks repaired: {}; unrecoverable files: {lost}",
            self.seconds, self.blocks_repaired
        )
    }
}

fn stored_bytes(chunk: &Chunk) -> u64 {
    chunk.shard_bytes() * chunk.layout().places.len() as u64
}

impl Work<'_> {
    /// Verifies the catalog, and rebuilds it if it has lost pages or disagrees with itself. This
    /// comes before the files, whose rows would push the lost pages out of SQLite's cache.
    fn scrub_catalog(&mut self) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        self.job.expect(store.catalog_file().chunks().iter().map(|chunk| stored_bytes(chunk)).sum());
        let mut is_whole = true;
        for chunk in store.catalog_file().chunks() {
            let damage = store.rebuilder().verify(&chunk, self.helpers, self.job, &mut self.tally)?;
            is_whole &= damage.is_none();
        }
        let lost_pages = || Error::unavailable("pages of the catalog have too few good blocks");
        let checked = if is_whole { upkeep.fs.check_catalog() } else { Err(lost_pages()) };
        let Err(fault) = checked else { return Ok(()) };
        store.check_writable()?;

        log::warn!("{fault}. Rebuilding the catalog from what can be read");
        let rebuilt = upkeep.fs.rebuild_catalog();
        store.check_writable()?;
        self.losses.in_catalog = rebuilt.is_err();
        if let Err(error) = rebuilt {
            log::error!("the catalog stays as it is: {error}");
            return Ok(());
        }
        self.tally.blocks_healed += store.catalog_file().length() / BLOCK_BYTES as u64;
        upkeep.sweep_if_due()
    }

    /// `cursor` follows the files' chunks up to the first that is lost, so that a resumed scrub finds that again.
    fn verify_chunks(&mut self, cursor: &mut ChunkId) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        let of_files = |cursor| upkeep.fs.chunks(cursor).filter(|listed| listed.owner != Owner::Catalog);
        self.job.expect(of_files(*cursor).map(|listed| stored_bytes(&listed.chunk)).sum());

        let mut saved = Instant::now();
        let mut caught_up: Option<Instant> = None;
        for listed in of_files(*cursor) {
            let damage = store.rebuilder().verify(&listed.chunk, self.helpers, self.job, &mut self.tally)?;
            self.note_damage(&listed, &damage);

            if self.losses.files.is_empty() {
                *cursor = listed.chunk.id;
            }
            // A scrub takes days, and a spare or a disk that is back must not wait for its end.
            if !upkeep.disks_behind().is_empty() && caught_up.is_none_or(|time| time.elapsed() > SAVE_INTERVAL) {
                self.catch_up()?;
                self.job.expect(of_files(listed.chunk.id).map(|listed| stored_bytes(&listed.chunk)).sum());
                caught_up = Some(Instant::now());
            }
            if saved.elapsed() > SAVE_INTERVAL {
                upkeep.note(|notes| notes.scrub_cursor = *cursor);
                upkeep.fs.commit()?;
                saved = Instant::now();
            }
        }
        Ok(())
    }

    /// Checks and heals all from `cursor` on. Returns the files that are lost.
    fn scrub_from(&mut self, cursor: &mut ChunkId) -> Result<Vec<(Ino, String)>> {
        // Whole shards that are missing are rebuilt by catching up, before and after.
        self.catch_up()?;
        self.scrub_catalog()?;
        self.verify_chunks(cursor)?;
        self.catch_up()?;
        self.losses.paths(&self.upkeep.fs, true, self.job)
    }
}

impl Upkeep {
    pub fn scrub(&self, job: &Job, helpers: &dyn Helpers) -> Result<ScrubReport> {
        let mut work = Work::new(self, job, helpers, Method::default());
        self.store().roster().probe_disks();
        self.fs.flush()?;
        self.store().turn().mend_labels();

        let mut cursor = Notes::of(self.store()).scrub_cursor;
        let resumed = cursor != 0;
        let lost = work.scrub_from(&mut cursor);
        self.note(|notes| notes.scrub_cursor = if lost.is_ok() { 0 } else { cursor });
        let mut lost = lost?;

        if work.losses.in_catalog {
            lost.push(Self::catalog_as_lost());
        }
        self.note(|notes| notes.lost.clear());
        let unrecoverable = self.note_lost(lost, &work.losses);
        self.fs.forget_light_damage()?;

        let tally = &work.tally;
        let helpers = self.traffic(tally);
        let mended_files = self.store().roster().take_mended_files();
        let report = ScrubReport {
            resumed,
            parity_checked: !tally.has_unchecked_parity,
            bytes_verified: tally.bytes_verified,
            bytes_read: helpers.iter().map(|helper| helper.bytes_read).sum(),
            bytes_transferred: helpers.iter().map(|helper| helper.bytes_sent).sum(),
            blocks_repaired: tally.blocks_healed + tally.bytes_rebuilt / BLOCK_BYTES as u64 + mended_files,
            seconds: job.progress().seconds,
            helpers,
            helper_errors: Vec::new(),
            unrecoverable,
        };

        let finished = Finished {
            bytes_read: report.bytes_read,
            bytes_transferred: report.bytes_transferred,
            bytes_rebuilt: tally.bytes_rebuilt,
            blocks_repaired: report.blocks_repaired,
            unrecoverable_files: report.unrecoverable.len() as u64,
            ..Finished::now(job)
        };
        self.note(|notes| notes.last_scrub = Some(finished.clone()));
        self.store().roster().count_errors();
        self.fs.flush()?;

        log::info!("scrub {}", report.line());
        self.announce(Event::ScrubFinished(finished));
        Ok(report)
    }
}
