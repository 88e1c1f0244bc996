//! Reading and writing a disk's label, and noticing when someone else has written it.
//!
//! There are two copies, never written at the same time. The intact one with the
//! higher sequence number counts.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Disk;
use super::volume::{Access, Name};
use crate::base::frame::{Frame, FrameError, HEAD_BYTES};
use crate::base::process::Process;
use crate::format::{Label, Owner};

/// A disk is written only if its label was found to be our own no longer ago than this.
pub const OWNER_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Refuses to write what could not be read again.
pub(super) fn seal<T: serde::Serialize>(frame: &Frame, value: &T) -> io::Result<Vec<u8>> {
    let sealed = frame.seal(value);
    match frame.length(&sealed) {
        Some(_) => Ok(sealed),
        None => Err(io::Error::other(format!("a record of {} bytes is too large to be read again", sealed.len()))),
    }
}

impl Disk {
    /// The bytes of the frame at `offset` of a file of `file_bytes`, if one of this kind starts there.
    pub(super) fn read_frame(&self, frame: &Frame, name: Name, offset: u64, file_bytes: u64) -> Option<Vec<u8>> {
        let read = |length: usize| {
            let mut bytes = vec![0; length];
            self.read(name, offset, &mut bytes, Access::Random).ok()?;
            Some(bytes)
        };
        let length = frame.length(&read(HEAD_BYTES)?)?;
        if offset + length as u64 <= file_bytes { read(length) } else { None }
    }

    pub(super) fn read_label(&self, copy: u8) -> Result<Label, FrameError> {
        let name = Name::Label(copy);
        let file_bytes = self.guard.call(|volume| volume.length(name)).unwrap_or(0);
        Label::open(&self.read_frame(&Label::FRAME, name, 0, file_bytes).ok_or(FrameError::Damaged)?)
    }

    /// Fails if another process has written the label since this one did.
    fn check_owner(&self) -> io::Result<()> {
        let own = self.label.lock().clone();
        let is_foreign = |found: &Label| {
            let is_rival = found.sequence == own.sequence && found.journal_salt != own.journal_salt;
            found.identity == own.identity && own.sequence > 0 && (found.sequence > own.sequence || is_rival)
        };
        if let Some(found) = self.read_label(0).ok().filter(is_foreign) {
            if self.is_label_unseen.load(Relaxed) {
                return Err(io::Error::other("its newest label could not be read at first"));
            }
            let taker = found.owner.map_or("another process".to_owned(), |owner| owner.process.to_string());
            let reason = self.displacement.get_or_init(|| format!("{taker} has taken the pool over"));
            return Err(io::Error::other(reason.clone()));
        }
        *self.owner_checked.lock() = Instant::now();
        Ok(())
    }

    pub(super) fn check_owner_if_due(&self) -> io::Result<()> {
        // A simulation must not depend on the clock.
        let is_due = self.settings.threads && self.owner_checked.lock().elapsed() > OWNER_CHECK_INTERVAL;
        if is_due { self.check_owner() } else { Ok(()) }
    }

    /// Set once the disk has been found in another process's hands.
    pub fn displacement(&self) -> Option<&str> {
        self.displacement.get().map(String::as_str)
    }

    /// Whether the directory's lock keeps out everyone who reaches it as this process does.
    pub fn is_local(&self) -> bool {
        self.is_local.get().copied().unwrap_or(false)
    }

    /// Changes the label and writes it to `copies`, one after the other.
    pub fn write_label(&self, copies: &[u8], change: impl FnOnce(&mut Label)) -> io::Result<()> {
        let owner = Owner { process: Process::this().clone(), is_local: self.is_local() };
        self.write_label_of(Some(owner), copies, change)
    }

    /// Declares that nobody has the pool open, whoever the label names.
    pub fn disown(&self) -> io::Result<()> {
        self.write_label_of(None, &[1, 0], |_| {})
    }

    fn write_label_of(&self, owner: Option<Owner>, copies: &[u8], change: impl FnOnce(&mut Label)) -> io::Result<()> {
        // A directory that someone has emptied must stay empty.
        self.probe()?;
        self.check_owner()?;

        let behind_since = self.behind_since();
        let mut label = self.label.lock();
        change(&mut label);
        label.sequence += 1;
        label.behind_since = behind_since;
        label.owner = owner.filter(|_| !label.clean);
        let bytes = seal(&Label::FRAME, &*label)?;
        drop(label);

        for &copy in copies {
            let name = Name::Label(copy);
            self.change(|volume| volume.create(name))?;
            self.write(name, 0, &bytes, Access::Random)?;
            self.guard.call(|volume| volume.sync(&[name]))?;
            self.is_label_unseen.fetch_and(copy != 0, Relaxed);
        }
        Ok(())
    }
}
