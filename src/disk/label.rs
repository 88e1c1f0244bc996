//! Reading and writing a disk's label, and noticing when someone else has written it.
//!
//! There are two copies, never written at the same time. The intact one with the
//! higher sequence number counts.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Disk;
use super::redo::Step;
use super::volume::{Access, Name, Volume};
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

/// The bytes of the frame at the start of `room` bytes, if one of this kind is there. `read` fills a buffer from that start.
fn read_frame_with(frame: &Frame, room: u64, read: impl Fn(&mut [u8]) -> io::Result<usize>) -> Option<Vec<u8>> {
    let read = |length: usize| {
        let mut bytes = vec![0; length];
        read(&mut bytes).ok()?;
        Some(bytes)
    };
    let length = frame.length(&read(HEAD_BYTES)?)?;
    if length as u64 <= room { read(length) } else { None }
}

/// The intact copies of a volume's label.
pub(super) fn labels_on(volume: &dyn Volume) -> impl Iterator<Item = Label> {
    let read_copy = |name: Name| {
        let read = |bytes: &mut [u8]| volume.read(name, 0, bytes, Access::Random);
        Label::open(&read_frame_with(&Label::FRAME, volume.length(name).ok()?, read)?).ok()
    };
    [Name::Label(0), Name::Label(1)].into_iter().filter_map(read_copy)
}

/// Whether `found` was written by another process, after this one wrote `own`.
fn is_foreign(found: &Label, own: &Label) -> bool {
    let is_rival = found.sequence == own.sequence && found.journal_salt != own.journal_salt;
    found.identity == own.identity && own.sequence > 0 && (found.sequence > own.sequence || is_rival)
}

impl Disk {
    /// The bytes of the frame at `offset` of a file of `file_bytes`, if one of this kind starts there.
    pub(super) fn read_frame(&self, frame: &Frame, name: Name, offset: u64, file_bytes: u64) -> Option<Vec<u8>> {
        read_frame_with(frame, file_bytes.saturating_sub(offset), |bytes| {
            self.read(name, offset, bytes, Access::Random)
        })
    }

    pub(super) fn read_label(&self, copy: u8) -> Result<Label, FrameError> {
        let name = Name::Label(copy);
        let file_bytes = self.length(name).unwrap_or(0);
        Label::open(&self.read_frame(&Label::FRAME, name, 0, file_bytes).ok_or(FrameError::Damaged)?)
    }

    fn note_displacement(&self, found: Label) -> io::Error {
        let taker = found.owner.map_or("another process".to_owned(), |owner| owner.process.to_string());
        let reason = self.displacement.get_or_init(|| format!("{taker} has taken the pool over"));
        io::Error::other(reason.clone())
    }

    /// Fails unless `volume` is this disk, and is neither an old copy of it nor written by someone else since.
    pub(super) fn check_label_on(&self, volume: &dyn Volume) -> io::Result<()> {
        let own = self.label.lock().clone();
        match labels_on(volume).filter(|found| found.identity == own.identity).max_by_key(|found| found.sequence) {
            Some(found) if is_foreign(&found, &own) => Err(self.note_displacement(found)),
            // The last label may have been on its way.
            Some(found) if found.sequence + 1 >= own.sequence => Ok(()),
            _ => Err(io::Error::other("the directory does not hold the disk as it was")),
        }
    }

    /// Fails if another process has written the label since this one did.
    fn check_owner(&self) -> io::Result<()> {
        let own = self.label.lock().clone();
        if let Some(found) = self.read_label(0).ok().filter(|found| is_foreign(found, &own)) {
            if self.is_label_unseen.load(Relaxed) {
                return Err(io::Error::other("its newest label could not be read at first"));
            }
            return Err(self.note_displacement(found));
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
        let bytes = Bytes::from(seal(&Label::FRAME, &*label)?);
        drop(label);

        for &copy in copies {
            let name = Name::Label(copy);
            self.perform(name, Step::Create)?;
            self.write(name, 0, bytes.clone(), Access::Random)?;
            self.sync(&[name])?;
            self.is_label_unseen.fetch_and(copy != 0, Relaxed);
        }
        Ok(())
    }
}
