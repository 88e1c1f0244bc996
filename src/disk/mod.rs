//! One backing directory: its labels, journal and shard files.
//!
//! A `Disk` lives from the moment a directory is attached until it fails or is closed.
//! A disk that comes back is a new `Disk`, which trusts nothing that the old one had
//! in memory. Methods that return `io::Result` do I/O and run on the disk's own
//! threads, through `submit`.

mod blocks;
mod checkpoint;
mod directory;
mod guard;
mod journal;
mod label;
mod lanes;
mod overlay;
mod reader;
mod shards;
mod survey;
mod table;
pub mod volume;
mod write_behind;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::blocks::{Blocks, Fetched};
pub use self::directory::{Directory, is_own_entry};
pub use self::journal::Replay;
pub use self::label::OWNER_CHECK_INTERVAL;
#[cfg(test)]
pub use self::lanes::waits_so_far;
pub use self::lanes::{Lane, Ticket, on_each, wait_for_all};
pub use self::survey::{Found, Survey};
use self::volume::{Access, Name, Site, Volume};
use crate::base::id::Id;
use crate::base::text::show;
use crate::code::BLOCK_BYTES;
use crate::format::{ChunkId, Group, Identity, Label};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub writable: bool,
    /// A disk is left behind when one call takes longer than this.
    pub timeout: Duration,
    /// Without threads every job runs when it is submitted, which makes a simulation repeatable.
    pub threads: bool,
}

impl Settings {
    pub const TIMEOUT_DEFAULT: Duration = Duration::from_secs(30);

    pub fn new(writable: bool) -> Self {
        Self { writable, timeout: Self::TIMEOUT_DEFAULT, threads: true }
    }
}

/// Errors seen and not yet added to the pool's record of this disk.
#[derive(Default)]
pub struct Errors {
    pub read: AtomicU64,
    pub checksum: AtomicU64,
    /// Labels, journals and blocks of checksums that were found damaged and written anew.
    pub mended_files: AtomicU64,
}

#[derive(Default)]
struct Lag {
    since: Option<Group>,
    /// Counts the news of missed shards, so that a catch-up can tell whether any came while it ran.
    reports: u64,
}

pub struct Disk {
    site: Arc<dyn Site>,
    settings: Settings,
    guard: guard::Guard,
    lanes: Option<lanes::Lanes>,
    identity: Mutex<Identity>,
    label: Mutex<Label>,
    owner_checked: Mutex<Instant>,
    /// The first label could not be read when the disk was surveyed, and has not been written since.
    is_label_unseen: AtomicBool,
    displacement: OnceLock<String>,
    is_local: OnceLock<bool>,
    lag: Mutex<Lag>,
    /// Of the shards that are being rebuilt.
    rebuilt_sums: Mutex<BTreeMap<ChunkId, table::Sums>>,
    /// Shards that could not be healed in place.
    unhealed: Mutex<BTreeSet<ChunkId>>,
    overlay: Mutex<overlay::Overlay>,
    unsynced: Mutex<BTreeSet<ChunkId>>,
    journal_end: AtomicU64,
    journal_size_bytes: AtomicU64,
    pub errors: Errors,
}

impl Disk {
    /// A disk that is not attached yet: `survey` does that.
    pub fn new(site: Arc<dyn Site>, settings: Settings) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            site,
            settings,
            guard: guard::Guard::default(),
            lanes: settings.threads.then(lanes::Lanes::start).transpose()?,
            identity: Mutex::default(),
            label: Mutex::default(),
            owner_checked: Mutex::new(Instant::now()),
            is_label_unseen: AtomicBool::new(false),
            displacement: OnceLock::new(),
            is_local: OnceLock::new(),
            lag: Mutex::default(),
            rebuilt_sums: Mutex::default(),
            unhealed: Mutex::default(),
            overlay: Mutex::default(),
            unsynced: Mutex::default(),
            journal_end: AtomicU64::new(journal::FIRST_RECORD_OFFSET),
            journal_size_bytes: AtomicU64::new(0),
            errors: Errors::default(),
        }))
    }

    pub fn path(&self) -> &Path {
        self.site.path()
    }

    pub fn shown_path(&self) -> String {
        show(self.path())
    }

    pub fn site(&self) -> Arc<dyn Site> {
        self.site.clone()
    }

    pub fn identity(&self) -> Identity {
        *self.identity.lock()
    }

    fn pool(&self) -> Id {
        self.identity().pool
    }

    pub fn is_online(&self) -> bool {
        !self.guard.is_shut()
    }

    /// Why the disk is out of use.
    pub fn failure(&self) -> Option<String> {
        self.guard.failure()
    }

    /// Takes the disk out of use. Whatever it had not synced counts as lost.
    pub fn fail(&self, reason: &dyn Display) {
        if self.guard.shut(reason.to_string()) {
            log::warn!("disk {} is out of use: {reason}", show(self.path()));
        }
    }

    /// Lets go of the directory and its lock.
    pub fn close(&self) {
        self.guard.shut("closed".to_owned());
    }

    pub fn check_for_hang(&self) {
        if self.guard.oldest_call().is_some_and(|age| age > self.settings.timeout) {
            self.fail(&format_args!("no answer for {} seconds", self.settings.timeout.as_secs()));
        }
    }

    /// Whether some call has yet to return, as one may long after the disk was left behind.
    pub fn is_busy(&self) -> bool {
        self.guard.oldest_call().is_some()
    }

    /// Fails if the directory has gone or stopped working.
    pub fn probe(&self) -> io::Result<()> {
        self.guard.call(|volume| volume.probe())
    }

    /// If set, shards that changed after this group may be missing or old here.
    pub fn behind_since(&self) -> Option<Group> {
        self.lag.lock().since
    }

    /// Records that the disk may lack any shard that changed after `group`.
    pub fn fall_behind(&self, group: Group) {
        let mut lag = self.lag.lock();
        lag.since = Some(lag.since.map_or(group, |since| since.min(group)));
        lag.reports += 1;
    }

    /// Records that a shard is not here in version `stamp`. If nothing known explains
    /// that, files were tampered with, and all the disk's shards are due for a check.
    pub fn note_missed(&self, stamp: Group) {
        if self.behind_since().is_none_or(|since| since >= stamp) {
            self.errors.checksum.fetch_add(1, Relaxed);
            self.fall_behind(0);
        }
    }

    /// To be passed to `catch_up` when the work that starts now is done.
    pub fn lag_reports(&self) -> u64 {
        self.lag.lock().reports
    }

    /// Declares the disk complete, unless it fell further behind since `reports` was taken.
    pub fn catch_up(&self, reports: u64) {
        let mut lag = self.lag.lock();
        if lag.reports == reports {
            lag.since = None;
        }
    }

    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<usize> {
        self.guard.call(|volume| volume.read(name, offset, buffer, access))
    }

    fn write(&self, name: Name, offset: u64, bytes: &[u8], access: Access) -> io::Result<()> {
        self.change(|volume| volume.write(name, offset, bytes, access))
    }

    /// Makes a call that changes the disk and may need space.
    fn change(&self, call: impl Fn(&dyn Volume) -> io::Result<()>) -> io::Result<()> {
        self.check_owner_if_due()?;
        self.guard.call_with_reserve(call)
    }
}
