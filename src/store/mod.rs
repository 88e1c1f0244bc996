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

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLockWriteGuard;

pub use self::catalog_file::CatalogFile;
pub use self::chunk::{Chunk, Edit, OldBytes, Part};
use self::chunk::{Chunks, SHARD_OVERHEAD_BYTES};
use self::commit::Groups;
pub use self::commit::{Closed, Pressure, Strictness, Turn};
pub use self::new_pool::{Blueprint, create};
pub use self::rebuild::{
    Answer, Damage, Helpers, Method, NoHelpers, Order, Pace, Rebuild, Rebuilder, Recoding, Reply, Request, Tally,
    answer,
};
pub use self::roster::{Candidate, Roster, disown};
pub use self::space::{Claim, DiskSpace, Space, usable_bytes};
use crate::base::error::{Error, Kind, Result};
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

    pub fn recount(&self, of_files: BTreeMap<Spec, u64>) {
        self.groups.recount(of_files);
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

    /// Whether it runs without threads, and must then do the same each time.
    pub fn is_simulated(&self) -> bool {
        !self.roster.settings().threads
    }

    pub fn check_writable(&self) -> Result<()> {
        self.roster.check_writable()
    }

    /// Why the pool takes no more writes, if it has stopped.
    pub fn stopped(&self) -> Option<&Error> {
        self.roster.stopped()
    }

    /// Whether `error` only says that some data cannot be had, so that work on other data can go on.
    pub fn is_out_of_reach(&self, error: &Error) -> bool {
        error.kind == Kind::Unavailable && self.stopped().is_none()
    }

    /// Ends all writing, because what is in memory can no longer reach the disks whole.
    pub fn stop(&self, cause: Error) -> Error {
        self.roster.stop(cause)
    }
}

/// Chunks, and the open group that their changes go into.
impl Store {
    pub fn chunk_in_memory(&self, id: ChunkId) -> Option<Arc<Chunk>> {
        self.chunks.in_memory(id)
    }

    /// The live chunk with this record. If it is in memory already, that is newer than any record.
    pub fn chunk(&self, layout: Layout) -> Result<Arc<Chunk>> {
        self.chunks.load(layout)
    }

    /// A chunk that is all hole, in the pool's present code.
    pub fn create_chunk(&self, claim: Claim) -> Result<Arc<Chunk>> {
        self.groups.create_chunk(self.roster.with_config(|config| config.spec), None, claim)
    }

    /// Whether a new chunk would have room for `bytes`.
    pub fn has_room_for_chunk(&self, bytes: u64, claim: Claim) -> bool {
        let spec = self.roster.with_config(|config| config.spec);
        self.space.has_room_for_chunk(spec, bytes / u64::from(spec.data) + 2 * SHARD_OVERHEAD_BYTES, claim)
    }

    /// Whether new data would be as well protected in this chunk as in a new one.
    pub fn suits_new_data(&self, chunk: &Chunk) -> bool {
        self.space.is_good_place(chunk.spec(), chunk.slots())
    }

    /// Whether k of the chunk's shards can be opened and are current. It asks the disks.
    pub fn has_enough_shards(&self, chunk: &Chunk) -> bool {
        let view = self.chunks.view(chunk);
        view.has_enough_with(view.current_nodes(view.online_nodes()))
    }

    /// How many of the chunk's disks are away.
    pub fn away_count(&self, chunk: &Chunk) -> usize {
        chunk.slots().minus(self.roster.online_slots()).len()
    }

    /// Whether what is appended at `offset` would be protected by the parity of its row. It may read that row.
    pub fn can_extend_row(&self, chunk: &Arc<Chunk>, offset: u64, old: &OldBytes) -> bool {
        self.chunks.can_extend_row(chunk, offset, old)
    }

    pub fn delete_chunk(&self, chunk: &Arc<Chunk>) {
        self.groups.delete_chunk(chunk);
    }

    /// Fills `bytes` from `offset` of the chunk. `ESTALE` means that the chunk was
    /// deleted meanwhile, and that the caller should look again for what replaced it.
    pub fn read(&self, chunk: &Chunk, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.chunks.view(chunk).read(offset, bytes)
    }

    /// Like `read` for each of `parts`, but each disk is asked only once.
    pub fn read_parts(&self, chunk: &Chunk, parts: &[Part], bytes: &mut [u8]) -> Result<()> {
        self.chunks.view(chunk).read_parts(parts, bytes)
    }

    /// Has the disks start on `ranges` of the chunk.
    pub fn read_ahead(&self, chunk: &Chunk, ranges: impl IntoIterator<Item = Range<u64>>) {
        self.chunks.read_ahead(chunk, ranges);
    }

    /// Has the next reads of the chunk come from the media.
    pub fn evict(&self, chunk: &Chunk) {
        self.chunks.evict(chunk);
    }

    /// Like `read`, for a caller that holds a lock.
    pub fn read_old(&self, old: &OldBytes, chunk: &Arc<Chunk>, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.chunks.read_old(old, chunk, offset, bytes)
    }

    /// Reads what `old` has missed. The caller should hold no lock.
    pub fn fetch_wanted(&self, old: &mut OldBytes) -> Result<()> {
        self.chunks.fetch_wanted(old)
    }

    pub fn prepare_write(
        &self,
        chunk: &Arc<Chunk>,
        offset: u64,
        bytes: &[u8],
        claim: Claim,
        old: &OldBytes,
    ) -> Result<Edit> {
        self.chunks.prepare_write(chunk, offset, bytes, claim, old)
    }

    /// Makes `range` read as zeros, and gives back its whole rows.
    pub fn prepare_clear(&self, chunk: &Arc<Chunk>, range: Range<u64>, old: &OldBytes) -> Result<Edit> {
        self.chunks.prepare_clear(chunk, range, old)
    }

    /// Takes the space for `range` now, so that writing it later needs none.
    pub fn prepare_allocate(&self, chunk: &Arc<Chunk>, range: Range<u64>) -> Result<Edit> {
        self.chunks.prepare_allocate(chunk, range)
    }

    /// Gives back the rows that hold nothing but `dead`, bytes that nobody will read again.
    pub fn prepare_discard(&self, chunk: &Arc<Chunk>, dead: Range<u64>) -> Edit {
        self.chunks.prepare_discard(chunk, dead)
    }

    /// Sets aside the space for `more` bytes that `Edit::append` will put after `promised`.
    pub fn promise_append(&self, chunk: &Chunk, promised: Range<u64>, more: u64, claim: Claim) -> Result<()> {
        self.chunks.promise_append(chunk, promised, more, claim)
    }

    /// Makes a prepared edit part of the open group. It cannot fail.
    pub fn apply(&self, edit: Edit) {
        self.groups.apply(edit);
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

    /// Whether rows of the open group are on the disks already.
    pub fn has_streamed(&self) -> bool {
        self.groups.has_streamed()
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
