//! One backing directory: its labels, journal and shard files.
//!
//! A `Disk` lives from the moment a directory is attached until it fails or is closed.
//! A disk that comes back is a new `Disk`, which trusts nothing that the old one had
//! in memory. Methods that return `io::Result` do I/O and run on the disk's own
//! threads, through `submit`.

mod blocks;
mod calls;
mod checkpoint;
mod company;
mod directory;
mod drive;
mod errors;
mod guard;
mod holding;
mod journal;
mod label;
mod lanes;
mod latency;
mod overlay;
mod prefetch;
mod proofs;
mod reader;
mod redo;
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
pub use self::company::{Company, Quorum, become_impatient, is_impatient};
pub use self::directory::{Directory, filesystem_of, is_own_entry};
pub use self::drive::Drive;
pub use self::journal::Replay;
pub use self::label::OWNER_CHECK_INTERVAL;
#[cfg(test)]
pub use self::lanes::waits_so_far;
pub use self::lanes::{Lane, Ticket, ask_each, on_each, wait_for_all};
pub use self::latency::{Activity, Calls};
pub use self::survey::{Found, Survey, peek_label};
use self::volume::Site;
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
    /// Set once it is a member.
    company: Mutex<Option<Arc<Company>>>,
    redo: Mutex<redo::Redo>,
    proofs: Mutex<proofs::Proofs>,
    search: Mutex<holding::Search>,
    is_readable_while_held: AtomicBool,
    latency: Mutex<latency::Latency>,
    is_lagging: AtomicBool,
    activity: Mutex<Activity>,
    /// The shards whose checksums have been asked for ahead.
    prefetched_tables: Mutex<BTreeSet<ChunkId>>,
    /// Held for a series of direct reads with gaps. Two at once would send the head back and forth.
    skipping: Mutex<()>,
    /// How much space the reserve file holds.
    reserve_bytes: AtomicU64,
    /// Set when a call ran out of space, for whoever keeps account of it.
    ran_full: AtomicBool,
    is_denied: AtomicBool,
    /// Set while the write lane heals a shard.
    is_healing: AtomicBool,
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
    pub errors: errors::Errors,
}

impl Disk {
    /// A disk that is not attached yet: `survey` does that.
    pub fn new(site: Arc<dyn Site>, settings: Settings) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            site,
            settings,
            guard: guard::Guard::default(),
            lanes: settings.threads.then(lanes::Lanes::start).transpose()?,
            company: Mutex::default(),
            redo: Mutex::default(),
            proofs: Mutex::default(),
            search: Mutex::default(),
            is_readable_while_held: AtomicBool::default(),
            latency: Mutex::default(),
            is_lagging: AtomicBool::default(),
            activity: Mutex::default(),
            prefetched_tables: Mutex::default(),
            skipping: Mutex::default(),
            reserve_bytes: AtomicU64::default(),
            ran_full: AtomicBool::default(),
            is_denied: AtomicBool::default(),
            is_healing: AtomicBool::default(),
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
            errors: errors::Errors::default(),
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
        let reason = self.denial().unwrap_or_else(|| reason.to_string());
        if self.guard.shut(reason.clone()) {
            log::warn!("disk {} is out of use: {reason}", show(self.path()));
        }
        *self.redo.lock() = redo::Redo::default();
    }

    /// Lets go of the directory and its lock.
    pub fn close(&self) {
        self.guard.shut("closed".to_owned());
    }

    /// Like `close`, for a disk that stays a member.
    pub fn let_go(&self, reason: &str) {
        self.guard.shut(reason.to_owned());
    }

    /// Whether some call has yet to return, as one may long after the disk was left behind.
    pub fn is_busy(&self) -> bool {
        self.guard.oldest_call().is_some()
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
}
