//! The layout of a shard file: a header, a checksum for each block, then the blocks.
//!
//! The header's *stamp* is the last group that changed the shard. It is written only
//! once that group's blocks are durable here, so a shard whose stamp matches the
//! chunk's record is current, and any other is never read.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::BLOCK_BYTES;
use super::volume::Name;
use crate::base::id::Id;
use crate::base::ranges::Ranges;
use crate::format::{ChunkId, Group};

pub const HEADER_BYTES: usize = 64;
pub const SUM_BYTES: usize = 4;
/// The checksum of a block whose contents are not known. No block matches it.
pub const LOST_SUM: u32 = 0;
/// 4 GiB, well above the largest chunk on a single data node.
const SHARD_BLOCKS_MAX: u32 = 1 << 20;

const MAGIC: &[u8; 8] = b"mendfsSH";

/// Names one shard and says how its file is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub chunk: ChunkId,
    pub node: u8,
    pub row_blocks: u16,
    pub band_rows: u16,
    pub rows_max: u32,
}

/// Blocks that lie one after the other in the file.
pub struct Extent {
    pub offset: u64,
    /// For each block, its place in the set that was asked for.
    pub slots: Vec<u32>,
}

impl Extent {
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + (self.slots.len() * BLOCK_BYTES) as u64
    }

    /// The bytes that the extent fills in the caller's buffer, if they are in one piece too.
    pub fn in_place(&self) -> Option<Range<usize>> {
        let first = *self.slots.first()? as usize;
        let in_order = self.slots.windows(2).all(|pair| pair[0] + 1 == pair[1]);
        in_order.then(|| first * BLOCK_BYTES..(first + self.slots.len()) * BLOCK_BYTES)
    }
}

/// Computes the checksums of one shard's blocks.
#[derive(Clone, Copy)]
pub struct Summer(u32);

impl Summer {
    pub fn sum(self, index: u32, block: &[u8]) -> u32 {
        (crc32fast::hash(block) ^ self.0 ^ index.wrapping_mul(0x9e37_79b1)).max(LOST_SUM + 1)
    }
}

impl Shard {
    pub fn name(&self) -> Name {
        Name::Shard(self.chunk)
    }

    /// Whether the figures, which may come from a damaged record, are safe to compute with.
    pub fn is_valid(&self) -> bool {
        let blocks = u64::from(self.rows_max) * u64::from(self.row_blocks);
        let band_blocks = u32::from(self.band_rows) * u32::from(self.row_blocks);
        (1..=u64::from(SHARD_BLOCKS_MAX)).contains(&blocks) && (1..=SHARD_BLOCKS_MAX).contains(&band_blocks)
    }

    pub fn blocks_max(&self) -> u32 {
        self.rows_max * u32::from(self.row_blocks)
    }

    pub fn blocks_of(&self, rows: &Ranges) -> Ranges {
        rows.scaled(self.row_blocks.into())
    }

    pub fn sum_offset(index: u32) -> u64 {
        HEADER_BYTES as u64 + u64::from(index) * SUM_BYTES as u64
    }

    fn block_offset(&self, index: u32) -> u64 {
        let (row_blocks, band_rows) = (u32::from(self.row_blocks), u32::from(self.band_rows));
        let (row, block) = (index / row_blocks, index % row_blocks);
        let position = (row / band_rows * row_blocks + block) * band_rows + row % band_rows;
        let start = Self::sum_offset(self.blocks_max()).next_multiple_of(BLOCK_BYTES as u64);
        start + u64::from(position) * BLOCK_BYTES as u64
    }

    /// How long the file must be to hold `rows`.
    pub fn file_bytes(&self, rows: &Ranges) -> u64 {
        let last = (rows.end() * u32::from(self.row_blocks)).checked_sub(1);
        last.map_or(self.block_offset(0), |last| self.block_offset(last) + BLOCK_BYTES as u64)
    }

    /// Where `blocks` lie, in the order of the file.
    pub fn extents(&self, blocks: &Ranges) -> Vec<Extent> {
        let mut places: Vec<(u64, u32)> = blocks.values().map(|index| self.block_offset(index)).zip(0..).collect();
        places.sort_unstable();
        let runs = places.chunk_by(|left, right| left.0 + BLOCK_BYTES as u64 == right.0);
        runs.map(|run| Extent { offset: run[0].0, slots: run.iter().map(|place| place.1).collect() }).collect()
    }

    pub fn header(&self, pool: Id, stamp: Group) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..8].copy_from_slice(MAGIC);
        header[8..24].copy_from_slice(&pool.0);
        header[24..32].copy_from_slice(&self.chunk.to_le_bytes());
        header[32] = self.node;
        header[40..48].copy_from_slice(&stamp.to_le_bytes());
        let sum = crc32fast::hash(&header[..60]);
        header[60..].copy_from_slice(&sum.to_le_bytes());
        header
    }

    /// The stamp in `header`, if that is an intact header of this very shard.
    pub fn stamp_in(&self, pool: Id, header: &[u8; HEADER_BYTES]) -> Option<Group> {
        let stamp = Group::from_le_bytes(*header[40..].first_chunk()?);
        (*header == self.header(pool, stamp)).then_some(stamp)
    }

    pub fn summer(&self, pool: Id) -> Summer {
        Summer(crc32fast::hash(&self.header(pool, 0)[8..33]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BANDED: Shard = Shard { chunk: 7, node: 1, row_blocks: 4, band_rows: 64, rows_max: 256 };

    #[test]
    fn one_block_of_each_row_makes_long_extents() {
        let extents = BANDED.extents(&(0..128).map(|row| row * 4 + 2).collect());
        assert_eq!(extents.iter().map(|extent| extent.slots.len()).collect::<Vec<_>>(), [64, 64]);
        let whole = BANDED.extents(&(0..1024).into());
        assert_eq!(whole.iter().map(Extent::bytes).collect::<Vec<_>>(), vec![8192..8192 + 1024 * 4096; 1]);
    }

    #[test]
    fn a_block_or_header_fits_only_its_own_place() {
        let (pool, block) = (Id([1; 16]), [0; BLOCK_BYTES]);
        let sum = BANDED.summer(pool).sum(5, &block);
        assert_ne!(sum, BANDED.summer(pool).sum(6, &block));
        let header = BANDED.header(pool, 9);
        assert_eq!(BANDED.stamp_in(pool, &header), Some(9));
        for (other, pool) in
            [(Shard { chunk: 8, ..BANDED }, pool), (Shard { node: 2, ..BANDED }, pool), (BANDED, Id([2; 16]))]
        {
            assert_ne!(sum, other.summer(pool).sum(5, &block));
            assert_eq!(other.stamp_in(pool, &header), None);
        }
    }
}
