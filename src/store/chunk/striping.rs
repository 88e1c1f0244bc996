//! Which row and node each block of a chunk belongs to.
//!
//! A chunk's blocks fill one row after the other, and within a row one data node
//! after the other. Rows that were never written are holes on every node.

use std::ops::Range;

use super::Geometry;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;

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

#[derive(Clone)]
pub(super) struct Striping {
    row_blocks: u32,
    row_data_blocks: u32,
}

impl Striping {
    pub fn new(geometry: &Geometry) -> Self {
        Self { row_blocks: geometry.row_blocks, row_data_blocks: geometry.row_data_blocks() }
    }

    /// The node that holds a block of the chunk, and the block's index in that node's shard.
    pub fn locate(&self, block: u32) -> (usize, u32) {
        let row = block / self.row_data_blocks;
        let within = block % self.row_data_blocks;
        ((within / self.row_blocks) as usize, row * self.row_blocks + within % self.row_blocks)
    }

    /// The inverse of `locate`.
    pub fn block_at(&self, node: usize, index: u32) -> u32 {
        index / self.row_blocks * self.row_data_blocks + node as u32 * self.row_blocks + index % self.row_blocks
    }

    /// The rows that hold any of `blocks`.
    pub fn rows_of(&self, blocks: &Ranges) -> Ranges {
        blocks.coarsened(self.row_data_blocks)
    }

    /// The chunk's blocks that `rows` hold.
    pub fn blocks_of(&self, rows: &Ranges) -> Ranges {
        rows.scaled(self.row_data_blocks)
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
