//! Repair. A replacement disk is simply a disk that has missed everything, so
//! rebuilding it and catching up one that was away are the same work.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::notes::Finished;
use super::{Event, Job, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::text::{show, size};
use crate::disk::Disk;
use crate::disk::volume::Site;
use crate::format::{Member, Slot};
use crate::fs::Listed;
use crate::store::{Candidate, Helpers, Method, Pace, Tally};

/// Passes over the chunks, in case disks keep falling behind meanwhile.
const PASSES_MAX: usize = 3;
/// Beside the shards, a new disk needs its journal and reserve.
const OVERHEAD_SHARE: u64 = 16;
const OVERHEAD_BYTES_MAX: u64 = 48 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HelperTraffic {
    pub path: String,
    pub bytes_read: u64,
    pub bytes_sent: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RepairReport {
    pub method: Method,
    /// The disks that are complete now and were not before.
    pub repaired: Vec<String>,
    pub bytes_rebuilt: u64,
    pub bytes_read: u64,
    pub bytes_transferred: u64,
    pub bytes_conventional: u64,
    pub seconds: f64,
    pub helpers: Vec<HelperTraffic>,
    /// What went wrong with helpers on other hosts.
    pub helper_errors: Vec<String>,
    pub unrecoverable: Vec<String>,
    /// The disks that are still missing.
    pub missing: Vec<String>,
    pub next_command: Option<String>,
}

impl RepairReport {
    /// The byte counts, as they are printed and logged.
    pub fn lines(&self) -> Vec<String> {
        let per_byte = |bytes: u64| bytes as f64 / self.bytes_rebuilt.max(1) as f64;
        let width = self.helpers.iter().map(|helper| helper.path.chars().count()).fold(21, usize::max);
        let row = |name: &str, read: String, sent: String| format!("  {name:width$}  {read:>12}  {sent:>12}");
        let rate = size((self.bytes_rebuilt as f64 / self.seconds.max(1e-3)) as u64);

        let mut lines = vec![
            format!(
                "rebuilt {} on {} in {:.1} s ({rate}/s)",
                size(self.bytes_rebuilt),
                self.repaired.join(", "),
                self.seconds
            ),
            row("helper", "read".into(), "sent".into()),
        ];
        lines.extend(
            self.helpers.iter().map(|helper| row(&helper.path, size(helper.bytes_read), size(helper.bytes_sent))),
        );

        let ratio = |bytes: u64| format!("{:.2}", per_byte(bytes));
        lines.extend([
            row("total", size(self.bytes_read), size(self.bytes_transferred)),
            row("per byte rebuilt", ratio(self.bytes_read), ratio(self.bytes_transferred)),
            row("conventional decoding", ratio(self.bytes_conventional), ratio(self.bytes_conventional)),
        ]);
        lines
    }
}

impl Work<'_> {
    fn catch_up_once(&mut self, behind: &[(Slot, Arc<Disk>)]) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        let reports: Vec<u64> = behind.iter().map(|(_, disk)| disk.lag_reports()).collect();

        // Deleted chunks make room for new ones.
        for (slot, _) in behind {
            upkeep.sweep(*slot)?;
        }

        let suspect_bytes =
            |listed: Listed| listed.chunk.shard_bytes() * store.rebuilder().suspect_count(&listed.chunk);
        self.job.expect(upkeep.fs.chunks(0).map(suspect_bytes).sum());
        for listed in upkeep.fs.chunks(0) {
            let targets = store.rebuilder().stale_nodes(&listed.chunk);
            if !targets.is_empty() {
                self.order(listed, targets)?;
            }
            self.job.advance(0)?;
        }
        self.finish_batch()?;

        let mut turn = store.turn();
        turn.checkpoint()?;
        if !self.waits_for_disks {
            for ((_, disk), reports) in behind.iter().zip(reports) {
                disk.catch_up(reports);
            }
            turn.checkpoint()?;
        }
        Ok(())
    }

    /// Gives every disk that is behind what it lacks. Returns those that are complete now.
    pub fn catch_up(&mut self) -> Result<Vec<Arc<Disk>>> {
        let first = self.upkeep.disks_behind();
        for _ in 0..PASSES_MAX {
            let behind = self.upkeep.disks_behind();
            if behind.is_empty() || self.waits_for_disks {
                break;
            }
            self.catch_up_once(&behind)?;
        }

        let is_complete = |disk: &Arc<Disk>| disk.is_online() && disk.behind_since().is_none();
        Ok(first.into_iter().map(|(_, disk)| disk).filter(is_complete).collect())
    }
}

impl Upkeep {
    pub(super) fn disks_behind(&self) -> Vec<(Slot, Arc<Disk>)> {
        self.store().roster().online_disks().into_iter().filter(|(_, disk)| disk.behind_since().is_some()).collect()
    }

    /// The space that the shards of one slot take.
    pub(super) fn slot_bytes(&self, slot: Slot) -> u64 {
        let holds = |listed: &Listed| listed.chunk.layout().places.iter().any(|place| place.slot == slot);
        self.fs.chunks(0).filter(holds).map(|listed| listed.chunk.shard_space_bytes()).sum()
    }

    /// Takes back any missing members that are in their directories again.
    pub fn readmit_all(&self) {
        let _door = self.door.lock();
        let store = self.store();
        for site in store.roster().sites() {
            if store.roster().is_in_use(site.path()) {
                continue;
            }
            let result = store.roster().examine(site).and_then(|candidate| self.take_back(candidate));
            if let Err(error) = result {
                log::warn!("{error}");
            }
        }
    }

    /// Puts a disk that has turned up to use: as the member that it is, or as a source if it was written off.
    pub(super) fn take_back(&self, candidate: Candidate) -> Result<()> {
        let roster = self.store().roster();
        match self.readmit_candidate(candidate)? {
            Some(other) if roster.is_former(&other) && roster.lacks_shards() => self.store().turn().keep_former(other),
            _ => {}
        }
        Ok(())
    }

    /// Fails unless `candidate` may be overwritten.
    pub(super) fn check_erasable(&self, candidate: &Candidate) -> Result<()> {
        let store = self.store();
        store.roster().check_blank(candidate)?;
        let may_be_needed = store.roster().is_former(candidate) && store.roster().lacks_shards();
        if may_be_needed && !self.fs.chunks(0).all(|listed| store.rebuilder().is_within_reach(&listed.chunk)) {
            return Err(Error::failed(format!(
                "{} was a disk of this pool, and may hold the last of some files. \
                 Name it among the pool's directories, and repair onto another",
                show(candidate.path())
            )));
        }
        Ok(())
    }

    /// Gives the candidate back if it is not a missing member.
    pub(super) fn readmit_candidate(&self, candidate: Candidate) -> Result<Option<Candidate>> {
        let Some(slot) = self.store().roster().slot_of_returned(&candidate) else { return Ok(Some(candidate)) };
        let path = show(candidate.path());
        self.admit(|turn| turn.readmit(candidate, slot))?;
        log::info!("disk {path} is back");
        (self.listener)(Event::DiskReturned { disk: path });
        Ok(None)
    }

    /// Puts a new disk in a missing one's place. `repair` then fills it.
    pub fn replace(&self, site: Arc<dyn Site>) -> Result<()> {
        let _door = self.door.lock();
        let store = self.store();
        let candidate = store.roster().examine(site)?;
        let Some(candidate) = self.readmit_candidate(candidate)? else { return Ok(()) };
        self.check_erasable(&candidate)?;

        let missing = store.roster().missing_members(&store.config());
        let path = show(candidate.path());
        let was_there = missing.iter().find(|(_, member)| member.path() == candidate.path());
        let Some((slot, _)) = was_there.or(missing.first()) else {
            return Err(Error::failed(format!(
                "no disk is missing, so there is nothing to rebuild onto {path}. To grow the pool, use mendfs add"
            )));
        };

        let shard_bytes = self.slot_bytes(*slot);
        let needed_bytes = shard_bytes + (shard_bytes / OVERHEAD_SHARE).min(OVERHEAD_BYTES_MAX);
        let free_bytes = candidate.free_bytes();
        if free_bytes < needed_bytes {
            return Err(Error::failed(format!(
                "{path} is too small: it has {} free and needs {}. Use a larger disk",
                size(free_bytes),
                size(needed_bytes)
            )));
        }

        self.admit(|turn| turn.enlist(candidate, Some(*slot)))?;
        Ok(())
    }

    pub(super) fn traffic(&self, tally: &Tally) -> Vec<HelperTraffic> {
        let config = self.store().config();
        let traffic = |(slot, member): (Slot, &Member)| {
            let traffic = tally.helpers.get(&slot)?;
            Some(HelperTraffic {
                path: show(member.path()),
                bytes_read: traffic.bytes_read,
                bytes_sent: traffic.bytes_sent,
            })
        };
        config.members().filter_map(traffic).collect()
    }

    /// Makes every online disk complete.
    pub fn repair(&self, job: &Job, method: Method, helpers: &dyn Helpers) -> Result<RepairReport> {
        let mut work = Work::new(self, job, helpers, method);
        let completed = work.catch_up()?;
        let repaired: Vec<String> = completed.iter().map(|disk| show(disk.path())).collect();
        self.sweep_if_due()?;

        let lost = work.losses.paths(&self.fs, false, job)?;
        let unrecoverable = self.note_lost(lost, &work.losses);

        let helpers = self.traffic(&work.tally);
        let status = self.status();
        let report = RepairReport {
            method,
            repaired,
            bytes_rebuilt: work.tally.bytes_rebuilt,
            bytes_read: helpers.iter().map(|helper| helper.bytes_read).sum(),
            bytes_transferred: helpers.iter().map(|helper| helper.bytes_sent).sum(),
            bytes_conventional: work.tally.bytes_conventional,
            seconds: job.progress().seconds,
            helpers,
            helper_errors: Vec::new(),
            unrecoverable,
            missing: status.missing().map(|disk| disk.path.clone()).collect(),
            next_command: status.next_command,
        };

        if report.bytes_rebuilt > 0 || !report.unrecoverable.is_empty() {
            let finished = Finished {
                bytes_read: report.bytes_read,
                bytes_transferred: report.bytes_transferred,
                bytes_rebuilt: report.bytes_rebuilt,
                blocks_repaired: work.tally.blocks_healed,
                unrecoverable_files: report.unrecoverable.len() as u64,
                ..Finished::now(job)
            };
            self.note(|notes| notes.last_repair = Some(finished.clone()));
            for line in report.lines() {
                log::info!("{line}");
            }
            (self.listener)(Event::RepairFinished(finished));
        }
        self.fs.commit()?;
        Ok(report)
    }
}
