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
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::layout::{Geometry, Layout, Place};
use crate::base::ranges::Ranges;
use crate::disk::{Block, ChunkId, Lane, Shard};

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

#[derive(Clone)]
pub(super) struct Stored {
    pub places: Vec<Place>,
    pub rows: Ranges,
    /// The chunk was deleted, and its shards may be gone.
    pub gone: bool,
}

pub(super) struct Pending {
    /// As programs see it, but with the stamps of the last closed group.
    pub layout: Layout,
    pub open: Changes,
    pub closing: Option<Arc<Changes>>,
    /// Rows that a committed state or a journal record may refer to. Only the others
    /// may be written straight to their place.
    pub occupied: Ranges,
    /// The bytes written in one unbroken run, and not yet streamed.
    pub run: Range<u64>,
    pub has_files: bool,
    pub deleted: bool,
    /// Some disk's overlay may know more about it than the files do.
    pub in_journal: bool,
    /// While a shard is being rebuilt: the rows that changed on the disks meanwhile.
    pub stored_watch: Option<Ranges>,
    /// While the chunk is being copied: the rows that programs changed meanwhile.
    pub write_watch: Option<Ranges>,
}

pub struct Chunk {
    pub id: ChunkId,
    pub(super) geometry: Geometry,
    pub(super) stored: RwLock<Stored>,
    pub(super) pending: Mutex<Pending>,
    /// Nodes that were found stale, and are tried last. Only a hint.
    pub(super) stale_hint: AtomicU32,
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
            geometry,
            stored: RwLock::new(Stored { places: layout.places.clone(), rows: layout.rows.clone(), gone: false }),
            pending: Mutex::new(Pending {
                open: Changes::default(),
                closing: None,
                occupied: layout.rows.clone(),
                run: 0..0,
                has_files: layout.places.iter().any(|place| place.stamp != 0),
                deleted: false,
                in_journal: false,
                stored_watch: None,
                write_watch: None,
                layout,
            }),
            stale_hint: AtomicU32::new(0),
            writes_under_way: Arc::default(),
        })
    }

    pub fn layout(&self) -> Layout {
        self.pending.lock().layout.clone()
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
        self.allocated_bytes() / self.geometry.data as u64 + 2 * crate::code::BLOCK_BYTES as u64
    }

    /// The byte ranges that are not holes. The last may reach past the chunk's end.
    pub fn data_ranges(&self) -> Vec<Range<u64>> {
        self.byte_ranges(&self.pending.lock().layout.rows)
    }

    pub(super) fn byte_ranges(&self, rows: &Ranges) -> Vec<Range<u64>> {
        let row_bytes = self.geometry.row_data_bytes();
        rows.runs().map(|run| u64::from(run.start) * row_bytes..u64::from(run.end) * row_bytes).collect()
    }

    pub(super) fn shard(&self, node: usize) -> Shard {
        self.geometry.shard(self.id, node)
    }

    pub(super) fn write_under_way(&self) -> WriteUnderWay {
        self.writes_under_way.fetch_add(1, SeqCst);
        WriteUnderWay(self.writes_under_way.clone())
    }

    /// Reads queue behind any writes that they must see.
    pub(super) fn read_lane(&self) -> Lane {
        if self.writes_under_way.load(SeqCst) > 0 { Lane::Write } else { Lane::Read }
    }
}

impl Pending {
    pub fn note_stored_change(&mut self, rows: &Ranges) {
        if let Some(watch) = &mut self.stored_watch {
            watch.add(rows);
        }
    }

    pub fn note_write(&mut self, rows: Range<u32>) {
        if let Some(watch) = &mut self.write_watch {
            watch.insert(rows);
        }
    }
}
