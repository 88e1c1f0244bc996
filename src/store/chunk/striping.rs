//! Which row and node each block of a chunk belongs to.
//!
//! The rows form *stripes* of `unit_rows` each, and a stripe holds one stretch of the chunk.
//! In a *narrow* stripe the blocks fill one row after the other. In a *wide* one they fill
//! one node's part of all its rows first, so that a short read costs one seek and not k.
//!
//! A stripe becomes wide when all its rows are first written at once. So the tail of a file,
//! a sparse file and a pack that is synced after every file stay narrow, and waste no parity.

use std::ops::Range;

use super::Geometry;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::format::Layout;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// The blocks that `bytes` of a chunk touch.
pub(super) fn blocks_touched(bytes: &Range<u64>) -> Range<u32> {
    (bytes.start / BLOCK) as u32..bytes.end.div_ceil(BLOCK) as u32
}

/// The blocks that lie wholly within `bytes` of a chunk.
pub(super) fn blocks_within(bytes: &Range<u64>) -> Range<u32> {
    let start = bytes.start.div_ceil(BLOCK) as u32;
    start..start.max((bytes.end / BLOCK) as u32)
}

pub(super) fn bytes_of(blocks: Range<u32>) -> Range<u64> {
    u64::from(blocks.start) * BLOCK..u64::from(blocks.end) * BLOCK
}

/// Cuts a range at multiples of `step` into a head, whole steps, and a tail. Any may be empty.
fn split(range: Range<u32>, step: u32) -> [Range<u32>; 3] {
    let start = range.start.next_multiple_of(step).min(range.end);
    let end = (range.end / step * step).max(start);
    [range.start..start, start..end, end..range.end]
}

#[derive(Clone)]
pub(super) struct Striping {
    data: u32,
    row_blocks: u32,
    unit_rows: u32,
    wide: Ranges,
}

impl Striping {
    pub fn new(geometry: &Geometry, layout: &Layout) -> Self {
        let (row_blocks, unit_rows) = (geometry.row_blocks, geometry.unit_rows);
        Self { data: geometry.data as u32, row_blocks, unit_rows, wide: layout.wide.clone() }
    }

    fn row_data_blocks(&self) -> u32 {
        self.data * self.row_blocks
    }

    fn unit_blocks(&self) -> u32 {
        self.unit_rows * self.row_blocks
    }

    fn stripe_blocks(&self) -> u32 {
        self.data * self.unit_blocks()
    }

    /// How many successive blocks of a stripe lie on one node.
    fn turn_blocks(&self, stripe: u32) -> u32 {
        if self.wide.contains(stripe) { self.unit_blocks() } else { self.row_blocks }
    }

    /// The node that holds a block of the chunk, and the block's index in that node's shard.
    pub fn locate(&self, block: u32) -> (usize, u32) {
        let turn = self.turn_blocks(block / self.stripe_blocks());
        let round = block / (turn * self.data);
        let within = block % (turn * self.data);
        ((within / turn) as usize, round * turn + within % turn)
    }

    /// The inverse of `locate`.
    pub fn block_at(&self, node: usize, index: u32) -> u32 {
        let turn = self.turn_blocks(index / self.unit_blocks());
        (index / turn * self.data + node as u32) * turn + index % turn
    }

    /// The rows that hold any of `blocks`.
    pub fn rows_of(&self, blocks: &Ranges) -> Ranges {
        if self.wide.is_empty() {
            return blocks.coarsened(self.row_data_blocks());
        }
        let mut rows = Ranges::default();
        let parts = blocks.runs().flat_map(|run| split(run, self.stripe_blocks()));
        for part in parts.filter(|part| !part.is_empty()) {
            let is_whole = part.len() as u32 >= self.stripe_blocks();
            if is_whole || !self.wide.contains(part.start / self.stripe_blocks()) {
                rows.insert(part.start / self.row_data_blocks()..part.end.div_ceil(self.row_data_blocks()));
                continue;
            }
            for on_one_node in Ranges::from(part).pieces(self.unit_blocks()) {
                let (_, index) = self.locate(on_one_node.start);
                rows.insert(index / self.row_blocks..(index + on_one_node.len() as u32).div_ceil(self.row_blocks));
            }
        }
        rows
    }

    /// The chunk's blocks that `rows` hold.
    pub fn blocks_of(&self, rows: &Ranges) -> Ranges {
        if self.wide.is_empty() {
            return rows.scaled(self.row_data_blocks());
        }
        let mut blocks = Ranges::default();
        let parts = rows.runs().flat_map(|run| split(run, self.unit_rows));
        for part in parts.filter(|part| !part.is_empty()) {
            let is_whole = part.len() as u32 >= self.unit_rows;
            if is_whole || !self.wide.contains(part.start / self.unit_rows) {
                blocks.insert(part.start * self.row_data_blocks()..part.end * self.row_data_blocks());
                continue;
            }
            for node in 0..self.data as usize {
                let first = self.block_at(node, part.start * self.row_blocks);
                blocks.insert(first..first + part.len() as u32 * self.row_blocks);
            }
        }
        blocks
    }

    /// The stripes that consist of nothing but `rows`.
    pub fn stripes_within(&self, rows: &Ranges) -> Ranges {
        rows.runs()
            .map(|run| run.start.div_ceil(self.unit_rows)..run.end / self.unit_rows)
            .filter(|run| !run.is_empty())
            .collect()
    }

    /// The first blocks from `block` on that lie in `rows`. They may be followed by more.
    pub fn next_among(&self, block: u32, rows: &Ranges) -> Option<Range<u32>> {
        let mut from_row = block / self.stripe_blocks() * self.unit_rows;
        loop {
            let run = rows.first_from(from_row)?;
            let stripe_end = (run.start / self.unit_rows + 1) * self.unit_rows;
            from_row = stripe_end.max(run.end / self.unit_rows * self.unit_rows);
            if let Some(found) = self.blocks_of(&rows.within(run.start..from_row)).first_from(block) {
                return Some(found);
            }
        }
    }

    /// The rows that hold nothing but `blocks`.
    pub fn rows_within(&self, blocks: &Ranges) -> Ranges {
        let touched = self.rows_of(blocks);
        let other_blocks = self.blocks_of(&touched).minus(blocks);
        touched.minus(&self.rows_of(&other_blocks))
    }

    /// Those of `blocks` that lie in `rows`. It takes time in proportion to `blocks`.
    pub fn blocks_among(&self, blocks: &Ranges, rows: &Ranges) -> Ranges {
        let other_rows = self.rows_of(blocks).minus(rows);
        blocks.minus(&self.blocks_of(&other_rows))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_agree_with_locating_each_block() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let (data, row_blocks, unit_rows) = (random.u32(1..5), random.u32(1..4), random.u32(1..5));
            let striping = Striping { data, row_blocks, unit_rows, wide: (0..6).filter(|_| random.bool()).collect() };
            let all = 0..6 * striping.stripe_blocks();
            let row_of = |block: u32| striping.locate(block).1 / row_blocks;
            for block in all.clone() {
                let (node, index) = striping.locate(block);
                assert!(node < data as usize && striping.block_at(node, index) == block);
            }

            let mut some_run = |end: u32| {
                let start = random.u32(..end);
                start..random.u32(start..=end)
            };
            let blocks = Ranges::from(some_run(all.end)).union(&some_run(all.end).into());
            let rows = Ranges::from(some_run(6 * unit_rows)).union(&some_run(6 * unit_rows).into());
            let in_rows: Ranges = all.clone().filter(|block| rows.contains(row_of(*block))).collect();
            assert_eq!(striping.rows_of(&blocks), blocks.values().map(row_of).collect());
            assert_eq!(striping.blocks_of(&rows), in_rows);
            for block in all {
                let next = striping.next_among(block, &rows);
                assert_eq!(next.clone().map(|run| run.start), in_rows.first_from(block).map(|run| run.start));
                assert!(next.into_iter().flatten().all(|found| in_rows.contains(found)));
            }
        }
    }
}
