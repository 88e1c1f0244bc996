//! Reading a chunk's bytes: from memory where they have changed, else from the data
//! nodes, else by decoding.

use std::ops::Range;
use std::sync::Arc;

use super::decode::good_block;
use super::state::{Changes, Pending};
use super::striping::{Striping, blocks_touched};
use super::{Effort, NodeSet, View};
use crate::base::error::{Errno, Error, Result};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;

/// Bytes of a chunk from `offset` on, and where they go in the caller's buffer.
pub struct Part {
    pub offset: u64,
    pub in_buffer: Range<usize>,
}

impl Part {
    /// The part that fills all of `bytes`.
    pub fn filling(offset: u64, bytes: &[u8]) -> Self {
        Self { offset, in_buffer: 0..bytes.len() }
    }

    pub fn in_chunk(&self) -> Range<u64> {
        self.offset..self.offset + self.in_buffer.len() as u64
    }
}

/// The caller's buffer, addressed by the chunk's block numbers.
pub(super) struct Target<'a> {
    parts: &'a [Part],
    bytes: &'a mut [u8],
    striping: Arc<Striping>,
}

impl<'a> Target<'a> {
    pub fn new(parts: &'a [Part], bytes: &'a mut [u8], pending: &Pending) -> Self {
        Self { parts, bytes, striping: pending.striping.clone() }
    }

    /// Takes what has changed in memory of the blocks `wanted`, and returns the rest.
    pub fn take_changes(&mut self, pending: &Pending, wanted: Ranges) -> Ranges {
        let rest = self.take_from(&pending.open, wanted);
        match &pending.closing {
            Some(closing) => self.take_from(closing, rest),
            None => rest,
        }
    }

    /// Returns those of `wanted` that lie in `rows`. The others are holes.
    pub fn keep_rows(&mut self, wanted: &Ranges, rows: &Ranges) -> Ranges {
        let kept = self.striping.blocks_among(wanted, rows);
        self.put_zeros(&wanted.minus(&kept));
        kept
    }

    pub fn put(&mut self, block: u32, contents: &[u8]) {
        let start = u64::from(block) * BLOCK_BYTES as u64;
        for part in self.parts {
            let shared = start.max(part.offset)..part.in_chunk().end.min(start + BLOCK_BYTES as u64);
            if !shared.is_empty() {
                let source = &contents[(shared.start - start) as usize..(shared.end - start) as usize];
                let position = part.in_buffer.start + (shared.start - part.offset) as usize;
                self.bytes[position..][..source.len()].copy_from_slice(source);
            }
        }
    }

    fn put_zeros(&mut self, blocks: &Ranges) {
        for block in blocks.values() {
            self.put(block, &[0; BLOCK_BYTES]);
        }
    }

    /// Takes from one layer of changes what it has of the blocks `wanted`, and returns the rest.
    fn take_from(&mut self, changes: &Changes, wanted: Ranges) -> Ranges {
        if changes.blocks.is_empty() && changes.voided.is_empty() {
            return wanted;
        }
        let changed = || wanted.runs().flat_map(|run| changes.blocks.range(run));
        for (block, contents) in changed() {
            self.put(*block, contents);
        }

        let rest = wanted.minus(&changed().map(|(block, _)| *block).collect());
        let voided = self.striping.blocks_among(&rest, &changes.voided);
        self.put_zeros(&voided);
        rest.minus(&voided)
    }
}

impl View<'_> {
    /// Fills `bytes` from `offset` of the chunk. `ESTALE` means that the chunk was
    /// deleted meanwhile, and that the caller should look again for what replaced it.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.read_parts(&[Part::filling(offset, bytes)], bytes)
    }

    /// Like `read` for each of `parts`, but each disk is asked only once.
    pub fn read_parts(&self, parts: &[Part], bytes: &mut [u8]) -> Result<()> {
        if self.is_gone() {
            return Err(Errno::STALE.into());
        }
        let wanted: Ranges = parts.iter().map(|part| blocks_touched(&part.in_chunk())).collect();
        let pending = self.chunk.pending.lock();
        let mut target = Target::new(parts, bytes, &pending);
        let unchanged = target.take_changes(&pending, wanted);
        drop(pending);
        let on_disks = target.keep_rows(&unchanged, self.rows());
        if on_disks.is_empty() {
            return Ok(());
        }

        let failed = self.read_plainly(on_disks, &mut target);
        if failed.is_empty() { Ok(()) } else { self.read_by_decoding(&failed, &mut target) }
    }

    /// Reads blocks from the nodes that hold them, and returns those that must be decoded.
    fn read_plainly(&self, wanted: Ranges, target: &mut Target) -> Ranges {
        let mut indexes: Vec<Vec<u32>> = vec![Vec::new(); self.chunk.geometry.data];
        let mut nodes = NodeSet::EMPTY;
        for (node, index) in wanted.values().map(|block| target.striping.locate(block)) {
            indexes[node].push(index);
            nodes.insert(node);
        }
        let sets: Vec<Ranges> = indexes.iter().map(|indexes| indexes.iter().copied().collect()).collect();
        if !nodes.minus(self.preferred_nodes()).is_empty() {
            nodes.iter().for_each(|node| self.sample_if_shunned(node, &sets[node]));
            // Decoding reads the other nodes anyway.
            return wanted;
        }
        let asked: Vec<(usize, &Ranges)> = nodes.iter().map(|node| (node, &sets[node])).collect();
        let mut failed = Ranges::default();
        for (node, found) in nodes.iter().zip(self.fetch_promptly(&asked)) {
            for &index in &indexes[node] {
                let block = target.striping.block_at(node, index);
                match good_block(&found.blocks, &indexes[node], index) {
                    Some(contents) => target.put(block, contents),
                    None => failed.insert_one(block),
                }
            }
        }
        failed
    }

    fn read_by_decoding(&self, wanted: &Ranges, target: &mut Target) -> Result<()> {
        let rows = target.striping.rows_of(wanted);
        let nodes: NodeSet = wanted.values().map(|block| target.striping.locate(block).0).collect();
        let decoded = self.decode(&rows, nodes, NodeSet::EMPTY, Effort::Heal);

        let indexes: Vec<u32> = rows.scaled(self.chunk.geometry.row_blocks).values().collect();
        for block in wanted.values() {
            let (node, index) = target.striping.locate(block);
            let Some(contents) = good_block(&decoded.nodes[node], &indexes, index) else {
                let message = format!("chunk {:x} has a row with too few good blocks", self.chunk.id);
                return Err(Error::unavailable(message));
            };
            target.put(block, contents);
        }
        Ok(())
    }
}
