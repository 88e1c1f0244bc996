//! A chunk's part in a commit: freezing its changes, turning them into each disk's
//! blocks, and switching readers over once they are durable.

use std::sync::Arc;

use super::state::Changes;
use super::stream::{STEP_BYTES, encode_rows};
use super::striping::Striping;
use super::update::{Address, NodeBlocks};
use super::{Chunk, Chunks, NodeSet};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::format::{Block, Change, ChunkSummary, Group, NewBlock, Slot};

/// How many blocks' parity is worked out at a time.
const UPDATE_BLOCKS_MAX: u32 = 1024;

/// What a closed group did to one chunk.
pub struct ClosedChunk {
    pub chunk: Arc<Chunk>,
    pub summary: ChunkSummary,
    group: Group,
    changes: Arc<Changes>,
    striping: Arc<Striping>,
    /// Rows that are encoded from `changes` alone.
    whole: Ranges,
}

impl ClosedChunk {
    /// Freezes the chunk's changes, and gives `group` as their stamp to the shards that will change. It does no I/O.
    pub fn new(chunk: Arc<Chunk>, group: Group) -> Self {
        let mut pending = chunk.pending.lock();
        let changes = Arc::new(std::mem::take(&mut pending.open));

        let blocks: Ranges = changes.blocks.keys().copied().collect();
        let written = pending.striping.rows_of(&blocks);
        let fresh = written.minus(&pending.occupied);
        pending.widen(&chunk.geometry, &fresh);
        let striping = pending.striping.clone();

        let partial = written.minus(&striping.rows_within(&blocks)).minus(&changes.voided);
        let whole = written.minus(&partial);
        let mut summary = ChunkSummary {
            layout: pending.layout.clone(),
            previous: pending.layout.places.iter().map(|place| place.stamp).collect(),
            journaled: written.minus(&fresh),
            fresh: fresh.union(&changes.streamed),
            punch: changes.cleared.minus(&pending.layout.rows).minus(&pending.layout.held),
            allocate: changes.allocated.minus(&pending.layout.rows),
        };

        let on_all_nodes = [&whole, &summary.fresh, &summary.punch, &summary.allocate];
        let changed_nodes = if summary.is_new() || on_all_nodes.iter().any(|rows| !rows.is_empty()) {
            chunk.geometry.all_nodes()
        } else if partial.is_empty() {
            NodeSet::EMPTY
        } else {
            let data_nodes: NodeSet = blocks.values().map(|block| striping.locate(block).0).collect();
            data_nodes.union(chunk.geometry.parity_nodes())
        };
        for node in changed_nodes.iter() {
            pending.layout.places[node].stamp = group;
        }
        for node in std::mem::take(&mut pending.moved).iter() {
            pending.layout.places[node].placed = group;
        }
        summary.layout.places.clone_from(&pending.layout.places);

        pending.occupied.add(&written);
        pending.closing = Some(changes.clone());
        pending.run = pending.run.end..pending.run.end;
        pending.in_journal = true;
        drop(pending);
        Self { chunk, summary, group, changes, striping, whole }
    }

    /// The rows of which only a part changed, so that their old parity must be read.
    pub fn partial_rows(&self) -> Ranges {
        self.summary.journaled.minus(&self.whole)
    }

    /// The changed data blocks of some rows.
    fn blocks_in(&self, rows: &Ranges) -> Vec<(Address, &Block)> {
        let numbers = self.striping.blocks_of(rows);
        let changed = numbers.runs().flat_map(|run| self.changes.blocks.range(run));
        changed.map(|(number, block)| (self.striping.locate(*number), block)).collect()
    }
}

impl Chunks {
    /// Has the disks start on what `journal_changes` will read.
    pub fn prefetch(&self, closed: &ClosedChunk) {
        self.view(&closed.chunk).prefetch_for_update(&closed.blocks_in(&closed.partial_rows()));
    }

    /// Queues the writing of those fresh rows that have not been streamed.
    pub fn write_fresh_rows(&self, closed: &ClosedChunk) {
        let ClosedChunk { chunk, summary, changes, striping, whole, .. } = closed;
        self.create_files(chunk, &mut chunk.pending.lock());
        for rows in whole.minus(&summary.journaled).batches(chunk.geometry.rows_for(STEP_BYTES)) {
            let nodes = encode_rows(&chunk.geometry, striping, &changes.blocks, &rows);
            self.write_fresh(chunk, &summary.layout.places, &rows, nodes);
            self.write_behind.wait_for_room();
        }
    }

    /// The new contents of all nodes' blocks that go through the journals.
    fn journaled_blocks(&self, closed: &ClosedChunk) -> NodeBlocks {
        let ClosedChunk { chunk, summary, changes, striping, whole, .. } = closed;
        let geometry = &chunk.geometry;
        let mut blocks = NodeBlocks::new();

        for rows in summary.journaled.intersection(whole).batches(geometry.rows_for(STEP_BYTES)) {
            let indexes = rows.scaled(geometry.row_blocks);
            for (node, bytes) in encode_rows(geometry, striping, &changes.blocks, &rows).iter().enumerate() {
                for (index, block) in indexes.values().zip(bytes.chunks(BLOCK_BYTES)) {
                    blocks.insert((node, index), Some(block.into()));
                }
            }
        }

        for rows in closed.partial_rows().batches((UPDATE_BLOCKS_MAX / geometry.row_blocks).max(1)) {
            blocks.extend(self.view(chunk).update_blocks(&closed.blocks_in(&rows)));
        }
        blocks
    }

    /// What each disk's journal record must say of the chunk.
    pub fn journal_changes(&self, closed: &ClosedChunk) -> Vec<(Slot, Change)> {
        let blocks = self.journaled_blocks(closed);
        let places = closed.summary.layout.places.iter().enumerate();

        let mut changes = Vec::new();
        for (node, place) in places.filter(|(_, place)| place.stamp == closed.group) {
            let shard = closed.chunk.shard(node);
            let summer = shard.summer(self.roster.pool());
            let own = blocks.range((node, 0)..(node + 1, 0));
            let own = own.map(|((_, index), block)| NewBlock::new(summer, *index, block.clone()));
            changes.push((place.slot, Change::new(shard, &closed.summary, own.collect())));
        }
        changes
    }

    /// Lets readers see the chunk's committed `changes` on the disks rather than in its own memory.
    pub fn install(&self, closed: &ClosedChunk, changes: &[(Slot, Change)]) {
        let ClosedChunk { chunk, summary, .. } = closed;
        let mut stored = chunk.stored.write();
        for (slot, change) in changes {
            if let Some(disk) = self.roster.disk(*slot) {
                disk.install(closed.group, change);
            }
        }

        let mut pending = chunk.pending.lock();
        stored.places.clone_from(&summary.layout.places);
        stored.rows = summary.layout.rows.union(&pending.open.streamed);
        pending.closing = None;

        let written = summary.fresh.minus(&closed.changes.streamed).union(&summary.journaled);
        pending.note_stored_change(&written.union(&closed.changes.cleared));
    }
}
