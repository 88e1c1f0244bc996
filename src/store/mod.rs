//! Erasure-coded, checksummed chunks that change in atomic transaction groups.
//!
//! The store knows nothing of files. It hands out chunks and asks its user to keep
//! their records, all but those of the catalog's own file. `Store` is the front for
//! five parts. Each owns its state and its locks, and uses only those before it:
//!
//! | part | owns |
//! |---|---|
//! | `roster` | which disks belong and which are here; the configuration |
//! | `space` | promises of space; where a chunk goes |
//! | `chunk` | one chunk's layout; reading, decoding and changing its rows |
//! | `commit` | the open group, commits, checkpoints and recovery |
//! | `rebuild` | new shards for a chunk; verifying; recoding |
//!
//! Locks are taken in this order: the turn, the user's own lock, a chunk's `stored`,
//! the open group, a chunk's `pending`, and then those of `space` and `roster`.

mod catalog_file;
mod chunk;
mod commit;
mod new_pool;
mod rebuild;
mod roster;
mod space;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLockWriteGuard;

pub use self::catalog_file::CatalogFile;
pub use self::chunk::Chunk;
use self::chunk::Chunks;
use self::commit::Groups;
pub use self::commit::{Closed, Pressure, Strictness, Turn};
pub use self::new_pool::{Blueprint, create};
pub use self::rebuild::{
    Answer, Helpers, Method, Order, Pace, Rebuild, Rebuilder, Recoding, Reply, Request, Tally, answer,
};
pub use self::roster::{Candidate, Roster};
pub use self::space::{Claim, DiskSpace, Space, usable_bytes};
use crate::base::error::{Error, Result};
use crate::base::id::Id;
use crate::code::Spec;
use crate::disk::Settings;
use crate::disk::volume::Site;
use crate::format::{ChunkId, Config, Layout, epoch_of};

pub struct Store {
    roster: Arc<Roster>,
    space: Arc<Space>,
    chunks: Arc<Chunks>,
    groups: Groups,
}

impl Store {
    /// Opens a pool, and recovers it if need be. Fails with `EBUSY` if another process has it open.
    pub fn open(sites: Vec<Arc<dyn Site>>, settings: Settings, strictness: Strictness) -> Result<Self> {
        let groups = commit::recover(&sites, settings, strictness)?;
        let (roster, space, chunks) = groups.parts();
        Ok(Self { roster, space, chunks, groups })
    }

    /// Marks the pool as closed in good order. The caller has committed everything, and changes nothing more.
    pub fn close(&self) -> Result<()> {
        let result = if self.is_writable() { self.turn().final_checkpoint() } else { Ok(()) };
        self.roster.refuse_writes(Error::failed("the pool is being closed"));
        self.roster.release_disks();
        result
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn space(&self) -> &Space {
        &self.space
    }

    pub fn rebuilder(&self) -> Rebuilder<'_> {
        Rebuilder::new(&self.roster, &self.space, &self.chunks, &self.groups)
    }

    pub fn catalog_file(&self) -> CatalogFile<'_> {
        CatalogFile(self)
    }

    /// Waits for the right to commit.
    pub fn turn(&self) -> Turn<'_> {
        self.groups.turn()
    }
}

/// The pool as a whole.
impl Store {
    pub fn pool(&self) -> Id {
        self.roster.pool()
    }

    pub fn config(&self) -> Config {
        self.roster.config()
    }

    /// Changes the configuration, as part of the open group.
    pub fn configure(&self, change: impl FnOnce(&mut Config)) {
        self.roster.configure(change);
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.chunks.chunk_bytes()
    }

    /// Differs each time the pool is opened for writing.
    pub fn epoch(&self) -> u64 {
        epoch_of(self.next_chunk())
    }

    /// Every chunk so far has a smaller id.
    pub fn next_chunk(&self) -> ChunkId {
        self.groups.next_chunk()
    }

    /// How many chunks each code has.
    pub fn census(&self) -> Vec<(Spec, u64)> {
        self.groups.census()
    }

    /// How many disks the weakest chunk can do without, when all are there.
    pub fn tolerance(&self) -> usize {
        self.groups.tolerance()
    }

    /// Fails if more disks are missing than the weakest chunk can do without.
    pub fn check_available(&self) -> Result<()> {
        self.roster.check_missing(&self.config(), self.tolerance())
    }

    /// Whether the pool was opened for writing.
    pub fn is_writable(&self) -> bool {
        self.roster.settings().writable
    }

    pub fn check_writable(&self) -> Result<()> {
        self.roster.check_writable()
    }

    /// Why the pool takes no more writes, if it has stopped.
    pub fn stopped(&self) -> Option<&Error> {
        self.roster.stopped()
    }

    /// Ends all writing, because what is in memory can no longer reach the disks whole.
    pub fn stop(&self, cause: Error) -> Error {
        self.roster.stop(cause)
    }
}

/// Chunks, and the open group that their changes go into.
impl Store {
    /// The live chunk with this record. If it is in memory already, that is newer than any record.
    pub fn chunk(&self, layout: Layout) -> Result<Arc<Chunk>> {
        self.chunks.load(layout)
    }

    /// A chunk that is all hole, in the pool's present code.
    pub fn create_chunk(&self, claim: Claim) -> Result<Arc<Chunk>> {
        self.groups.create_chunk(claim)
    }

    pub fn delete_chunk(&self, chunk: &Arc<Chunk>) {
        self.groups.delete_chunk(chunk);
    }

    /// Fills `bytes` from `offset` of the chunk. `ESTALE` means that the chunk was
    /// deleted meanwhile, and that the caller should look again for what replaced it.
    pub fn read(&self, chunk: &Chunk, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.chunks.view(chunk).read(offset, bytes)
    }

    /// Writes all of `bytes` or, with an error, none.
    pub fn write(&self, chunk: &Arc<Chunk>, offset: u64, bytes: &[u8], claim: Claim) -> Result<()> {
        self.groups.apply(self.chunks.prepare_write(chunk, offset, bytes, claim)?);
        Ok(())
    }

    /// Makes `range` read as zeros and gives back its whole rows; or, with an error, changes nothing.
    pub fn clear(&self, chunk: &Arc<Chunk>, range: Range<u64>) -> Result<()> {
        self.groups.apply(self.chunks.prepare_clear(chunk, range)?);
        Ok(())
    }

    /// Takes the space for `range` now, so that writing it later needs none.
    pub fn allocate(&self, chunk: &Arc<Chunk>, range: Range<u64>) -> Result<()> {
        self.groups.apply(self.chunks.prepare_allocate(chunk, range)?);
        Ok(())
    }

    /// Sends off the whole new rows of the chunk's latest run of writes, if there are
    /// enough. It may wait for the disks, so the caller should hold no lock.
    pub fn stream(&self, chunk: &Chunk) {
        self.groups.stream(chunk);
    }

    /// Keeps rows from being streamed, as a disk that joins needs it.
    pub fn pause_streaming(&self) -> RwLockWriteGuard<'_, ()> {
        self.chunks.pause_streaming()
    }

    pub fn is_dirty(&self) -> bool {
        self.groups.is_dirty()
    }

    pub fn pressure(&self) -> Pressure {
        self.groups.pressure()
    }

    /// The most that a group may cost in writes that are still to be made.
    pub fn group_bytes_max(&self) -> u64 {
        self.chunks.group_bytes_max()
    }

    /// Whether something was deleted whose space the disks have not got back yet.
    pub fn has_frees_pending(&self) -> bool {
        self.groups.has_frees_pending()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.roster.release_disks();
    }
}
