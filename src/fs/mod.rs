//! POSIX behaviour on top of the catalog and the store. It works without a mount.
//!
//! One lock covers the catalog and all changes, so each operation lies wholly within
//! one transaction group. Reading file data, coding it and committing happen outside
//! that lock. Permissions are the kernel's to check.

mod acl;
mod attributes;
mod change;
mod check;
mod chunks;
mod committer;
mod contents;
mod damage;
mod habits;
mod lifetime;
mod listing;
mod locking;
mod lost_pages;
mod migration;
mod names;
mod packs;
mod recode;
mod snapshots;
mod walk;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

pub use self::attributes::Attributes;
pub use self::chunks::{Listed, Owner, Parts};
pub use self::contents::{Allocation, Writer};
pub use self::habits::{AccessTimes, Habits, Synchronous};
pub use self::names::{NAME_BYTES_MAX, NewInode, Rename};
pub use self::snapshots::{SNAPSHOT_FOLDER, SnapshotTotals, is_fleeting, is_live};
pub use self::walk::Visit;
pub use self::xattrs::XattrCondition;
use crate::base::error::{Errno, Result};
use crate::catalog::Catalog;
pub use crate::catalog::{Entry, Ino, Inode, Snapshot, Time};
use crate::disk::Settings;
use crate::disk::volume::Site;
use crate::format::ChunkId;
use crate::store::{self, Blueprint, Chunk, DiskSpace, OldBytes, Store, Strictness};

pub const ROOT: Ino = 1;

struct State {
    catalog: Catalog,
    references: lifetime::References,
    packer: packs::Packer,
    old_bytes: OldBytes,
    /// The last commit has begun, and would not include a further change.
    is_closed: bool,
}

pub struct Fs {
    store: Arc<Store>,
    state: Mutex<State>,
    schedule: committer::Schedule,
    streams: Mutex<contents::Streams>,
    habits: Mutex<Habits>,
    lost_pages: Mutex<lost_pages::LostPages>,
    /// The name under which the root directory shows the snapshots.
    snapshot_folder: Mutex<Vec<u8>>,
    snapshot_totals: Mutex<SnapshotTotals>,
    /// Counts reads and writes, so that upkeep can tell when to give way.
    transfers: AtomicU64,
    /// Counts the operations in which bytes of a pack lost their file.
    deaths: AtomicU64,
}

/// An inode of the catalog that the caller has a number for. `ESTALE` is what an NFS client expects if it has gone.
/// Only reading knows the numbers of files in snapshots, so whatever else is tried on those ends here.
fn existing(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    let absence = if is_live(ino) { Errno::STALE } else { Errno::ROFS };
    catalog.inode(ino)?.ok_or_else(|| absence.into())
}

/// A chunk that the catalog names.
fn load_chunk(catalog: &Catalog, store: &Store, id: ChunkId) -> Result<Arc<Chunk>> {
    match store.chunk_in_memory(id) {
        Some(chunk) => Ok(chunk),
        None => store.chunk(catalog.layout(id)?),
    }
}

/// The store's catalog, if it can be used as far as the root directory.
fn open_catalog(store: &Arc<Store>) -> Result<Catalog> {
    let catalog = Catalog::open(store.clone(), false)?;
    existing(&catalog, ROOT)?;
    Ok(catalog)
}

impl Fs {
    fn with_catalog(store: Arc<Store>, catalog: Catalog) -> Self {
        let snapshot_totals = Mutex::new(SnapshotTotals::of(&catalog));
        let state = State {
            catalog,
            references: Default::default(),
            packer: Default::default(),
            old_bytes: OldBytes::default(),
            is_closed: false,
        };
        Self {
            store,
            state: Mutex::new(state),
            schedule: Default::default(),
            streams: Mutex::default(),
            habits: Mutex::default(),
            lost_pages: Mutex::default(),
            snapshot_folder: Mutex::new(SNAPSHOT_FOLDER.into()),
            snapshot_totals,
            transfers: 0.into(),
            deaths: 0.into(),
        }
    }

    /// Makes a pool with an empty root directory that belongs to `owner`, a user and a group.
    pub fn create(
        sites: Vec<Arc<dyn Site>>,
        settings: Settings,
        blueprint: &Blueprint,
        owner: (u32, u32),
    ) -> Result<Self> {
        store::create(&sites, settings, blueprint)?;
        let store = Arc::new(Store::open(sites, settings, Strictness::Whole)?);
        let catalog = Catalog::open(store.clone(), true)?;
        let fs = Self::with_catalog(store, catalog);
        fs.change(|change| {
            let root = Inode { links: 2, parent: ROOT, ..change.new_inode(libc::S_IFDIR | 0o755, owner.0, owner.1) };
            assert_eq!(root.ino, ROOT);
            change.catalog.insert_inode(&root)
        })?;
        fs.commit()?;
        Ok(fs)
    }

    pub fn open(store: Arc<Store>) -> Result<Self> {
        let fs = match open_catalog(&store) {
            Ok(catalog) => Self::with_catalog(store, catalog),
            Err(error) => Self::open_damaged(store, error)?,
        };
        if fs.store.is_writable() {
            fs.resume_rollback()?;
            fs.reclaim_orphans();
            fs.migrate()?;
        }
        Ok(fs)
    }

    /// Commits everything and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        self.state.lock().is_closed = true;
        self.schedule.stop();
        let flushed = if self.store.is_writable() { self.flush_for_good() } else { Ok(()) };
        flushed.and(self.store.close())
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The pool's size and free space, with whatever was deleted counted as free. It answers from memory.
    pub fn space(&self) -> DiskSpace {
        self.store.space().offered()
    }

    pub fn transfers(&self) -> u64 {
        self.transfers.load(Relaxed)
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.look(|catalog| snapshots::shown_inode(catalog, ino))
    }
}
