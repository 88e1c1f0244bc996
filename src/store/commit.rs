//! Committing a closed group, and checkpoints.
//!
//! 1. Fresh rows go to their place and are synced on every disk.
//! 2. Every online disk gets a journal record, and syncs it. The group is now durable.
//! 3. If a disk dropped out in step 2, an empty group follows. Its records prove to
//!    any later recovery that this group was committed without that disk.
//! 4. Readers are switched over. The blocks reach their place at the next checkpoint.
//!
//! A group that cannot be committed stops the pool: the disks keep the last good state.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::Store;
use super::chunk::Chunk;
use super::group::{Closed, ClosedChunk};
use super::history::{COUNTER_BITS, epoch_of};
use super::layout::{Layout, Slot};
use super::root::{ChunkSummary, SlotMask, State, Summary, tolerance};
use super::stream::encode_rows;
use super::update::NodeBlocks;
use crate::base::error::{Error, Result};
use crate::base::frame;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::journal::{Change, NewBlock, Record};
use crate::disk::{Block, ChunkId, Disk, Group, LOST_SUM, Lane, Shard, Ticket, on_each, wait_for_all};

/// Bounds on what the overlays hold, and so on what recovery has to do.
const JOURNALS_BYTES_MAX: u64 = 40 << 20;
const TOUCHED_CHUNKS_MAX: usize = 1024;
const UPDATE_BLOCKS_MAX: u32 = 1024;
/// With fewer rows to update, asking twice costs more than it saves.
const PREFETCH_ROWS_MIN: u32 = 8;

/// The pool as of the last committed group.
pub(super) struct Committed {
    pub position: Group,
    pub state: State,
    /// The chunks changed since the last checkpoint. They stay in memory, which keeps their `occupied` rows.
    pub touched: BTreeMap<ChunkId, Arc<Chunk>>,
}

/// The right to commit. While it is held, what the disks hold changes only by streaming.
pub struct Turn<'a> {
    pub(super) store: &'a Store,
    pub(super) committed: MutexGuard<'a, Committed>,
}

impl ChunkSummary {
    /// The part of one node, given its new blocks.
    pub(super) fn change(&self, shard: Shard, blocks: Vec<NewBlock>) -> Change {
        let previous = self.previous[usize::from(shard.node)];
        Change { shard, previous, punch: self.punch.clone(), allocate: self.allocate.clone(), blocks }
    }
}

impl Summary {
    pub(super) fn removals_on(&self, slot: Slot) -> Vec<ChunkId> {
        self.removals.iter().filter(|(_, slots)| slots >> slot & 1 == 1).map(|(chunk, _)| *chunk).collect()
    }
}

impl Store {
    pub fn turn(&self) -> Turn<'_> {
        Turn { store: self, committed: self.committed.lock() }
    }

    pub(super) fn new_block(&self, shard: &Shard, index: u32, contents: Option<Block>) -> NewBlock {
        match contents {
            Some(bytes) => NewBlock { index, sum: shard.summer(self.pool).sum(index, &bytes), bytes },
            None => NewBlock { index, sum: LOST_SUM, bytes: Block::from([0; BLOCK_BYTES]) },
        }
    }

    fn prefetch(&self, chunks: &[ClosedChunk]) {
        let partial: Vec<Ranges> = chunks.iter().map(|closed| closed.summary.journaled.minus(&closed.whole)).collect();
        if partial.iter().map(Ranges::count).sum::<u32>() < PREFETCH_ROWS_MIN {
            return;
        }
        for (closed, rows) in chunks.iter().zip(&partial) {
            self.prefetch_for_update(&closed.chunk, closed.blocks_in(rows).into_iter().map(|(number, _)| number));
        }
    }

    /// Queues a chunk's fresh rows, and returns the rest of its changes by disk.
    fn prepare(&self, closed: &ClosedChunk, group: Group) -> Vec<(Slot, Change)> {
        let ClosedChunk { chunk, changes, whole, summary } = closed;
        let (geometry, places) = (&chunk.geometry, &summary.layout.places);
        self.create_files(chunk, &mut chunk.pending.lock());
        let step = geometry.rows_for(512 << 10);
        for rows in whole.minus(&summary.journaled).pieces(step) {
            self.write_fresh(chunk, places, rows.clone(), encode_rows(geometry, &changes.blocks, rows));
            self.wait_for_disks();
        }
        let mut blocks = NodeBlocks::new();
        let partial = summary.journaled.minus(whole);
        for rows in summary.journaled.minus(&partial).pieces(step) {
            for (node, bytes) in encode_rows(geometry, &changes.blocks, rows.clone()).iter().enumerate() {
                let indexes = (rows.start * geometry.row_blocks..).map(|index| (node, index));
                blocks.extend(indexes.zip(bytes.chunks(BLOCK_BYTES).map(|block| Some(block.into()))));
            }
        }
        for rows in partial.batches((UPDATE_BLOCKS_MAX / geometry.row_blocks).max(1)) {
            blocks.extend(self.update_blocks(chunk, &chunk.stored.read(), &closed.blocks_in(&rows)));
        }
        let touched = places.iter().enumerate().filter(|(_, place)| place.stamp == group);
        let change = |node: usize| {
            let (shard, own) = (chunk.shard(node), blocks.range((node, 0)..(node + 1, 0)));
            summary
                .change(shard, own.map(|((_, index), block)| self.new_block(&shard, *index, block.clone())).collect())
        };
        touched.map(|(node, place)| (place.slot, change(node))).collect()
    }
}

impl Turn<'_> {
    fn next_group(&self) -> Group {
        let (position, epoch) = (self.committed.position, self.committed.state.history.last_epoch());
        if epoch_of(position) == epoch { position + 1 } else { epoch << COUNTER_BITS | 1 }
    }

    /// Closes the open group. The caller keeps all changes out meanwhile. `save` must
    /// keep the records that it is given; it may write to the root file.
    pub fn close(&mut self, save: impl FnOnce(&[&Layout]) -> Result<()>) -> Result<Closed> {
        self.store.check_writable()?;
        self.store.close_group(self.next_group(), save).map_err(|error| self.store.stop(error))
    }

    /// Makes the group that `close` returned durable.
    pub fn commit(&mut self, closed: Closed) -> Result<()> {
        self.try_commit(closed).map_err(|error| self.store.stop(error))
    }

    fn try_commit(&mut self, closed: Closed) -> Result<()> {
        let store = self.store;
        let Closed { group, chunks, deleted, mut summary, promised } = closed;
        store.prefetch(&chunks);
        let changes: Vec<Vec<(Slot, Change)>> = chunks.iter().map(|chunk| store.prepare(chunk, group)).collect();
        summary.chunks = chunks.iter().map(|chunk| chunk.summary.clone()).collect();
        let has_fresh = summary.chunks.iter().any(|chunk| !chunk.fresh.is_empty() || chunk.previous.contains(&0));
        let disks = store.online_disks();
        let unsynced = disks.iter().map(|(_, disk)| disk).filter(|disk| has_fresh || disk.has_unsynced());
        on_each(unsynced, Lane::Write, Disk::sync_shards);

        let root = self.committed.state.root.clone().advanced(&summary);
        self.committed.state.root = root.ok_or_else(|| Error::failed("the pool's state has become inconsistent"))?;
        let mut participants = self.write_records(&chunks, summary.clone(), changes.iter().flatten())?;
        while participants != store.online_slots() {
            let counters = summary.counters.clone();
            let empty = Summary {
                participants,
                config: None,
                counters,
                root_file: None,
                chunks: Vec::new(),
                removals: Vec::new(),
            };
            participants = self.write_records(&chunks, empty, std::iter::empty())?;
        }

        for (closed, changes) in chunks.iter().zip(&changes) {
            self.install(closed, changes, group);
        }
        deleted.iter().for_each(|chunk| chunk.stored.write().gone = true);
        for (slot, disk) in &disks {
            summary.removals_on(*slot).into_iter().for_each(|chunk| disk.install_removal(chunk));
        }
        if summary.chunks.iter().any(|chunk| !chunk.allocate.is_empty()) {
            // The space stays promised until it is really taken.
            self.checkpoint()?;
        }
        store.ledger.lock().settle(promised);
        Ok(())
    }

    /// Fails unless enough disks are left for the pool as a whole and for each of `chunks`.
    fn check_quorum(&self, chunks: &[ClosedChunk]) -> Result<()> {
        let root = &self.committed.state.root;
        self.store.check_missing(&root.config, tolerance(&root.config, &root.counters))?;
        match chunks.iter().all(|closed| self.store.can_change(&closed.chunk, &closed.chunk.stored.read())) {
            true => Ok(()),
            false => Err(Error::unavailable("too few disks are up to date")),
        }
    }

    /// Writes and syncs the next group's record on every online disk, and returns those that were asked.
    fn write_records<'a>(
        &mut self,
        chunks: &[ClosedChunk],
        mut summary: Summary,
        changes: impl Iterator<Item = &'a (Slot, Change)> + Clone,
    ) -> Result<SlotMask> {
        let disks = self.store.online_disks();
        self.check_quorum(chunks)?;
        summary.participants = disks.iter().fold(0, |slots, (slot, _)| slots | 1 << slot);
        let (group, previous, encoded) = (self.next_group(), self.committed.position, frame::encode(&summary));
        let start = |(slot, disk): &(Slot, Arc<Disk>)| {
            let changes = changes.clone().filter(|(own, _)| own == slot).map(|(_, change)| change.clone()).collect();
            let removals = summary.removals_on(*slot);
            let mut record =
                Record { group, previous, summary: encoded.clone(), changes, removals, ..Record::default() };
            disk.submit(Lane::Write, move |disk| disk.write_record(&mut record))
        };
        let tickets: Vec<Ticket<()>> = disks.iter().map(start).collect();
        wait_for_all(tickets);
        self.committed.position = group;
        Ok(summary.participants)
    }

    fn install(&mut self, closed: &ClosedChunk, changes: &[(Slot, Change)], group: Group) {
        let ClosedChunk { chunk, summary, .. } = closed;
        let mut stored = chunk.stored.write();
        for (slot, change) in changes {
            if let Some(disk) = self.store.disk(*slot) {
                disk.install(group, change);
            }
        }
        let mut pending = chunk.pending.lock();
        stored.places.clone_from(&summary.layout.places);
        stored.rows = summary.layout.rows.union(&pending.open.streamed);
        pending.closing = None;
        let written = summary.fresh.minus(&closed.changes.streamed).union(&summary.journaled);
        pending.note_stored_change(&written.union(&closed.changes.cleared));
        self.committed.touched.insert(chunk.id, chunk.clone());
    }

    /// Whether the journals hold anything, or a heal is waiting for its sync.
    pub fn has_work_for_checkpoint(&self) -> bool {
        let has_work = |disk: &Disk| disk.journal_bytes() > 0 || disk.has_unsynced();
        self.store.online_disks().iter().any(|(_, disk)| has_work(disk))
    }

    pub fn checkpoint_is_due(&self) -> bool {
        let (mut total_bytes, mut half_full) = (0, false);
        for (slot, member) in self.committed.state.root.config.members() {
            let bytes = self.store.disk(slot).map_or(0, |disk| disk.journal_bytes());
            total_bytes += bytes;
            half_full |= bytes > member.journal_bytes / 2;
        }
        half_full || total_bytes > JOURNALS_BYTES_MAX || self.committed.touched.len() > TOUCHED_CHUNKS_MAX
    }

    /// Writes all committed changes in place, frees deleted space and empties the journals.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_as(false)
    }

    pub(super) fn checkpoint_as(&mut self, clean: bool) -> Result<()> {
        self.store.check_writable()?;
        if !self.store.is_dirty() {
            self.store.frees_pending.store(false, Relaxed);
        }
        let (position, state) = (self.committed.position, Arc::new(frame::encode(&self.committed.state)));
        let disks = self.store.online_disks();
        on_each(disks.iter().map(|(_, disk)| disk), Lane::Write, move |disk| {
            disk.checkpoint(position, &state, clean)?;
            disk.restore_reserve()
        });
        for chunk in std::mem::take(&mut self.committed.touched).into_values() {
            let stored = chunk.stored.read();
            let mut pending = chunk.pending.lock();
            pending.occupied = stored.rows.union(&pending.open.cleared);
            pending.in_journal = false;
        }
        self.store.live.lock().prune();
        self.store.settle_if_idle();
        self.store.ledger.lock().expire();
        Ok(())
    }
}
