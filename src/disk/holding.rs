//! Waiting for a disk that has gone and that the pool cannot do without.
//!
//! The disk is *held*: its volume is let go of, and every call on it waits. When the directory
//! shows the same disk again, its unsynced changes are made once more and the calls go on.
//! If instead the pool turns out to have enough other disks, this one fails like any other.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::Disk;
use super::blocks::ignore_absent;
use super::guard::is_full;
use super::redo::Step;
use super::volume::Volume;

/// The disks of one enclosure go within this time of each other. Until then none is given up.
const GRACE: Duration = Duration::from_secs(1);
const TRY_INTERVAL: Duration = Duration::from_millis(250);

/// Whoever has this locked is the one who looks for the disk.
#[derive(Default)]
pub(super) struct Search {
    /// The volume that was let go of. Calls may still be running on it.
    old: Option<Weak<dyn Volume>>,
    last_try: Option<Instant>,
}

/// The disk, attached for one read while it takes no writes.
pub(super) struct StandIn<'a> {
    pub volume: Arc<dyn Volume>,
    _search: MutexGuard<'a, Search>,
}

pub(super) enum Wait<'a> {
    /// The disk is back, or has been given up.
    Over,
    ReadMeanwhile(StandIn<'a>),
}

impl Disk {
    /// Whether a failure holds the disk.
    pub(super) fn is_waited_for(&self) -> bool {
        self.company().is_some_and(|company| company.is_waiting_allowed())
    }

    pub(super) fn hold(&self, volume: &Arc<dyn Volume>, cause: &io::Error) {
        let mut search = self.search.lock();
        if self.guard.hold(volume, cause.to_string()) {
            search.old = Some(Arc::downgrade(volume));
            self.is_readable_while_held.store(false, Relaxed);
        }
    }

    pub(super) fn wait_for_return(&self, is_read: bool) -> Wait<'_> {
        while let (Some((cause, since)), Some(company)) = (self.guard.held(), self.company()) {
            company.review();
            // A simulation must not depend on the clock.
            let is_in_grace = self.settings.threads && since.elapsed() < GRACE;
            if is_in_grace {
                company.probe_idle_disks();
            } else if company.can_spare(self) || company.has_given_up() {
                self.fail(&cause);
                break;
            } else {
                let mut search = self.search.lock();
                self.try_return(&mut search);
                if !self.guard.is_held() {
                    company.note_return();
                    break;
                }
                if is_read && let Some(volume) = self.attach_for_reading() {
                    return Wait::ReadMeanwhile(StandIn { volume, _search: search });
                }
            }
            if !self.site.wait_for_disk() {
                self.fail(&cause);
            }
        }
        Wait::Over
    }

    fn try_return(&self, search: &mut Search) {
        let is_too_soon = self.settings.threads && search.last_try.is_some_and(|last| last.elapsed() < TRY_INTERVAL);
        let is_old_in_use = search.old.as_ref().is_some_and(|old| old.strong_count() > 0);
        if !self.guard.is_held() || is_too_soon || is_old_in_use {
            return;
        }
        search.last_try = Some(Instant::now());
        let found = self.attach_again(self.settings.writable).ok();
        let is_readable = found.is_some() || self.attach_again(false).is_ok();
        self.is_readable_while_held.store(is_readable, Relaxed);
        if let Some(reason) = self.displacement() {
            return self.fail(&reason);
        }
        if let Some(volume) = found.filter(|volume| self.redo_on(&**volume).is_ok()) {
            let _ = self.guard.open(volume);
        }
    }

    /// Attaches the directory, if it holds this disk as it was left.
    fn attach_again(&self, writable: bool) -> io::Result<Arc<dyn Volume>> {
        self.guard.timed(true, || {
            let volume = self.site.attach(writable)?;
            self.check_label_on(&*volume)?;
            let proofs = self.proofs.lock().clone();
            if !proofs.are_on(&*volume) {
                return Err(io::Error::other("the directory holds an old copy of the disk"));
            }
            Ok(volume)
        })
    }

    fn attach_for_reading(&self) -> Option<Arc<dyn Volume>> {
        if !self.is_readable_while_held.load(Relaxed) {
            return None;
        }
        self.attach_again(false).ok()
    }

    fn redo_on(&self, volume: &dyn Volume) -> io::Result<()> {
        if !self.settings.writable {
            return volume.probe();
        }
        self.guard.timed(false, || volume.prepare().and_then(|()| volume.probe()))?;
        let redo = self.redo.lock().clone();
        for (name, step) in redo.steps() {
            match self.guard.timed(false, || step.perform(volume, name)) {
                Err(error) if is_full(&error) && matches!(step, Step::Allocate(_)) => {}
                other => ignore_absent(other)?,
            }
        }
        Ok(())
    }

    /// Why the pool is waiting for this disk, if it is.
    pub fn awaited_because(&self) -> Option<String> {
        if !self.company()?.is_out() {
            return None;
        }
        let stalled = || self.is_stalled().then(|| "it does not answer".to_owned());
        self.guard.held().map(|(cause, _)| cause).or_else(stalled)
    }
}
