//! Finding out what a directory holds, and making it fit to be written.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::Disk;
use super::calls::Need;
use super::guard::is_full;
use super::journal::Replay;
use super::label::labels_on;
use super::redo::Step;
use super::volume::{Name, Site, Space};
use crate::base::frame::FrameError;
use crate::format::{Identity, Label};

pub enum Found {
    /// No label and no journal of any pool.
    Nothing,
    /// Another process holds the lock.
    InUse,
    /// The directory cannot be opened.
    Unreadable(String),
    /// A disk in this other version of the format.
    Version(u32),
    Disk(Box<Survey>),
}

pub struct Survey {
    pub identity: Identity,
    /// `None` if both copies are damaged.
    pub label: Option<Label>,
    pub replay: Replay,
    pub journal_intact: bool,
}

/// The label of the disk at `site`, if there is one, whoever is using it.
pub fn peek_label(site: &dyn Site) -> Option<Label> {
    labels_on(&*site.attach(false).ok()?).max_by_key(|label| label.sequence)
}

impl Disk {
    /// Attaches the disk and reads its labels and journal. It writes nothing.
    pub fn survey(&self) -> Found {
        let attached = self.guard.timed(true, || self.site.attach(self.settings.writable));
        match attached.and_then(|volume| self.guard.open(volume)) {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Found::InUse,
            Err(error) => {
                self.note_if_denied(&error);
                return Found::Unreadable(self.denial().unwrap_or_else(|| error.to_string()));
            }
        }
        self.is_local.get_or_init(|| self.look(|volume| volume.is_local()).unwrap_or(false));

        let copies = [0, 1].map(|copy| self.read_label(copy));
        if let Some(Err(FrameError::Version(version))) =
            copies.iter().find(|copy| matches!(copy, Err(FrameError::Version(_))))
        {
            return Found::Version(*version);
        }
        self.is_label_unseen.store(copies[0].is_err(), Relaxed);
        let head = self.read_journal_head().map(|(identity, _)| identity);
        if let Some(denial) = self.denial() {
            return Found::Unreadable(denial);
        }
        let labels: Vec<Label> = copies.into_iter().flatten().collect();
        // A stray label of another disk must not outvote this disk's own two witnesses.
        let label = labels.iter().max_by_key(|label| (Some(label.identity) == head, label.sequence)).cloned();
        let Some(identity) = label.as_ref().map(|label| label.identity).or(head) else {
            return match self.length(Name::Label(0)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Found::Unreadable(error.to_string()),
                _ => Found::Nothing,
            };
        };
        self.adopt(label.clone().unwrap_or(Label { identity, behind_since: Some(0), ..Label::default() }));
        self.check_recent_shards();
        let journal_intact = head == Some(identity);
        let replay = label.as_ref().map(|label| self.read_journal(label)).unwrap_or_default();
        Found::Disk(Box::new(Survey { identity, label, replay, journal_intact }))
    }

    fn adopt(&self, label: Label) {
        *self.identity.lock() = label.identity;
        self.lag.lock().since = label.behind_since;
        *self.label.lock() = label;
    }

    /// Notices shards that were put back from a backup, or deleted, under a current label.
    fn check_recent_shards(&self) {
        let recent = self.label.lock().recent.clone();
        for (shard, stamp) in recent {
            if self.file_header(&shard).is_ok_and(|header| header.is_none_or(|header| header.stamp < stamp)) {
                log::warn!(
                    "disk {} lacks the last version of shard {:x}, so all its shards will be checked",
                    self.shown_path(),
                    shard.chunk
                );
                self.note_missed(stamp);
                self.label.lock().forget_recent(shard.chunk);
            }
        }
    }

    /// Deletes all that mendfs keeps in the directory.
    pub fn erase(&self) -> io::Result<()> {
        let files = [Name::Label(0), Name::Label(1), Name::Journal, Name::Reserve];
        self.remove_shards_from(0)?;
        files.iter().try_for_each(|name| self.perform(*name, Step::Remove))?;
        self.sync(&files)
    }

    /// Turns a blank or written-off directory into an empty disk. Its first checkpoint labels it.
    pub fn format(&self, identity: Identity, journal_bytes: u64) -> io::Result<()> {
        self.erase()?;
        self.adopt(Label { identity, ..Label::default() });
        self.make_writable(journal_bytes)?;
        [&self.errors.checksum, &self.errors.mended_files].iter().for_each(|count| count.store(0, Relaxed));
        Ok(())
    }

    /// Mends the labels and the journal's head, and makes durable whatever a killed
    /// process left of them in the kernel's cache.
    pub fn make_writable(&self, journal_bytes: u64) -> io::Result<()> {
        self.journal_size_bytes.store(journal_bytes, Relaxed);
        self.prepare()?;
        self.reserve_bytes.store(self.length(Name::Reserve).unwrap_or(0).min(journal_bytes), Relaxed);
        let mut mended = 0;
        if self.read_journal_head() != Some((self.identity(), journal_bytes)) {
            self.format_journal(journal_bytes)?;
            mended += 1;
        }
        self.sync(&[Name::Journal, Name::Label(0), Name::Label(1)])?;
        let sequence = self.label.lock().sequence;
        for copy in (0..2).filter(|_| sequence > 0) {
            let found = self.read_label(copy).ok().filter(|label| label.identity == self.identity());
            if found.as_ref().is_none_or(|label| label.sequence < sequence) {
                self.write_label(&[copy], |_| {})?;
                mended += u64::from(found.is_none());
            }
        }
        // With both labels lost, the next checkpoint writes them.
        mended += if sequence == 0 { 2 } else { 0 };
        self.errors.checksum.fetch_add(mended, Relaxed);
        self.errors.mended_files.fetch_add(mended, Relaxed);
        self.restore_reserve()
    }

    /// Takes the reserve's space again if there is plenty.
    pub fn restore_reserve(&self) -> io::Result<()> {
        let bytes = self.journal_size_bytes.load(Relaxed);
        if self.reserve_bytes.load(Relaxed) >= bytes || self.look(|volume| volume.space())?.free_bytes < 2 * bytes {
            return Ok(());
        }
        let steps = [Step::Create, Step::Allocate(0..bytes)];
        match steps.into_iter().try_for_each(|step| self.perform_as(Need::Wish, Name::Reserve, step)) {
            Err(error) if is_full(&error) || error.kind() == io::ErrorKind::Unsupported => Ok(()),
            other => other.map(|()| self.reserve_bytes.store(bytes, Relaxed)),
        }
    }

    /// Fails if the filesystem cannot hold a disk.
    pub fn check_fit(&self) -> io::Result<()> {
        self.look(|volume| volume.check_fit())
    }

    /// The space of the disk, with the reserve counted as taken whether it is or not.
    pub fn space(&self) -> io::Result<Space> {
        self.ran_full.store(false, Relaxed);
        let mut space = self.look(|volume| volume.space())?;
        let lacking_bytes = self.journal_size_bytes.load(Relaxed).saturating_sub(self.reserve_bytes());
        space.free_bytes = space.free_bytes.saturating_sub(lacking_bytes);
        Ok(space)
    }

    /// How much the disk can still give up if it runs full.
    pub fn reserve_bytes(&self) -> u64 {
        self.reserve_bytes.load(Relaxed)
    }

    /// Whether a write has run out of space since `space` was last called.
    pub fn ran_full(&self) -> bool {
        self.ran_full.load(Relaxed)
    }
}
