//! The work that a mounted pool starts by itself: catching up, finishing what was
//! cut short, and making up for a disk that stays away.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::drain::widest_spec;
use super::notes::{Healed, Notes};
use super::{Event, JobKind, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::id::Id;
use crate::base::text::show;
use crate::format::{DISKS_MAX, SlotSet};
use crate::store::{Method, NoHelpers};

/// A pool that had no room to heal, or no spare that it could use, looks again this often.
const RETRY_WAIT: Duration = Duration::from_secs(20);

/// What to do about a disk that stays missing.
#[derive(Clone, Debug, Default)]
pub struct Remedies {
    pub spare: Option<PathBuf>,
    pub self_heal: bool,
    /// How long the disk must have been missing.
    pub wait: Duration,
}

/// Changes whenever there may be new work, or new hope for work that failed.
type Situation = Vec<(usize, u64)>;

#[derive(Default)]
struct Worker {
    missing_since: BTreeMap<Id, Instant>,
    has_used_spare: bool,
    /// When the spare last turned out to be of no use.
    spare_refused: Option<Instant>,
    /// When healing was last refused.
    heal_refused: Option<Instant>,
    /// The situation in which a job ran and left work undone.
    failed_in: Option<Situation>,
    /// The situation in which the owner cancelled a job.
    cancelled_in: Option<Situation>,
}

impl Upkeep {
    fn situation(&self) -> Situation {
        let roster = self.store().roster();
        let members = roster.online_disks().into_iter().map(|(_, disk)| disk);
        members.chain(roster.former_disks()).map(|disk| (Arc::as_ptr(&disk).addr(), disk.lag_reports())).collect()
    }

    pub fn announce_failed_repair(&self, error: &Error) {
        self.announce(Event::RepairFailed { reason: error.to_string() });
    }

    /// The members that have been missing for long enough, and that nobody has seen to.
    fn overdue_slots(&self, worker: &mut Worker) -> SlotSet {
        let notes = Notes::of(self.store());
        let mut missing = self.store().roster().missing_members(&self.store().config());
        missing.retain(|(_, member)| !member.draining && !notes.offline.contains(&member.id));
        worker.missing_since.retain(|id, _| missing.iter().any(|(_, member)| member.id == *id));
        missing.retain(|(_, member)| {
            worker.missing_since.entry(member.id).or_insert_with(Instant::now).elapsed() >= self.remedies.wait
        });
        missing.iter().map(|(slot, _)| *slot).collect()
    }

    /// Has `resume` rebuild the missing disks `slots` into the others, if they have room.
    fn begin_healing(&self, slots: SlotSet) -> Result<()> {
        self.check_removable(slots)?;
        let _door = self.door.lock();
        let config = self.store().config();
        for (slot, member) in
            config.members().filter(|(slot, _)| slots.contains(*slot) && self.store().roster().disk(*slot).is_none())
        {
            log::warn!("rebuilding the missing disk {} into the free space of the others", show(member.path()));
            self.note(|notes| {
                notes.healed.insert(0, Healed::new(member, notes.drive_of(member)));
                notes.healed.truncate(DISKS_MAX);
            });
            self.set_draining(slot, true);
        }
        Ok(())
    }

    fn use_spare(&self, worker: &mut Worker, spare: &Path) {
        let is_first_try = worker.spare_refused.is_none();
        if is_first_try {
            let seconds = self.remedies.wait.as_secs();
            log::warn!("a disk has been missing for {seconds} seconds; repairing onto the spare {}", show(spare));
        }
        let site = self.check_target(spare, false);
        match site.and_then(|site| site.map_or(Ok(()), |site| self.replace(site))) {
            Ok(()) => worker.has_used_spare = true,
            Err(cause) => {
                worker.spare_refused = Some(Instant::now());
                if is_first_try {
                    let error = Error::failed(format!("cannot use the spare: {cause}"));
                    log::error!("{error}");
                    self.announce_failed_repair(&error);
                }
            }
        }
    }

    fn apply_remedies(&self, worker: &mut Worker, overdue: SlotSet) {
        let wants_spare = !worker.has_used_spare && worker.spare_refused.is_none_or(|time| time.elapsed() > RETRY_WAIT);
        if let Some(spare) = self.remedies.spare.as_ref().filter(|_| wants_spare) {
            return self.use_spare(worker, spare);
        }
        let is_due = worker.heal_refused.is_none_or(|time| time.elapsed() > RETRY_WAIT);
        if !self.remedies.self_heal || !is_due {
            return;
        }
        let store = self.store();
        let left = store.roster().online_slots().intersection(store.config().active_slots());
        if worker.heal_refused.is_none() && left.len() >= widest_spec(store).nodes() {
            self.interrupt_scrub();
        }
        // As a job, so that no other moves shards meanwhile.
        let job = Arc::new(self.new_job(JobKind::SelfHeal, None));
        if let Ok(Err(error)) = self.run(&job, |_| Ok(self.begin_healing(overdue))) {
            if worker.heal_refused.is_none() {
                log::warn!("the pool cannot heal itself yet: {error}");
            }
            worker.heal_refused = Some(Instant::now());
        }
    }

    fn has_work(&self) -> bool {
        !self.disks_behind().is_empty() || self.has_unfinished_work()
    }

    pub(super) fn is_healing(&self) -> bool {
        let notes = Notes::of(self.store());
        self.store().config().members().any(|(_, member)| member.draining && notes.is_healed(member.id))
    }

    /// Catches up and finishes what was cut short. Returns false if another job kept it from trying to the end.
    fn run_own_job(&self) -> bool {
        let is_repair = self.store().roster().lacks_shards();
        let job = Arc::new(self.new_job(if self.is_healing() { JobKind::SelfHeal } else { JobKind::CatchUp }, None));
        let outcome = self.run(&job, |job| {
            let result = self.repair(job, Method::default(), &NoHelpers).and_then(|_| self.resume(job));
            if job.is_cancelled() {
                return Ok(false);
            }
            if let Err(error) = result {
                log::error!("{error}");
                if is_repair {
                    self.announce_failed_repair(&error);
                }
            }
            Ok(true)
        });
        outcome.unwrap_or(false)
    }

    fn work_once(&self, worker: &mut Worker) {
        self.forget_deleted_losses();
        let overdue = self.overdue_slots(worker);
        if self.was_cancelled.swap(false, Relaxed) {
            worker.cancelled_in = Some(self.situation());
        }
        let can_write = self.store().check_writable().is_ok() && !self.store().roster().is_in_outage();
        if !can_write || worker.cancelled_in == Some(self.situation()) {
            return;
        }
        if overdue.is_empty() {
            worker.heal_refused = None;
        } else {
            self.apply_remedies(worker, overdue);
        }

        // More room is new hope too.
        let free_bytes = self.store().space().usable().free_bytes;
        let mut situation = self.situation();
        situation.push((
            self.store().config().active_slots().len(),
            (free_bytes / self.store().chunk_bytes()).max(1).ilog2().into(),
        ));
        if !self.has_work() || worker.failed_in.as_ref() == Some(&situation) || self.progress().is_some() {
            return;
        }
        let has_tried = self.run_own_job();
        if !self.has_work() {
            worker.failed_in = None;
        } else if has_tried {
            worker.failed_in = Some(situation);
        }
    }

    pub fn run_worker(&self) {
        let mut worker = Worker::default();
        self.every_tick(|| self.work_once(&mut worker));
    }
}
