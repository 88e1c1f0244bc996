//! Erasure-coded, checksummed chunks that change in atomic transaction groups.
//!
//! The store knows nothing of files. It hands out chunks and asks its user to keep
//! their records, all but those of the root file. `docs/architecture.md` has the
//! commit protocol and the recovery table.
//!
//! Locks are taken in this order: the turn, the user's own lock, a chunk's `stored`,
//! `open`, a chunk's `pending`, and then any of the rest, one at a time.

mod assemble;
mod chunk;
mod commit;
mod complete;
mod copy;
mod create;
mod group;
mod history;
mod layout;
mod members;
mod open;
mod read;
mod rebuild;
mod recover;
mod request;
mod root;
mod root_file;
mod space;
mod stream;
mod update;
mod verify;
mod write;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

pub use self::assemble::Stray;
pub use self::chunk::Chunk;
pub use self::commit::Turn;
pub use self::copy::Recoding;
pub use self::create::{Blueprint, create};
pub use self::group::Closed;
pub use self::layout::{Layout, Slot};
pub use self::members::Candidate;
pub use self::open::Strictness;
pub use self::rebuild::{Method, Order, Rebuild};
pub use self::request::{Answer, Helpers, Pace, Reply, Request, Tally, answer};
pub use self::root::{Config, DISKS_MAX, Member};
pub use self::root_file::split_at_chunks;
pub use self::space::{Claim, DiskSpace, usable_bytes};
use crate::base::error::{Errno, Error, Result};
use crate::base::id::Id;
use crate::code::Spec;
use crate::disk::volume::Site;
use crate::disk::{ChunkId, Disk, Settings};

/// A group that has streamed this much is committed, which bounds what recovery may have to check.
const STREAMED_BYTES_MAX: u64 = 1 << 30;

/// The chunks that are in memory.
#[derive(Default)]
struct Live {
    chunks: HashMap<ChunkId, Weak<Chunk>>,
    length_after_prune: usize,
}

impl Live {
    fn get(&self, id: ChunkId) -> Option<Arc<Chunk>> {
        self.chunks.get(&id)?.upgrade()
    }

    fn insert(&mut self, chunk: Arc<Chunk>) -> Arc<Chunk> {
        if self.chunks.len() > 2 * self.length_after_prune + 1024 {
            self.prune();
        }
        self.chunks.insert(chunk.id, Arc::downgrade(&chunk));
        chunk
    }

    fn prune(&mut self) {
        self.chunks.retain(|_, chunk| chunk.strong_count() > 0);
        self.length_after_prune = self.chunks.len();
    }
}

/// How urgently the open group wants committing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Low,
    /// A commit should start.
    High,
    /// Nothing more should be written until one has.
    Full,
}

pub struct Store {
    pool: Id,
    settings: Settings,
    chunk_bytes: u64,
    /// The most that a group may cost in writes that are still to be made.
    group_bytes_max: u64,
    /// Every place that was named as a disk's.
    sites: Mutex<Vec<Arc<dyn Site>>>,
    /// The named places that are not in use, and why.
    strays: Mutex<Vec<Stray>>,
    /// By slot. A disk that failed stays until it is replaced.
    disks: RwLock<Vec<Option<Arc<Disk>>>>,
    /// The failed disks that have been counted as such.
    failures_counted: AtomicU64,
    committed: Mutex<commit::Committed>,
    open: Mutex<group::OpenGroup>,
    open_cost_bytes: AtomicU64,
    streamed_bytes: AtomicU64,
    /// Something was deleted whose space the disks have not got back yet.
    frees_pending: AtomicBool,
    /// Held exclusively to keep rows from being streamed.
    streaming: RwLock<()>,
    behind: Mutex<stream::Behind>,
    live: Mutex<Live>,
    ledger: Mutex<space::Ledger>,
    refreshing: Mutex<()>,
    /// Why nothing more can be committed.
    stopped: OnceLock<Error>,
}

impl Store {
    pub fn pool(&self) -> Id {
        self.pool
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes
    }

    pub fn group_bytes_max(&self) -> u64 {
        self.group_bytes_max
    }

    /// Differs each time the pool is opened for writing.
    pub fn epoch(&self) -> u64 {
        history::epoch_of(self.next_chunk())
    }

    /// Every chunk so far has a smaller id.
    pub fn next_chunk(&self) -> ChunkId {
        self.open.lock().counters.next_chunk
    }

    pub fn is_writable(&self) -> bool {
        self.settings.writable
    }

    pub fn config(&self) -> Config {
        self.open.lock().config.clone()
    }

    /// Changes the configuration, as part of the open group.
    pub fn configure(&self, change: impl FnOnce(&mut Config)) {
        let open = &mut *self.open.lock();
        let before = open.config.clone();
        change(&mut open.config);
        open.config_changed |= self.settings.writable && open.config != before;
    }

    /// How many chunks each code has.
    pub fn census(&self) -> Vec<(Spec, u64)> {
        self.open.lock().counters.census.clone().into_iter().collect()
    }

    /// How many disks the weakest chunk can do without, when all are there.
    pub fn tolerance(&self) -> usize {
        let open = self.open.lock();
        root::tolerance(&open.config, &open.counters)
    }

    pub fn pressure(&self) -> Pressure {
        match self.open_cost_bytes.load(Relaxed) {
            cost if cost >= self.group_bytes_max => Pressure::Full,
            cost if cost >= self.group_bytes_max / 2 => Pressure::High,
            _ if self.streamed_bytes.load(Relaxed) >= STREAMED_BYTES_MAX => Pressure::High,
            _ => Pressure::Low,
        }
    }

    pub fn has_frees_pending(&self) -> bool {
        self.frees_pending.load(Relaxed)
    }

    pub fn check_writable(&self) -> Result<()> {
        match self.stopped.get() {
            Some(cause) => Err(cause.clone()),
            None if self.settings.writable => Ok(()),
            None => Err(Errno::ROFS.into()),
        }
    }

    /// Why the pool takes no more writes, if it has stopped.
    pub fn stopped(&self) -> Option<&Error> {
        self.stopped.get()
    }

    /// Ends all writing, because what is in memory can no longer reach the disks whole.
    pub fn stop(&self, cause: Error) -> Error {
        let stop = || {
            let error = Error::unavailable(format!(
                "the pool has stopped writing: {cause}. Bring the disks back and mount it again"
            ));
            log::error!("{error}");
            error
        };
        self.stopped.get_or_init(stop).clone()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.release_disks();
    }
}
