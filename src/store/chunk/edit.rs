//! Changing a chunk. All of it happens in memory, in two steps.
//!
//! Preparing an edit does whatever can fail: the space is promised, and the old contents
//! of partly covered blocks are read. Applying it cannot fail, and after that it is certain
//! to be committed. Callers make their changes one at a time, and not while a group is being closed.

use std::ops::Range;
use std::sync::Arc;

use super::state::Pending;
use super::striping::{blocks_touched, blocks_within, bytes_of};
use super::{Chunk, Chunks, OldBytes};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::store::space::Claim;

/// A change to one chunk that is ready to be applied. Dropping it changes nothing.
#[must_use]
pub struct Edit {
    chunk: Arc<Chunk>,
    /// New contents, by the chunk's block numbers.
    blocks: Vec<(u32, Block)>,
    /// Rows that become holes.
    cleared: Ranges,
    /// Rows that get space without contents.
    held: Ranges,
    /// Rows that had no space before.
    gained: Ranges,
    /// The bytes of a write, which may go on from the one before.
    written: Option<Range<u64>>,
}

impl Edit {
    fn new(chunk: &Arc<Chunk>) -> Self {
        let (cleared, held, gained) = Default::default();
        Self { chunk: chunk.clone(), blocks: Vec::new(), cleared, held, gained, written: None }
    }

    /// Puts whole blocks from `offset` on, into space that `promise_append` has set aside.
    pub fn append(chunk: &Arc<Chunk>, offset: u64, blocks: Vec<Block>) -> Self {
        let written = offset..offset + (blocks.len() * BLOCK_BYTES) as u64;
        assert!(offset.is_multiple_of(BLOCK_BYTES as u64) && written.end <= chunk.capacity_bytes());
        Self { blocks: blocks_touched(&written).zip(blocks).collect(), written: Some(written), ..Self::new(chunk) }
    }

    pub fn chunk(&self) -> &Arc<Chunk> {
        &self.chunk
    }

    /// How much it adds to the chunk's allocated bytes, if the `earlier` edits are applied first.
    pub fn gained_bytes(&self, earlier: &[Self]) -> u64 {
        let of_same_chunk = earlier.iter().filter(|edit| edit.chunk.id == self.chunk.id);
        let gained = of_same_chunk.fold(self.gained.clone(), |gained, edit| gained.minus(&edit.gained));
        u64::from(gained.count()) * self.chunk.row_data_bytes()
    }

    /// How much it takes from the chunk's allocated bytes.
    pub fn freed_bytes(&self) -> u64 {
        u64::from(self.cleared.count()) * self.chunk.row_data_bytes()
    }

    pub(in crate::store) fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.cleared.is_empty() && self.held.is_empty()
    }

    pub(in crate::store) fn frees_space(&self) -> bool {
        !self.cleared.is_empty()
    }

    /// Returns about how many bytes the disks will have to write for it.
    pub(in crate::store) fn apply(self) -> u64 {
        let pending = &mut *self.chunk.pending.lock();
        let cost_bytes = put_blocks(&self.chunk, pending, self.blocks);
        if !self.cleared.is_empty() {
            clear_rows(pending, &self.cleared);
        }
        pending.layout.held.add(&self.held);
        pending.open.allocated.add(&self.held);

        if let Some(written) = self.written {
            let goes_on = pending.run.end == written.start;
            pending.run = if goes_on { pending.run.start..written.end } else { written };
        }
        cost_bytes
    }
}

fn put_blocks(chunk: &Chunk, pending: &mut Pending, blocks: Vec<(u32, Block)>) -> u64 {
    let numbers: Ranges = blocks.iter().map(|(number, _)| *number).collect();
    let new_rows = pending.striping.rows_of(&numbers).minus(&pending.layout.rows);
    pending.layout.rows.add(&new_rows);
    pending.layout.held.subtract(&new_rows);
    pending.open.voided.add(&new_rows);
    pending.note_write(&numbers);
    pending.write_count += u64::from(!blocks.is_empty());

    let without_past = pending.striping.blocks_among(&numbers, &pending.open.voided);
    let mut overwrites = 0;
    for (number, contents) in blocks {
        let earlier = pending.open.blocks.insert(number, contents);
        if earlier.is_none() && !without_past.contains(number) {
            overwrites += 1;
        }
    }

    let geometry = &chunk.geometry;
    let parity_blocks = (geometry.nodes - geometry.data) * geometry.row_blocks.min(2) as usize;
    let new_bytes = geometry.node_bytes(new_rows.count()) * geometry.nodes;
    (new_bytes + overwrites * (1 + parity_blocks) * BLOCK_BYTES) as u64
}

fn clear_rows(pending: &mut Pending, rows: &Ranges) {
    let blocks = pending.striping.blocks_of(rows);
    pending.open.forget_blocks(&blocks);
    pending.note_write(&blocks);
    pending.run = 0..0;

    pending.open.voided.add(rows);
    pending.open.cleared.add(rows);
    pending.open.allocated.subtract(rows);
    pending.occupied.add(rows);
    pending.layout.rows.subtract(rows);
    pending.layout.held.subtract(rows);
}

/// A range that reaches the chunk's end takes in what its last row has beyond that.
fn to_last_row(chunk: &Chunk, range: Range<u64>) -> Range<u64> {
    let rows_end = u64::from(chunk.geometry.rows_max) * chunk.row_data_bytes();
    if range.end >= chunk.capacity_bytes() { range.start..rows_end } else { range }
}

impl Chunks {
    fn check_changeable(&self, chunk: &Chunk) -> Result<()> {
        self.roster.check_writable()?;
        match self.is_all_present(chunk) || self.view(chunk).can_change() {
            true => Ok(()),
            false => Err(Error::unavailable(format!("too few disks have chunk {:x} up to date", chunk.id))),
        }
    }

    /// Promises the space of those rows of `bytes` that have none yet, and returns them.
    fn promise_rows(&self, chunk: &Chunk, bytes: &Range<u64>, overwrites: bool, claim: Claim) -> Result<Ranges> {
        let pending = chunk.pending.lock();
        let rows = pending.striping.rows_of(&blocks_touched(bytes).into());
        let unwritten = rows.minus(&pending.layout.rows);
        let new = unwritten.minus(&pending.layout.held);
        let overwritten = if overwrites { rows.count() - unwritten.count() } else { 0 };
        let [new_bytes, overwritten_bytes] = [new.count(), overwritten].map(|rows| chunk.geometry.space_bytes(rows));
        self.space.promise_write(pending.layout.slots(), new_bytes, overwritten_bytes, claim)?;
        Ok(new)
    }

    /// The new contents of the blocks that `bytes` touch when they are put at `offset`.
    fn blocks_after_write(
        &self,
        chunk: &Arc<Chunk>,
        offset: u64,
        bytes: &[u8],
        old: &OldBytes,
    ) -> Result<Vec<(u32, Block)>> {
        let range = offset..offset + bytes.len() as u64;
        let mut blocks = Vec::new();
        for number in blocks_touched(&range) {
            let whole = bytes_of(number..number + 1);
            let covered = range.start.max(whole.start)..range.end.min(whole.end);
            let new = &bytes[(covered.start - offset) as usize..(covered.end - offset) as usize];
            if covered == whole {
                blocks.push((number, Block::from(new)));
                continue;
            }

            let mut merged = [0; BLOCK_BYTES];
            self.read_old(old, chunk, whole.start, &mut merged)?;
            merged[(covered.start - whole.start) as usize..][..new.len()].copy_from_slice(new);
            blocks.push((number, Block::from(merged)));
        }
        Ok(blocks)
    }

    /// A block whose node is absent is stored only in the parity, and that is worked out from the
    /// block's old contents unless its whole row is new. So those must be known before the write is accepted.
    fn check_storable(&self, chunk: &Arc<Chunk>, range: &Range<u64>, old: &OldBytes) -> Result<()> {
        if self.is_all_present(chunk) {
            return Ok(());
        }
        let absent = self.view(chunk).absent_nodes();
        if absent.is_empty() {
            return Ok(());
        }

        let striping = chunk.pending.lock().striping.clone();
        let blocks = Ranges::from(blocks_touched(range));
        let in_partial_rows = blocks.minus(&striping.blocks_of(&striping.rows_within(&blocks)));
        let at_risk: Ranges =
            in_partial_rows.values().filter(|block| absent.contains(striping.locate(*block).0)).collect();
        for bytes in at_risk.runs().map(bytes_of) {
            self.read_old(old, chunk, bytes.start, &mut Buffer::dirty((bytes.end - bytes.start) as usize))?;
        }
        Ok(())
    }

    /// Whether the row in which an append at `offset` would start can be read, and so can get the right parity.
    pub fn can_extend_row(&self, chunk: &Arc<Chunk>, offset: u64, old: &OldBytes) -> bool {
        let row_bytes = chunk.row_data_bytes();
        let start = offset - offset % row_bytes;
        start == offset || self.read_old(old, chunk, start, &mut Buffer::dirty(row_bytes as usize)).is_ok()
    }

    pub fn prepare_write(
        &self,
        chunk: &Arc<Chunk>,
        offset: u64,
        bytes: &[u8],
        claim: Claim,
        old: &OldBytes,
    ) -> Result<Edit> {
        let range = offset..offset + bytes.len() as u64;
        assert!(!bytes.is_empty() && range.end <= chunk.geometry.capacity_bytes);
        if claim != Claim::Always {
            self.check_changeable(chunk)?;
            self.check_storable(chunk, &range, old)?;
        }

        let blocks = self.blocks_after_write(chunk, offset, bytes, old)?;
        let gained = self.promise_rows(chunk, &range, true, claim)?;
        Ok(Edit { blocks, gained, written: Some(range), ..Edit::new(chunk) })
    }

    /// Makes `range` read as zeros, and gives back its whole rows.
    pub fn prepare_clear(&self, chunk: &Arc<Chunk>, range: Range<u64>, old: &OldBytes) -> Result<Edit> {
        self.check_changeable(chunk)?;
        let range = to_last_row(chunk, range);

        let pending = chunk.pending.lock();
        let (striping, layout) = (&pending.striping, &pending.layout);
        let whole_rows = striping.rows_within(&blocks_within(&range).into());
        let cleared = whole_rows.intersection(&layout.rows).union(&whole_rows.intersection(&layout.held));
        let edges = Ranges::from(blocks_touched(&range)).minus(&striping.blocks_of(&whole_rows));
        let edges_with_data = striping.blocks_among(&edges, &layout.rows);
        drop(pending);

        let mut blocks = Vec::new();
        for edge in edges_with_data.runs().map(bytes_of) {
            let edge = edge.start.max(range.start)..edge.end.min(range.end);
            let zeros = vec![0; (edge.end - edge.start) as usize];
            blocks.extend(self.blocks_after_write(chunk, edge.start, &zeros, old)?);
        }
        Ok(Edit { blocks, cleared, ..Edit::new(chunk) })
    }

    /// Takes the space for `range` now, so that writing it later needs none.
    pub fn prepare_allocate(&self, chunk: &Arc<Chunk>, range: Range<u64>) -> Result<Edit> {
        self.check_changeable(chunk)?;
        let held = self.promise_rows(chunk, &range, false, Claim::IfRoom)?;
        Ok(Edit { gained: held.clone(), held, ..Edit::new(chunk) })
    }

    /// Gives back the rows that hold nothing but `dead`, bytes that nobody will read again.
    /// No parity changes. A chunk that cannot be changed now keeps them.
    pub fn prepare_discard(&self, chunk: &Arc<Chunk>, dead: Range<u64>) -> Edit {
        let pending = chunk.pending.lock();
        let whole_rows = pending.striping.rows_within(&blocks_within(&to_last_row(chunk, dead)).into());
        let cleared = whole_rows.intersection(&pending.layout.rows);
        drop(pending);

        if cleared.is_empty() || self.check_changeable(chunk).is_err() {
            return Edit::new(chunk);
        }
        Edit { cleared, ..Edit::new(chunk) }
    }

    /// Sets aside the space for `more` bytes that will be appended after `promised`, whose space has been.
    pub fn promise_append(&self, chunk: &Chunk, promised: Range<u64>, more: u64, claim: Claim) -> Result<()> {
        self.check_changeable(chunk)?;
        let pending = chunk.pending.lock();
        let rows_of = |bytes: Range<u64>| pending.striping.rows_of(&blocks_touched(&bytes).into());
        let new = rows_of(promised.end..promised.end + more).minus(&rows_of(promised)).minus(&pending.layout.rows);
        self.space.promise(pending.layout.slots(), chunk.geometry.space_bytes(new.count()), claim)
    }
}
