//! A chunk in memory.
//!
//! Its contents are three layers: the open group's changes, over those of the group
//! being committed, over what the disks hold. `stored` describes the last and is held
//! shared for as long as the disks are being read, so that a reader never sees parity
//! of one version beside data of another. `pending` holds the first two, and is never
//! held across I/O. Whoever needs both takes `stored` first.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::{Mutex, RwLock};

use super::striping::{Striping, bytes_of};
use super::{Geometry, NodeSet};
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, Spec};
use crate::disk::Lane;
use crate::format::{Block, ChunkId, Layout, Place, Shard, Slot, SlotSet};

/// What one group has done to a chunk. Blocks are numbered as in the chunk, not as in a shard.
#[derive(Default)]
pub(super) struct Changes {
    pub blocks: BTreeMap<u32, Block>,
    /// Rows whose contents in the layers below do not count: new ones and cleared ones.
    pub voided: Ranges,
    /// Rows that lost their contents and may lose their space.
    pub cleared: Ranges,
    /// Rows that are on the disks already.
    pub streamed: Ranges,
    /// Rows that were given space without contents.
    pub allocated: Ranges,
}

impl Changes {
    pub fn forget_blocks(&mut self, blocks: &Ranges) {
        for run in blocks.runs() {
            self.blocks.extract_if(run, |_, _| true).for_each(drop);
        }
    }
}

pub(super) struct Stored {
    pub places: Vec<Place>,
    pub rows: Ranges,
    /// The chunk was deleted, and its shards may be gone.
    pub gone: bool,
}

pub(super) struct Pending {
    /// As programs see it, but with the stamps of the last closed group.
    pub layout: Layout,
    pub striping: Arc<Striping>,
    pub open: Changes,
    pub closing: Option<Arc<Changes>>,
    /// Rows that a committed state or a journal record may refer to. Only the others
    /// may be written straight to their place.
    pub occupied: Ranges,
    /// The bytes written in one unbroken run, and not yet streamed.
    pub run: Range<u64>,
    /// Nodes whose shard has moved to another disk in the open group.
    pub moved: NodeSet,
    /// Differs after every change to what the disks hold.
    pub stored_version: u64,
    /// Counts the edits that brought new contents.
    pub write_count: u64,
    pub has_files: bool,
    pub deleted: bool,
    /// Some disk's overlay may know more about it than the files do.
    pub in_journal: bool,
    /// While a shard is being rebuilt: the rows that changed on the disks meanwhile.
    pub stored_watch: Option<Ranges>,
    /// While the chunk is being copied: the blocks that programs changed meanwhile.
    pub write_watch: Option<Ranges>,
}

impl Pending {
    /// Makes those stripes wide that lie wholly within `fresh`, which are rows about to be written for
    /// the first time. Such a stripe has the same rows either way, and all its contents are in memory.
    pub fn widen(&mut self, geometry: &Geometry, fresh: &Ranges) {
        let stripes = self.striping.stripes_within(fresh);
        if geometry.unit_rows > 1 && !stripes.is_empty() {
            self.layout.wide.add(&stripes);
            self.striping = Arc::new(Striping::new(geometry, &self.layout));
        }
    }

    pub fn note_stored_change(&mut self, rows: &Ranges) {
        self.stored_version += 1;
        if let Some(watch) = &mut self.stored_watch {
            watch.add(rows);
        }
    }

    pub fn note_write(&mut self, blocks: &Ranges) {
        if let Some(watch) = &mut self.write_watch {
            watch.add(blocks);
        }
    }
}

pub struct Chunk {
    pub id: ChunkId,
    pub(in crate::store) geometry: Geometry,
    pub(super) stored: RwLock<Stored>,
    pub(super) pending: Mutex<Pending>,
    /// Nodes that were found stale, and are tried last. Only a hint.
    pub(super) stale_hint: Mutex<NodeSet>,
    writes_under_way: Arc<AtomicUsize>,
}

/// Held by a job that writes rows which readers may already ask for.
pub(super) struct WriteUnderWay(Arc<AtomicUsize>);

impl Drop for WriteUnderWay {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Chunk {
    pub(super) fn new(layout: Layout, geometry: Geometry) -> Arc<Self> {
        Arc::new(Self {
            id: layout.id,
            stored: RwLock::new(Stored { places: layout.places.clone(), rows: layout.rows.clone(), gone: false }),
            pending: Mutex::new(Pending {
                striping: Arc::new(Striping::new(&geometry, &layout)),
                open: Changes::default(),
                closing: None,
                occupied: layout.rows.clone(),
                run: 0..0,
                moved: NodeSet::EMPTY,
                write_count: 0,
                stored_version: 0,
                has_files: layout.places.iter().any(|place| place.stamp != 0),
                deleted: false,
                in_journal: false,
                stored_watch: None,
                write_watch: None,
                layout,
            }),
            geometry,
            stale_hint: Mutex::default(),
            writes_under_way: Arc::default(),
        })
    }

    pub fn layout(&self) -> Layout {
        self.pending.lock().layout.clone()
    }

    /// The disks that hold its shards.
    pub fn slots(&self) -> SlotSet {
        self.pending.lock().layout.slots()
    }

    /// How many of the chunk's bytes have space on the disks.
    pub fn allocated_bytes(&self) -> u64 {
        let layout = &self.pending.lock().layout;
        u64::from(layout.rows.count() + layout.held.count()) * self.geometry.row_data_bytes()
    }

    /// The size of one shard's contents.
    pub fn shard_bytes(&self) -> u64 {
        self.geometry.node_bytes(self.pending.lock().layout.rows.count()) as u64
    }

    /// The space that one shard takes.
    pub fn shard_space_bytes(&self) -> u64 {
        self.allocated_bytes() / self.geometry.data as u64 + 3 * BLOCK_BYTES as u64
    }

    pub fn spec(&self) -> Spec {
        self.geometry.code.spec()
    }

    pub fn capacity_bytes(&self) -> u64 {
        self.geometry.capacity_bytes
    }

    /// The unit in which its space is taken and given back.
    pub fn row_data_bytes(&self) -> u64 {
        self.geometry.row_data_bytes()
    }

    /// Whether a write that a disk dropped is caught by the read.
    pub fn is_chained(&self) -> bool {
        self.geometry.is_chained
    }

    /// Differs after every write.
    pub fn write_count(&self) -> u64 {
        self.pending.lock().write_count
    }

    /// About the size of its record.
    pub(in crate::store) fn record_bytes(&self) -> u64 {
        let layout = &self.pending.lock().layout;
        let runs = layout.rows.run_count() + layout.held.run_count() + layout.wide.run_count();
        (32 + 10 * layout.places.len() + 4 * runs) as u64
    }

    /// The first bytes from `offset` on that are not a hole. More may follow them at once.
    pub fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        let pending = self.pending.lock();
        let blocks = pending.striping.next_among((offset / BLOCK_BYTES as u64) as u32, &pending.layout.rows)?;
        let bytes = bytes_of(blocks);
        Some(bytes.start.max(offset)..bytes.end.min(self.capacity_bytes())).filter(|bytes| !bytes.is_empty())
    }

    /// The bytes of the chunk that `rows` hold.
    pub fn byte_ranges(&self, rows: &Ranges) -> Vec<Range<u64>> {
        let blocks = self.pending.lock().striping.blocks_of(rows);
        self.bytes_in(&blocks)
    }

    /// The last row may reach past the chunk's end.
    fn bytes_in(&self, blocks: &Ranges) -> Vec<Range<u64>> {
        let blocks_max = (self.geometry.capacity_bytes / BLOCK_BYTES as u64) as u32;
        blocks.within(0..blocks_max).runs().map(bytes_of).collect()
    }

    pub fn shard(&self, node: usize) -> Shard {
        self.geometry.shard(self.id, node)
    }

    pub(super) fn write_under_way(&self) -> WriteUnderWay {
        self.writes_under_way.fetch_add(1, SeqCst);
        WriteUnderWay(self.writes_under_way.clone())
    }

    /// The lane for a read that would take `usual`. It must queue behind any writes that it must see.
    pub(in crate::store) fn read_lane(&self, usual: Lane) -> Lane {
        if self.writes_under_way.load(SeqCst) > 0 { Lane::Write } else { usual }
    }

    /// Whether its shard files have been made, or are about to be.
    pub(in crate::store) fn has_files(&self) -> bool {
        self.pending.lock().has_files
    }

    /// Whether the shard files hold all of it, with nothing waiting in a disk's memory.
    pub(in crate::store) fn is_all_in_place(&self) -> bool {
        let pending = self.pending.lock();
        !pending.in_journal && pending.open.streamed.is_empty()
    }

    pub(in crate::store) fn is_deleted(&self) -> bool {
        self.pending.lock().deleted
    }

    pub(in crate::store) fn mark_deleted(&self) {
        let mut pending = self.pending.lock();
        pending.deleted = true;
        pending.run = 0..0;
    }

    /// Its deletion is committed. Whoever still reads it gets `ESTALE`.
    pub(in crate::store) fn mark_gone(&self) {
        self.stored.write().gone = true;
    }

    /// The journals are empty, so only the present rows are referred to.
    pub(in crate::store) fn note_checkpoint(&self) {
        let stored = self.stored.read();
        let mut pending = self.pending.lock();
        pending.occupied = stored.rows.union(&pending.open.cleared);
        pending.in_journal = false;
    }

    /// Has a node read from a new shard on `slot`. Returns the disk of its old shard, if that is another.
    pub(in crate::store) fn adopt_shard(&self, node: usize, slot: Slot) -> Option<Slot> {
        self.stale_hint.lock().remove(node);
        let mut stored = self.stored.write();
        let old = stored.places[node].slot;
        if old == slot || stored.gone {
            return None;
        }
        stored.places[node].slot = slot;
        let mut pending = self.pending.lock();
        pending.layout.places[node].slot = slot;
        pending.moved.insert(node);
        Some(old)
    }

    /// Returns the rows that changed on the disks since the last call, and goes on noting them.
    pub(in crate::store) fn take_stored_changes(&self) -> Ranges {
        self.pending.lock().stored_watch.replace(Ranges::default()).unwrap_or_default()
    }

    /// Like `take_stored_changes`, but they stay noted.
    pub(in crate::store) fn stored_changes(&self) -> Ranges {
        self.pending.lock().stored_watch.clone().unwrap_or_default()
    }

    pub(in crate::store) fn stop_noting_stored_changes(&self) {
        self.pending.lock().stored_watch = None;
    }

    /// Returns the bytes that programs changed since the last call, and at the first call all data.
    pub(in crate::store) fn take_writes(&self) -> Vec<Range<u64>> {
        let mut pending = self.pending.lock();
        let written = pending.write_watch.replace(Ranges::default());
        let blocks = written.unwrap_or_else(|| pending.striping.blocks_of(&pending.layout.rows));
        self.bytes_in(&blocks)
    }

    pub(in crate::store) fn stop_noting_writes(&self) {
        self.pending.lock().write_watch = None;
    }
}
