//! Moving shards, and adding disks.
//!
//! A shard is built on its new disk before the old one is given up, so no chunk is
//! ever less protected than it was.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::notes::Notes;
use super::rooms::{Moves, Rooms};
use super::{Job, Upkeep};
use crate::base::error::{Errno, Result};
use crate::disk::volume::Site;
use crate::format::SlotSet;
use crate::fs::Listed;
use crate::store::{Candidate, Method, NoHelpers, Pace};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReshapeReport {
    pub bytes_moved: u64,
    pub chunks_converted: u64,
    pub seconds: f64,
    /// Of the pool afterwards.
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub unrecoverable: Vec<String>,
}

impl Work<'_> {
    /// Ends the batch, and starts anew from the room that there is then.
    fn settle_moves(&mut self, rooms: &mut Rooms) -> Result<()> {
        self.finish_batch()?;
        self.upkeep.fs.flush()?;
        *rooms = Rooms::of(self.upkeep, SlotSet::EMPTY);
        Ok(())
    }

    /// One pass over all chunks, the neediest first.
    pub(super) fn move_shards(&mut self, mut choose: impl FnMut(&mut Rooms, &Listed) -> Result<Moves>) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        upkeep.sweep_if_due()?;
        upkeep.fs.flush()?;
        let mut rooms = Rooms::of(upkeep, SlotSet::EMPTY);
        for (urgency, listed) in upkeep.neediest_first(store.roster().short_slots()) {
            self.job.advance(0)?;
            if self.move_on_to(urgency)? {
                upkeep.fs.commit()?;
            }
            let moves = choose(&mut rooms, &listed)?;
            if moves.is_empty() {
                continue;
            }
            if !store.config().sweep_due {
                store.configure(|config| config.sweep_due = true);
                upkeep.fs.commit()?;
            }
            let mut ordered = self.order(listed.clone(), moves);
            // Programs have taken the room meanwhile.
            if ordered.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) {
                self.settle_moves(&mut rooms)?;
                let moves = choose(&mut rooms, &listed)?;
                ordered = if moves.is_empty() { Ok(false) } else { self.order(listed, moves) };
            }
            match ordered {
                Ok(false) => {}
                Err(error) if !error.is(Errno::NOSPC) => return Err(error),
                _ => self.settle_moves(&mut rooms)?,
            }
        }
        self.finish_batch()?;
        store.configure(|config| config.sweep_due = false);
        upkeep.fs.flush()
    }

    /// Moves shards until the pool can use all its free space.
    pub fn balance(&mut self) -> Result<()> {
        self.upkeep.sweep_if_due()?;
        self.upkeep.fs.flush()?;

        let mut misplaced_before = u64::MAX;
        loop {
            let misplaced = Rooms::of(self.upkeep, SlotSet::EMPTY).misplaced_bytes();
            // Each pass must help, or writers could keep it going for ever.
            if misplaced == 0 || misplaced >= misplaced_before {
                break;
            }
            misplaced_before = misplaced;

            let movable = self.upkeep.fs.chunks(0).map(|listed| listed.chunk.shard_bytes()).sum();
            self.job.expect(misplaced.min(movable));
            self.move_shards(|rooms, listed| Ok(rooms.level(listed).into_iter().collect()))?;
        }

        self.upkeep.note(|notes| notes.balance_due = false);
        Ok(())
    }

    pub fn reshape_report(&self, chunks_converted: u64) -> Result<ReshapeReport> {
        let upkeep = self.upkeep;
        let lost = self.losses.paths(&upkeep.fs, false, self.job)?;
        let unrecoverable = upkeep.note_lost(lost, &self.losses);
        upkeep.fs.flush()?;

        let space = upkeep.store().space().usable();
        Ok(ReshapeReport {
            bytes_moved: self.tally.bytes_rebuilt,
            chunks_converted,
            seconds: self.job.progress().seconds,
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            unrecoverable,
        })
    }
}

impl Upkeep {
    /// Takes in a further disk. `balance` then makes its space usable.
    pub fn add(&self, site: Arc<dyn Site>) -> Result<()> {
        let _door = self.door.lock();
        let candidate = self.store().roster().examine(site)?;
        let Some(candidate) = self.readmit_candidate(candidate)? else { return Ok(()) };
        self.enlist_further(candidate)
    }

    pub(super) fn enlist_further(&self, candidate: Candidate) -> Result<()> {
        self.check_erasable(&candidate)?;
        let path = candidate.path().to_owned();
        self.admit(|turn| {
            turn.enlist(candidate, None)?;
            let config = self.store().config();
            self.note(|notes| {
                notes.balance_due = true;
                notes.healed.retain(|healed| healed.path() != path || config.slot_of(healed.disk).is_some());
            });
            Ok(())
        })
    }

    pub fn balance(&self, job: &Job) -> Result<ReshapeReport> {
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.balance()?;
        self.fs.fit_catalog(job)?;
        work.reshape_report(0)
    }

    /// Whether `resume` has anything to do.
    pub(super) fn has_unfinished_work(&self) -> bool {
        let (config, notes) = (self.store().config(), Notes::of(self.store()));
        let is_draining = config.members().any(|(_, member)| member.draining);
        let is_reshaping = notes.balance_due || notes.is_shrinking || is_draining || self.is_converting();
        config.sweep_due || self.fs.can_fit_catalog() || self.is_healing() || (is_reshaping && !self.is_paused())
    }

    /// Finishes whatever healing, adding, removing or converting was cut short.
    pub fn resume(&self, job: &Job) -> Result<()> {
        self.sweep_if_due()?;
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        if self.is_healing() {
            work.heal()?;
        }
        if !self.is_paused() && Notes::of(self.store()).balance_due {
            work.balance()?;
        }
        let is_due = self.is_converting() || Notes::of(self.store()).is_shrinking;
        if !self.is_paused() && is_due && self.check_convertible(self.store().config().spec).is_ok() {
            work.convert_chunks(false)?;
        }
        self.fs.fit_catalog(job)?;
        if self.is_paused() { Ok(()) } else { work.drain_all() }
    }
}
