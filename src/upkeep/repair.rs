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
        for (urgency, listed) in upkeep.neediest_first(store.roster().short_slots()) {
            self.move_on_to(urgency)?;
            let targets = store.rebuilder().stale_nodes(&listed.chunk);
            if !targets.is_empty() {
                self.order(listed, targets)?;
            }
            self.job.advance(0)?;
        }
        self.finish_batch()?;

        let mut turn = store.turn();
        // Chunks that were passed over as deleted must not come back after a crash.
        upkeep.fs.commit_in(&mut turn)?;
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

    /// Fails unless `candidate` has room for the shards of `slot`.
    pub(super) fn check_size(&self, candidate: &Candidate, slot: Slot) -> Result<()> {
        let shard_bytes = self.slot_bytes(slot);
        let needed_bytes = shard_bytes + (shard_bytes / OVERHEAD_SHARE).min(OVERHEAD_BYTES_MAX);
        let free_bytes = candidate.free_bytes();
        if free_bytes < needed_bytes {
            return Err(Error::failed(format!(
                "{} is too small: it has {} free and needs {}. Use a larger disk",
                show(candidate.path()),
                size(free_bytes),
                size(needed_bytes)
            )));
        }
        Ok(())
    }

    /// Puts a new disk in a missing one's place. `repair` then fills it.
    pub fn replace(&self, site: Arc<dyn Site>) -> Result<()> {
        self.replace_member(site, None)
    }

    /// Like `replace`, for the missing member in `only` if that is given.
    pub fn replace_member(&self, site: Arc<dyn Site>, only: Option<Slot>) -> Result<()> {
        let _door = self.door.lock();
        let store = self.store();
        let candidate = store.roster().examine(site)?;
        let Some(candidate) = self.readmit_candidate(candidate)? else { return Ok(()) };
        self.check_erasable(&candidate)?;

        let mut missing = store.roster().missing_members(&store.config());
        missing.retain(|(slot, _)| only.is_none_or(|only| only == *slot));
        // One that is draining is being seen to.
        missing.sort_by_key(|(_, member)| member.draining);
        let path = show(candidate.path());
        let was_there = missing.iter().find(|(_, member)| member.path() == candidate.path());
        let Some((slot, _)) = was_there.or(missing.first()) else {
            return Err(Error::failed(format!(
                "no disk is missing, so there is nothing to rebuild onto {path}. To retire a disk, name it with --replace; to grow the pool, use mendfs add"
            )));
        };

        self.check_size(&candidate, *slot)?;
        let place = candidate.path().to_owned();
        self.admit(|turn| {
            self.keep_member(*slot);
            let config = store.config();
            self.note(|notes| {
                notes.healed.retain(|healed| healed.path() != place || config.slot_of(healed.disk).is_some())
            });
            turn.enlist(candidate, Some(*slot))
        })?;
        self.forget_offline_disks_in_use();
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
        self.report_repair(&work, repaired)
    }

    /// Ends a job that has given the disks `repaired` their shards.
    pub(super) fn report_repair(&self, work: &Work, repaired: Vec<String>) -> Result<RepairReport> {
        let (job, method) = (work.job, work.method);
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
            self.announce(Event::RepairFinished(finished));
        }
        self.fs.commit()?;
        Ok(report)
    }
}
