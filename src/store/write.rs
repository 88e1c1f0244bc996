//! Changing chunks. All of it happens in memory, in the open group.
//!
//! Whatever can fail comes first: the space is promised, and the old contents of
//! partly covered blocks are read. After that the change is certain to be committed.
//! Callers make their changes one at a time, and not while a group is being closed.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{Geometry, Layout, Place, nodes_in};
use super::space::Claim;
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::Block;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// New contents for some blocks of a chunk, ready to be applied.
struct Staged {
    first_block: u32,
    blocks: Vec<Block>,
}

impl Store {
    /// The live chunk with this record. If it is in memory already, that is newer than any record.
    pub fn chunk(&self, layout: Layout) -> Result<Arc<Chunk>> {
        let mut live = self.live.lock();
        if let Some(chunk) = live.get(layout.id) {
            return Ok(chunk);
        }
        let geometry = Geometry::of(&layout, self.chunk_bytes)?;
        Ok(live.insert(Chunk::new(layout, geometry)))
    }

    /// A chunk that is all hole, in the pool's present code.
    pub fn create_chunk(&self, claim: Claim) -> Result<Arc<Chunk>> {
        self.check_writable()?;
        let mut open = self.open.lock();
        let (id, spec) = (open.counters.next_chunk, open.config.spec);
        let slots = self.choose_slots(&open.config, id)?;
        // The header and the checksums, and the backing filesystem's own records.
        self.promise(slots.iter().copied(), 3 * BLOCK + self.chunk_bytes / u64::from(spec.data) / 512, claim)?;
        let places = slots.into_iter().map(|slot| Place { slot, stamp: 0 }).collect();
        let chunk = self.chunk(Layout { id, spec, places, rows: Ranges::default(), held: Ranges::default() })?;
        open.counters.next_chunk += 1;
        *open.counters.census.entry(spec).or_default() += 1;
        open.touch(&chunk);
        Ok(chunk)
    }

    pub fn delete_chunk(&self, chunk: &Arc<Chunk>) {
        let mut open = self.open.lock();
        let mut pending = chunk.pending.lock();
        if std::mem::replace(&mut pending.deleted, true) {
            return;
        }
        open.counters.census.retain(|spec, count| {
            *count = count.saturating_sub(u64::from(*spec == pending.layout.spec));
            *count > 0
        });
        open.touch(chunk);
        pending.run = 0..0;
        self.frees_pending.store(true, Relaxed);
    }

    /// Whether the chunk would keep k current nodes through a change. If it would not,
    /// changing it would make its absent shards useless when they come back.
    pub(super) fn can_change(&self, chunk: &Chunk, stored: &Stored) -> bool {
        let geometry = &chunk.geometry;
        let online = self.online_nodes(stored);
        let is_sure = |node: &usize| {
            let since = self.disk_of(stored, *node).map(|disk| disk.behind_since());
            since.is_some_and(|since| since.is_none_or(|since| stored.places[*node].stamp <= since))
        };
        online == geometry.all_nodes()
            || nodes_in(online).filter(is_sure).count() >= geometry.data
            || self.current_nodes(chunk, stored, online).count_ones() as usize >= geometry.data
    }

    fn check_changeable(&self, chunk: &Chunk) -> Result<()> {
        self.check_writable()?;
        match self.can_change(chunk, &chunk.stored.read()) {
            true => Ok(()),
            false => Err(Error::unavailable(format!("too few disks have chunk {:x} up to date", chunk.id))),
        }
    }

    /// Promises the space of those `rows` that have none yet, and returns them.
    fn promise_rows(&self, chunk: &Chunk, rows: Range<u32>, claim: Claim) -> Result<Ranges> {
        let pending = chunk.pending.lock();
        let layout = &pending.layout;
        let new = Ranges::from(rows).minus(&layout.rows).minus(&layout.held);
        if !new.is_empty() {
            let bytes = chunk.geometry.node_bytes(new.count()) as u64;
            self.promise(layout.places.iter().map(|place| place.slot), bytes, claim)?;
        }
        Ok(new)
    }

    fn stage(&self, chunk: &Chunk, offset: u64, bytes: &[u8]) -> Result<Staged> {
        let end = offset + bytes.len() as u64;
        let stage_block = |block: u64| -> Result<Block> {
            let (start, stop) = (offset.max(block * BLOCK), end.min((block + 1) * BLOCK));
            let part = &bytes[(start - offset) as usize..(stop - offset) as usize];
            if part.len() == BLOCK_BYTES {
                return Ok(Block::from(part));
            }
            let mut whole = [0; BLOCK_BYTES];
            self.read(chunk, block * BLOCK, &mut whole)?;
            whole[(start % BLOCK) as usize..][..part.len()].copy_from_slice(part);
            Ok(Block::from(whole))
        };
        let blocks = (offset / BLOCK..end.div_ceil(BLOCK)).map(stage_block).collect::<Result<_>>()?;
        Ok(Staged { first_block: (offset / BLOCK) as u32, blocks })
    }

    fn apply(&self, chunk: &Arc<Chunk>, staged: Staged) {
        let geometry = &chunk.geometry;
        let blocks = staged.first_block..staged.first_block + staged.blocks.len() as u32;
        let rows = blocks.start / geometry.row_data_blocks()..blocks.end.div_ceil(geometry.row_data_blocks());
        self.open.lock().touch(chunk);
        let mut pending = chunk.pending.lock();
        let new_rows = Ranges::from(rows.clone()).minus(&pending.layout.rows);
        pending.layout.rows.add(&new_rows);
        pending.layout.held.subtract(&new_rows);
        pending.open.voided.add(&new_rows);
        pending.note_write(rows.clone());
        let overwritten = Ranges::from(rows).minus(&pending.open.voided).scaled(geometry.row_data_blocks());
        let mut overwrites = 0;
        for (block, contents) in blocks.zip(staged.blocks) {
            let is_new = pending.open.blocks.insert(block, contents).is_none();
            overwrites += usize::from(is_new && overwritten.contains(block));
        }
        let parity_blocks = (geometry.nodes - geometry.data) * geometry.row_blocks.min(2) as usize;
        let cost_bytes =
            geometry.node_bytes(new_rows.count()) * geometry.nodes + overwrites * (1 + parity_blocks) * BLOCK_BYTES;
        self.open_cost_bytes.fetch_add(cost_bytes as u64, Relaxed);
    }

    /// Writes all of `bytes` or, with an error, none.
    pub fn write(&self, chunk: &Arc<Chunk>, offset: u64, bytes: &[u8], claim: Claim) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        assert!(!bytes.is_empty() && range.end <= self.chunk_bytes);
        if claim != Claim::Always {
            self.check_changeable(chunk)?;
        }
        let staged = self.stage(chunk, offset, bytes)?;
        self.promise_rows(chunk, chunk.geometry.rows_touched(&range), claim)?;
        self.apply(chunk, staged);
        let run = &mut chunk.pending.lock().run;
        *run = if run.end == offset { run.start..range.end } else { range };
        Ok(())
    }

    /// Makes `range` read as zeros and gives back its whole rows; or, with an error, changes nothing.
    pub fn clear(&self, chunk: &Arc<Chunk>, mut range: Range<u64>) -> Result<()> {
        self.check_changeable(chunk)?;
        let geometry = &chunk.geometry;
        let row_bytes = geometry.row_data_bytes();
        if range.end >= self.chunk_bytes {
            range.end = u64::from(geometry.rows_max) * row_bytes;
        }
        let rows = geometry.rows_within(&range);
        let head = range.start..range.end.min(u64::from(rows.start) * row_bytes);
        let tail = head.end.max(u64::from(rows.end) * row_bytes)..range.end;
        let is_data = |edge: &Range<u64>| {
            !edge.is_empty() && chunk.pending.lock().layout.rows.contains((edge.start / row_bytes) as u32)
        };
        let edges: Vec<Range<u64>> = [head, tail].into_iter().filter(is_data).collect();
        let stage_zeros = |edge: &Range<u64>| self.stage(chunk, edge.start, &vec![0; (edge.end - edge.start) as usize]);
        for staged in edges.iter().map(stage_zeros).collect::<Result<Vec<_>>>()? {
            self.apply(chunk, staged);
        }
        let mut open = self.open.lock();
        let pending = &mut *chunk.pending.lock();
        let cleared = pending.layout.rows.within(rows.clone()).union(&pending.layout.held.within(rows.clone()));
        if !cleared.is_empty() {
            let blocks = rows.start * geometry.row_data_blocks()..rows.end * geometry.row_data_blocks();
            pending.open.blocks.extract_if(blocks, |_, _| true).for_each(drop);
            for set in [&mut pending.open.voided, &mut pending.open.cleared, &mut pending.occupied] {
                set.add(&cleared);
            }
            for set in [&mut pending.layout.rows, &mut pending.layout.held, &mut pending.open.allocated] {
                set.subtract(&cleared);
            }
            pending.run = 0..0;
            pending.note_write(rows);
            open.touch(chunk);
            self.frees_pending.store(true, Relaxed);
        }
        Ok(())
    }

    /// Takes the space for `range` now, so that writing it later needs none.
    pub fn allocate(&self, chunk: &Arc<Chunk>, range: Range<u64>) -> Result<()> {
        self.check_changeable(chunk)?;
        let new = self.promise_rows(chunk, chunk.geometry.rows_touched(&range), Claim::IfRoom)?;
        if !new.is_empty() {
            self.open.lock().touch(chunk);
            let mut pending = chunk.pending.lock();
            pending.layout.held.add(&new);
            pending.open.allocated.add(&new);
        }
        Ok(())
    }
}
