//! The open transaction group, and closing it.
//!
//! Closing does no I/O. It freezes each changed chunk's changes, and gives the
//! group's number as their stamp to the shards that will change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::chunk::{Changes, Chunk};
use super::layout::{Layout, mask_of, nodes_in};
use super::root::{ChunkSummary, Config, Counters, SlotMask, Summary};
use super::space::Promised;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::disk::{Block, ChunkId, Group};

pub(super) struct OpenGroup {
    pub config: Config,
    pub config_changed: bool,
    pub counters: Counters,
    pub root_file: Vec<Arc<Chunk>>,
    pub root_file_changed: bool,
    pub dirty: BTreeMap<ChunkId, Arc<Chunk>>,
    /// Shards that have been replaced by others.
    pub removals: Vec<(ChunkId, SlotMask)>,
}

impl OpenGroup {
    pub fn touch(&mut self, chunk: &Arc<Chunk>) {
        self.dirty.entry(chunk.id).or_insert_with(|| chunk.clone());
    }
}

pub(super) struct ClosedChunk {
    pub chunk: Arc<Chunk>,
    pub changes: Arc<Changes>,
    /// Rows that are encoded from `changes` alone.
    pub whole: Ranges,
    pub summary: ChunkSummary,
}

impl ClosedChunk {
    /// The changed blocks of some rows, with their numbers.
    pub fn blocks_in(&self, rows: &Ranges) -> Vec<(u32, &Block)> {
        let numbers = rows.scaled(self.chunk.geometry.row_data_blocks());
        numbers.runs().flat_map(|run| self.changes.blocks.range(run)).map(|(number, block)| (*number, block)).collect()
    }
}

/// A group that takes no more changes, on its way to the disks.
#[must_use]
pub struct Closed {
    pub(super) group: Group,
    pub(super) chunks: Vec<ClosedChunk>,
    pub(super) deleted: Vec<Arc<Chunk>>,
    /// Complete but for the participants and the chunks.
    pub(super) summary: Summary,
    pub(super) promised: Promised,
}

fn close_chunk(chunk: Arc<Chunk>, group: Group) -> ClosedChunk {
    let geometry = &chunk.geometry;
    let mut pending = chunk.pending.lock();
    let changes = Arc::new(std::mem::take(&mut pending.open));
    let blocks: Ranges = changes.blocks.keys().copied().collect();
    let written = blocks.coarsened(geometry.row_data_blocks());
    let untouched_blocks = written.scaled(geometry.row_data_blocks()).minus(&blocks);
    let partial = untouched_blocks.coarsened(geometry.row_data_blocks()).minus(&changes.voided);
    let whole = written.minus(&partial);
    let fresh = written.minus(&pending.occupied);
    let previous: Vec<Group> = pending.layout.places.iter().map(|place| place.stamp).collect();
    let summary = ChunkSummary {
        layout: pending.layout.clone(),
        journaled: written.minus(&fresh),
        fresh: fresh.union(&changes.streamed),
        punch: changes.cleared.minus(&pending.layout.rows).minus(&pending.layout.held),
        allocate: changes.allocated.minus(&pending.layout.rows),
        previous,
    };
    let everywhere = [&whole, &summary.fresh, &summary.punch, &summary.allocate];
    let touched = if summary.previous.contains(&0) || everywhere.iter().any(|rows| !rows.is_empty()) {
        geometry.all_nodes()
    } else if partial.is_empty() {
        0
    } else {
        mask_of(blocks.values().map(|block| geometry.locate(block).0)) | geometry.parity_nodes()
    };
    nodes_in(touched).for_each(|node| pending.layout.places[node].stamp = group);
    let summary = ChunkSummary { layout: pending.layout.clone(), ..summary };
    pending.occupied.add(&written);
    pending.closing = Some(changes.clone());
    pending.run = pending.run.end..pending.run.end;
    pending.in_journal = true;
    drop(pending);
    ClosedChunk { chunk, changes, whole, summary }
}

impl Store {
    pub fn is_dirty(&self) -> bool {
        let open = self.open.lock();
        !open.dirty.is_empty() || open.config_changed || open.root_file_changed
    }

    /// Closes the open group as `group`. `save` is given the new records of the
    /// chunks outside the root file, and may write them to the root file.
    pub(super) fn close_group(&self, group: Group, save: impl FnOnce(&[&Layout]) -> Result<()>) -> Result<Closed> {
        let (mut chunks, mut deleted) = (Vec::new(), Vec::new());
        let mut close = |chunks: &mut Vec<ClosedChunk>, chunk: Arc<Chunk>| {
            let is_deleted = chunk.pending.lock().deleted;
            if is_deleted { deleted.push(chunk) } else { chunks.push(close_chunk(chunk, group)) }
        };
        let mut ordinary = {
            let open = &mut *self.open.lock();
            let of_root_file = open.root_file.iter().filter_map(|chunk| open.dirty.remove_entry(&chunk.id)).collect();
            std::mem::replace(&mut open.dirty, of_root_file)
        };
        while let Some((_, chunk)) = ordinary.pop_first() {
            close(&mut chunks, chunk);
        }
        save(&chunks.iter().map(|closed| &closed.summary.layout).collect::<Vec<_>>())?;
        let open = &mut *self.open.lock();
        while let Some((_, chunk)) = open.dirty.pop_first() {
            close(&mut chunks, chunk);
        }
        let mut removals = std::mem::take(&mut open.removals);
        for chunk in &deleted {
            let pending = chunk.pending.lock();
            let slots = pending.layout.places.iter().fold(0, |slots, place| slots | 1 << place.slot);
            removals.extend(pending.has_files.then_some((chunk.id, slots)));
        }
        let summary = Summary {
            participants: 0,
            config: std::mem::take(&mut open.config_changed).then(|| open.config.clone()),
            counters: open.counters.clone(),
            root_file: std::mem::take(&mut open.root_file_changed)
                .then(|| open.root_file.iter().map(|chunk| chunk.id).collect()),
            chunks: Vec::new(),
            removals,
        };
        self.open_cost_bytes.store(0, Relaxed);
        self.streamed_bytes.store(0, Relaxed);
        Ok(Closed { group, chunks, deleted, summary, promised: self.ledger.lock().promised() })
    }
}
