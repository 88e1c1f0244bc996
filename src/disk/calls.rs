//! Making a call on the volume, and what follows when it fails: the reserve is
//! given up if it lacked space, and the disk is held if it has gone.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use bytes::Bytes;

use super::Disk;
use super::blocks::is_absent;
use super::guard::is_full;
use super::holding::Wait;
use super::redo::Step;
use super::volume::{Access, Name, Volume};

/// The reserve is given up in so many parts, since whoever filled the disk may take what is left over.
const RESERVE_PARTS: u64 = 8;

/// How much depends on a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It changes nothing.
    Look,
    /// It takes space ahead, and nothing stored depends on that.
    Wish,
    /// It mends a file, which can be rebuilt instead.
    Heal,
    /// The disk is of no use without it.
    Vital,
}

impl Disk {
    fn call_as<T>(&self, need: Need, mut call: impl FnMut(&dyn Volume) -> io::Result<T>) -> io::Result<T> {
        let is_read = need == Need::Look;
        loop {
            let Some(volume) = self.guard.volume()? else {
                match self.wait_for_return(is_read) {
                    Wait::Over => continue,
                    Wait::ReadMeanwhile(stand_in) => return self.guard.timed(true, || call(&*stand_in.volume)),
                }
            };
            let error = match self.guard.timed(is_read, || call(&*volume)) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            if is_full(&error) && matches!(need, Need::Heal | Need::Vital) && self.give_up_some_reserve(&*volume) {
                continue;
            }
            if self.note_if_denied(&error) || !self.is_waited_for() {
                return Err(error);
            }
            let is_vital = need == Need::Vital && !is_absent(&error);
            if !is_vital && self.guard.timed(is_read, || volume.probe()).is_ok() {
                return Err(error);
            }
            self.hold(&volume, &error);
        }
    }

    /// Makes a call that changes nothing.
    pub(super) fn look<T>(&self, call: impl FnMut(&dyn Volume) -> io::Result<T>) -> io::Result<T> {
        self.call_as(Need::Look, call)
    }

    pub(super) fn prepare(&self) -> io::Result<()> {
        self.call_as(Need::Vital, |volume| volume.prepare())
    }

    /// Returns whether any was left.
    fn give_up_some_reserve(&self, volume: &dyn Volume) -> bool {
        self.ran_full.store(true, Relaxed);
        let held_bytes = self.reserve_bytes.load(Relaxed);
        let kept_bytes = held_bytes.saturating_sub(self.journal_size_bytes.load(Relaxed) / RESERVE_PARTS);
        self.reserve_bytes.store(kept_bytes, Relaxed);
        let shorten = || volume.set_length(Name::Reserve, kept_bytes).and_then(|()| volume.sync(&[Name::Reserve]));
        kept_bytes < held_bytes && self.guard.timed(false, shorten).is_ok()
    }

    pub(super) fn note_if_denied(&self, error: &io::Error) -> bool {
        let is_denied = error.raw_os_error() == Some(libc::EACCES);
        if is_denied {
            self.is_denied.store(true, Relaxed);
        }
        is_denied
    }

    /// What to tell a user who was not allowed to open one of the disk's files.
    pub fn denial(&self) -> Option<String> {
        self.is_denied.load(Relaxed).then(|| super::directory::explain_denial(self.path()))
    }

    pub(super) fn perform_as(&self, need: Need, name: Name, step: Step) -> io::Result<()> {
        self.check_owner_if_due()?;
        let company = self.company().filter(|company| company.is_waiting_allowed());
        self.call_as(need, |volume| {
            self.proofs.lock().note_attempt(name, &step);
            step.perform(volume, name)?;
            // While the volume is still in hand, so that no return of the disk can come between.
            if company.is_some() && name != Name::Reserve {
                self.proofs.lock().note_step(name, &step);
                self.redo.lock().push(name, step.clone());
            }
            Ok(())
        })?;
        company.map_or(Ok(()), |company| self.sync_if_due(company.unsynced_bytes_max()))
    }

    /// Frees the memory that unsynced changes hold.
    fn sync_if_due(&self, bytes_max: usize) -> io::Result<()> {
        if !self.redo.lock().is_sync_due(bytes_max) {
            return Ok(());
        }
        let (began, names) = (Instant::now(), self.redo.lock().names());
        self.sync(&names)?;
        self.redo.lock().note_due_sync(began.elapsed());
        Ok(())
    }

    /// Changes a file.
    pub(super) fn perform(&self, name: Name, step: Step) -> io::Result<()> {
        let need = if self.is_healing.load(Relaxed) { Need::Heal } else { Need::Vital };
        self.perform_as(need, name, step)
    }

    pub(super) fn write(&self, name: Name, offset: u64, bytes: Bytes, access: Access) -> io::Result<()> {
        let (began, length) = (Instant::now(), bytes.len());
        self.perform(name, Step::Write { offset, bytes, access })?;
        self.activity.lock().writes.add(length, began.elapsed());
        Ok(())
    }

    pub(super) fn sync(&self, names: &[Name]) -> io::Result<()> {
        let began = Instant::now();
        // A few at a time, so that a long list is not mistaken for a hang.
        for names in names.chunks(16) {
            self.call_as(Need::Vital, |volume| {
                volume.sync(names)?;
                for name in names {
                    self.redo.lock().forget(*name);
                    self.proofs.lock().note_sync(*name);
                }
                Ok(())
            })?;
        }
        self.activity.lock().writes.seconds += began.elapsed().as_secs_f64();
        Ok(())
    }

    pub(super) fn read(&self, name: Name, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<usize> {
        self.look(|volume| {
            let began = Instant::now();
            let mut found = volume.read(name, offset, buffer, access);
            // A stand-in lacks what the disk had not synced.
            if self.guard.is_held() {
                found = self.redo.lock().amend(name, offset, buffer, found);
            }
            let count = found?;
            self.activity.lock().reads.add(count, began.elapsed());
            self.note_read_time(began, count, access);
            Ok(count)
        })
    }

    pub(super) fn length(&self, name: Name) -> io::Result<u64> {
        self.look(|volume| volume.length(name))
    }

    /// Fails if the directory has gone or stopped working.
    pub fn probe(&self) -> io::Result<()> {
        self.look(|volume| volume.probe())
    }
}
