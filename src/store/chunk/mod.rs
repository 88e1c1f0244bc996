//! One chunk at a time: its layout, and reading, decoding and changing its rows.
//!
//! Nothing here knows of groups but by their numbers. A change is made in memory, and
//! whoever asked for it tells the open group.

mod ahead;
mod closing;
mod decode;
mod edit;
mod geometry;
mod old_bytes;
mod read;
mod state;
mod stream;
mod striping;
mod update;
mod view;
mod write_behind;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

pub(super) use self::closing::ClosedChunk;
pub(super) use self::decode::{Decoded, Effort};
pub use self::edit::Edit;
pub(super) use self::geometry::Geometry;
pub use self::old_bytes::OldBytes;
pub use self::read::Part;
pub use self::state::Chunk;
pub(super) use self::view::View;
use self::write_behind::WriteBehind;
use super::roster::Roster;
use super::space::{Claim, Space};
use crate::base::error::{Error, Result};
use crate::base::small_set::SmallSet;
use crate::code::{self, BLOCK_BYTES, Spec};
use crate::format::{ChunkId, Layout, Place, Shape};

/// A set of one chunk's nodes.
pub(super) type NodeSet = SmallSet<usize>;

/// The two headers, the first checksums, and the backing filesystem's own records.
pub(super) const SHARD_OVERHEAD_BYTES: u64 = 5 * BLOCK_BYTES as u64;
/// So many chunks stay in memory when nobody uses them, so that a call need not decode a record.
const RECENT_CHUNKS_MAX: usize = 256;

/// The chunks that are in memory.
#[derive(Default)]
struct Live {
    chunks: HashMap<ChunkId, Weak<Chunk>>,
    length_after_prune: usize,
    recent: VecDeque<Arc<Chunk>>,
}

impl Live {
    fn get(&self, id: ChunkId) -> Option<Arc<Chunk>> {
        self.chunks.get(&id)?.upgrade()
    }

    fn insert(&mut self, chunk: &Arc<Chunk>) {
        if self.chunks.len() > 2 * self.length_after_prune + 1024 {
            self.prune();
        }
        self.chunks.insert(chunk.id, Arc::downgrade(chunk));
        self.recent.push_front(chunk.clone());
        self.recent.truncate(RECENT_CHUNKS_MAX);
    }

    fn prune(&mut self) {
        self.chunks.retain(|_, chunk| chunk.strong_count() > 0);
        self.length_after_prune = self.chunks.len();
    }
}

/// What all chunks of a pool share.
pub(super) struct Chunks {
    roster: Arc<Roster>,
    space: Arc<Space>,
    chunk_bytes: u64,
    /// The most that a group may cost in writes that are still to be made.
    group_bytes_max: u64,
    live: Mutex<Live>,
    /// Held exclusively to keep rows from being streamed.
    streaming: RwLock<()>,
    write_behind: WriteBehind,
}

impl Chunks {
    pub fn new(roster: Arc<Roster>, space: Arc<Space>) -> Self {
        let config = roster.config();
        let journal_bytes = config.members().map(|(_, member)| member.journal_bytes).min().unwrap_or(0);
        Self {
            roster,
            space,
            chunk_bytes: config.chunk_bytes,
            group_bytes_max: 2 * journal_bytes,
            live: Mutex::default(),
            streaming: RwLock::default(),
            write_behind: WriteBehind::new(journal_bytes as usize),
        }
    }

    pub fn chunk_bytes(&self) -> u64 {
        self.chunk_bytes
    }

    pub fn group_bytes_max(&self) -> u64 {
        self.group_bytes_max
    }

    pub fn write_behind(&self) -> &WriteBehind {
        &self.write_behind
    }

    pub fn in_memory(&self, id: ChunkId) -> Option<Arc<Chunk>> {
        self.live.lock().get(id)
    }

    /// The live chunk with this record. If it is in memory already, that is newer than any record.
    pub fn load(&self, layout: Layout) -> Result<Arc<Chunk>> {
        let mut live = self.live.lock();
        if let Some(chunk) = live.get(layout.id) {
            return Ok(chunk);
        }
        let chunk = self.load_apart(layout)?;
        live.insert(&chunk);
        Ok(chunk)
    }

    /// A chunk with exactly this record, which nobody else gets to see.
    pub fn load_apart(&self, layout: Layout) -> Result<Arc<Chunk>> {
        let geometry = Geometry::of(&layout, self.chunk_bytes)?;
        Ok(Chunk::new(layout, geometry))
    }

    /// A chunk that is all hole. Without `capacity_bytes` it has the pool's chunk size.
    pub fn create(&self, id: ChunkId, spec: Spec, capacity_bytes: Option<u64>, claim: Claim) -> Result<Arc<Chunk>> {
        let row_blocks = code::build(spec).map_err(|error| Error::failed(error.0))?.row_blocks();
        let unit_blocks = self.roster.config().unit_bytes as usize / BLOCK_BYTES;
        let unit_rows = if spec.data == 1 { 1 } else { (unit_blocks / row_blocks).max(1) as u16 };
        let shape = Shape { capacity_bytes, unit_rows, is_chained: true };

        let slots = self.space.choose_slots(spec, id)?;
        self.space.promise_shard(slots.iter().copied().collect(), SHARD_OVERHEAD_BYTES, claim)?;
        let places = slots.into_iter().map(|slot| Place { slot, stamp: 0, placed: 0 }).collect();
        let (rows, held, wide) = Default::default();
        self.load(Layout { id, spec, shape, places, rows, held, wide })
    }

    pub fn forget_unused(&self) {
        self.live.lock().prune();
    }

    /// Keeps rows from being streamed. A disk may join only while none are uncommitted,
    /// or it would miss them unnoticed.
    pub fn pause_streaming(&self) -> RwLockWriteGuard<'_, ()> {
        self.streaming.write()
    }
}
