//! When groups are committed.
//!
//! A group is closed by an fsync, by its size, by its age or by a pause. The pause
//! matters because `sync` and `syncfs` never reach a FUSE daemon. Without the thread
//! that `run_committer` gives it, a filesystem commits only when asked or full.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Fs, State};
use crate::base::error::{Errno, Result};
use crate::catalog::Catalog;
use crate::code::BLOCK_BYTES;
use crate::disk::is_impatient;
use crate::store::{Chunk, Closed, Pressure, Turn};

const AGE_MAX: Duration = Duration::from_secs(5);
const PAUSE_BEFORE_COMMIT: Duration = Duration::from_millis(100);
const PAUSE_BEFORE_CHECKPOINT: Duration = Duration::from_secs(1);
/// So few unused pages are left in the catalog, for the next files.
const FREE_PAGES_KEPT: u64 = 16;

type Waiter = Box<dyn FnOnce(Result<()>) + Send>;

#[derive(Default)]
struct Demand {
    waiters: Vec<Waiter>,
    /// Those whose commit is under way.
    served: Vec<Waiter>,
    /// One of the waiters needs the deleted space back.
    wants_flush: bool,
    /// When the first and the last uncommitted change were made.
    changes: Option<(Instant, Instant)>,
    is_urgent: bool,
    is_stopped: bool,
}

#[derive(Default)]
pub(super) struct Schedule {
    demand: Mutex<Demand>,
    wake: Condvar,
    /// The catalog has more unused pages than one group could give back.
    can_shrink: AtomicBool,
    /// Writers that may be waiting for the disks, and so have not paused.
    streaming_writers: AtomicUsize,
}

enum Due {
    Commit,
    Flush,
    /// Commit, and then a checkpoint if that frees space.
    Paused,
    Checkpoint,
}

impl Schedule {
    pub fn note_change(&self, pressure: Pressure) {
        let mut demand = self.demand.lock();
        let now = Instant::now();
        let is_urgent = pressure > Pressure::Low;
        let is_news = demand.changes.is_none() || (is_urgent && !demand.is_urgent);

        let first = demand.changes.map_or(now, |(first, _)| first);
        demand.changes = Some((first, now));
        demand.is_urgent |= is_urgent;
        if is_news {
            self.wake.notify_one();
        }
    }

    pub fn stop(&self) {
        self.demand.lock().is_stopped = true;
        self.wake.notify_one();
    }

    fn wait(&self, checkpoint_at: Option<Instant>) -> Option<Due> {
        let mut demand = self.demand.lock();
        loop {
            let now = Instant::now();
            let is_old = demand.changes.is_some_and(|(first, _)| now >= first + AGE_MAX);
            if demand.is_urgent || !demand.waiters.is_empty() || is_old {
                demand.changes = None;
                demand.is_urgent = false;
                demand.served = std::mem::take(&mut demand.waiters);
                let wants_flush = std::mem::take(&mut demand.wants_flush);
                return Some(if wants_flush { Due::Flush } else { Due::Commit });
            }
            if demand.is_stopped {
                return None;
            }

            let commit_at = demand.changes.map(|(_, last)| last + PAUSE_BEFORE_COMMIT);
            match commit_at.or(checkpoint_at) {
                Some(time) if now < time => {
                    self.wake.wait_until(&mut demand, time);
                }
                Some(_) if commit_at.is_some() && self.streaming_writers.load(Relaxed) > 0 => {
                    demand.changes = demand.changes.map(|(first, _)| (first, now));
                }
                Some(_) if commit_at.is_some() => {
                    demand.changes = None;
                    return Some(Due::Paused);
                }
                Some(_) => return Some(Due::Checkpoint),
                None => self.wake.wait(&mut demand),
            }
        }
    }
}

impl Fs {
    fn shrink_catalog(&self, catalog: &Catalog) {
        let step = (self.store.group_bytes_max() / 16 / BLOCK_BYTES as u64).max(FREE_PAGES_KEPT);
        let free_pages = catalog.free_pages().unwrap_or(0);

        let mut can_shrink = false;
        if free_pages > FREE_PAGES_KEPT && self.store.check_available().is_ok() {
            // A page that cannot be read cannot be moved, and then the catalog keeps its size.
            let shrunk = catalog.shrink(step);
            can_shrink = shrunk.is_ok() && free_pages > step + FREE_PAGES_KEPT;
        }
        self.schedule.can_shrink.store(can_shrink, Relaxed);
    }

    /// Closes the open group, unless it is empty. Operations go on into the next.
    pub fn close_group(&self, turn: &mut Turn) -> Result<Option<Closed>> {
        self.store.check_writable()?;
        self.close_group_locked(turn, &mut self.state.lock())
    }

    fn close_group_locked(&self, turn: &mut Turn, state: &mut State) -> Result<Option<Closed>> {
        self.settle_pack(state).map_err(|error| self.store.stop(error))?;
        let catalog = &state.catalog;
        if !self.store.is_dirty() && !self.schedule.can_shrink.load(Relaxed) {
            return Ok(None);
        }

        let closed = turn.close(|layouts| {
            catalog.transaction(|| {
                for layout in layouts {
                    catalog.update_chunk(layout)?;
                }
                catalog.save_counters()
            })?;
            self.shrink_catalog(catalog);
            self.store.check_writable()
        })?;
        Ok(Some(closed))
    }

    pub fn commit_in(&self, turn: &mut Turn) -> Result<()> {
        let Some(closed) = self.close_group(turn)? else { return Ok(()) };
        turn.commit(closed)
    }

    /// Commits, and has `look` see the catalog exactly as it is committed.
    pub(super) fn commit_with<T>(&self, look: impl FnOnce(&Catalog) -> T) -> Result<T> {
        let mut turn = self.store.turn();
        self.store.check_writable()?;
        let mut state = self.state.lock();
        let closed = self.close_group_locked(&mut turn, &mut state)?;
        let seen = look(&state.catalog);
        drop(state);

        if let Some(closed) = closed {
            turn.commit(closed)?;
        }
        Self::checkpoint_if_due(&mut turn)?;
        Ok(seen)
    }

    fn checkpoint_if_due(turn: &mut Turn) -> Result<()> {
        if turn.checkpoint_is_due() { turn.checkpoint() } else { Ok(()) }
    }

    /// Makes every operation that has returned durable.
    pub fn commit(&self) -> Result<()> {
        let mut turn = self.store.turn();
        self.commit_in(&mut turn)?;
        Self::checkpoint_if_due(&mut turn)
    }

    /// Sends off the chunk's new rows, if it has enough. It may wait for the disks.
    pub(super) fn stream(&self, chunk: &Chunk) {
        self.schedule.streaming_writers.fetch_add(1, Relaxed);
        self.store.stream(chunk);
        self.schedule.streaming_writers.fetch_sub(1, Relaxed);
    }

    /// Waits until the open group has room again.
    pub(super) fn relieve(&self) -> Result<()> {
        if is_impatient() {
            return self.wait_for_committer(false);
        }
        let mut turn = self.store.turn();
        if self.store.pressure() == Pressure::Full {
            self.commit_in(&mut turn)?;
        }
        Self::checkpoint_if_due(&mut turn)
    }

    pub fn flush_in(&self, turn: &mut Turn) -> Result<()> {
        self.commit_in(turn)?;
        while self.schedule.can_shrink.load(Relaxed) {
            Self::checkpoint_if_due(turn)?;
            self.commit_in(turn)?;
        }

        if turn.has_work_for_checkpoint() {
            turn.checkpoint()?;
        }
        self.store.space().refresh();
        Ok(())
    }

    /// Commits, empties the journals and gets back all deleted space.
    pub fn flush(&self) -> Result<()> {
        if is_impatient() {
            return self.wait_for_committer(true);
        }
        let mut turn = self.store.turn();
        self.flush_in(&mut turn)
    }

    pub(super) fn flush_for_good(&self) -> Result<()> {
        self.store.roster().count_errors();
        self.commit()
    }

    /// Has the committer look at changes that were made to the store directly.
    pub fn note_change(&self) {
        self.schedule.note_change(self.store.pressure());
    }

    /// Like `commit`, but on the committer's thread, which serves all who wait with one commit.
    pub fn commit_then(&self, done: impl FnOnce(Result<()>) + Send + 'static) {
        self.ask_committer(false, Box::new(done));
    }

    fn ask_committer(&self, wants_flush: bool, done: Waiter) {
        if !self.store.is_writable() {
            return done(Ok(()));
        }
        if let Err(overdue) = self.store.roster().check_not_overdue() {
            return done(Err(overdue));
        }
        let mut demand = self.schedule.demand.lock();
        if demand.is_stopped {
            drop(demand);
            return done(self.commit());
        }
        demand.waiters.push(done);
        demand.wants_flush |= wants_flush;
        self.schedule.wake.notify_one();
    }

    /// A commit waits out any outage, so a thread that must not leaves it to the committer.
    fn wait_for_committer(&self, wants_flush: bool) -> Result<()> {
        let (sender, result) = flume::bounded(1);
        self.ask_committer(wants_flush, Box::new(move |outcome| drop(sender.send(outcome))));
        result.recv().unwrap_or_else(|_| Err(Errno::IO.into()))
    }

    /// Tells those who wait for a commit that there will be none in time, if that is so.
    pub fn dismiss_overdue_waiters(&self) {
        let Err(overdue) = self.store.roster().check_not_overdue() else { return };
        let mut demand = self.schedule.demand.lock();
        let mut waiters = std::mem::take(&mut demand.served);
        waiters.append(&mut demand.waiters);
        drop(demand);
        waiters.into_iter().for_each(|done| done(Err(overdue.clone())));
    }

    /// Commits whenever it is time, until the filesystem is closed. A failure stops the
    /// store, which logs it and reports it to every later caller.
    pub fn run_committer(&self) {
        let mut checkpoint_at = Some(Instant::now() + PAUSE_BEFORE_CHECKPOINT);
        while let Some(due) = self.schedule.wait(checkpoint_at) {
            // Meanwhile the turn is free, and disks that were given up earlier can come back.
            let _ = self.store.roster().wait_out_outage();
            let mut turn = self.store.turn();
            let result = if matches!(due, Due::Flush) { self.flush_in(&mut turn) } else { self.commit_in(&mut turn) };
            let waiters = std::mem::take(&mut self.schedule.demand.lock().served);
            waiters.into_iter().for_each(|done| done(result.clone()));
            let wants_checkpoint = match due {
                Due::Commit | Due::Flush => false,
                Due::Paused => self.store.has_frees_pending(),
                Due::Checkpoint => turn.has_work_for_checkpoint(),
            };

            if wants_checkpoint || turn.checkpoint_is_due() {
                let checkpointed = turn.checkpoint();
                if checkpointed.is_ok() {
                    self.store.space().refresh();
                }
            }

            let needs_checkpoint = result.is_ok() && turn.has_work_for_checkpoint();
            checkpoint_at = needs_checkpoint.then(|| Instant::now() + PAUSE_BEFORE_CHECKPOINT);
            if result.is_ok() && self.schedule.can_shrink.load(Relaxed) {
                self.note_change();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_waits_for_the_disks_has_not_paused() {
        let schedule = Schedule::default();
        schedule.note_change(Pressure::Low);
        assert!(matches!(schedule.wait(None), Some(Due::Paused)));

        let first = Instant::now() - AGE_MAX + PAUSE_BEFORE_COMMIT;
        schedule.demand.lock().changes = Some((first, first));
        schedule.streaming_writers.store(1, Relaxed);
        assert!(matches!(schedule.wait(None), Some(Due::Commit)), "only its age closes the group");
    }
}
