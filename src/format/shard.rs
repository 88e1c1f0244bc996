//! Where things lie in a shard file: the table of checksums with the header at its start, and then the blocks.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ChunkId;
use crate::base::id::Id;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;

/// The checksum of a block whose contents are not known. No block matches it.
pub const LOST_SUM: u32 = 0;
/// 4 GiB, well above the largest chunk on a single data node.
const SHARD_BLOCKS_MAX: u32 = 1 << 20;

/// Names one shard and says how its file is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub chunk: ChunkId,
    pub node: u8,
    pub row_blocks: u16,
    pub band_rows: u16,
    pub rows_max: u32,
    /// Its header vouches for its checksums, and both are there twice.
    pub is_chained: bool,
}

/// Blocks that lie one after the other in the file.
pub struct Run {
    pub offset: u64,
    /// For each block, its place in the set that was asked for.
    pub places: Vec<u32>,
}

impl Run {
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset + (self.places.len() * BLOCK_BYTES) as u64
    }

    /// The bytes that the run fills in the caller's buffer, if they are in one piece too.
    pub fn in_place(&self) -> Option<Range<usize>> {
        let first = *self.places.first()? as usize;
        let in_order = self.places.windows(2).all(|pair| pair[0] + 1 == pair[1]);
        in_order.then(|| first * BLOCK_BYTES..(first + self.places.len()) * BLOCK_BYTES)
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

    fn block_offset(&self, index: u32) -> u64 {
        let (row_blocks, band_rows) = (u32::from(self.row_blocks), u32::from(self.band_rows));
        let (row, block) = (index / row_blocks, index % row_blocks);
        let position = (row / band_rows * row_blocks + block) * band_rows + row % band_rows;
        u64::from(self.table_copies() * self.table_blocks() + position) * BLOCK_BYTES as u64
    }

    /// How long the file must be to hold `rows`.
    pub fn file_bytes(&self, rows: &Ranges) -> u64 {
        let last = (rows.end() * u32::from(self.row_blocks)).checked_sub(1);
        last.map_or(self.block_offset(0), |last| self.block_offset(last) + BLOCK_BYTES as u64)
    }

    /// Where `blocks` lie, in the order of the file.
    pub fn runs(&self, blocks: &Ranges) -> Vec<Run> {
        let mut places: Vec<(u64, u32)> = blocks.values().map(|index| self.block_offset(index)).zip(0..).collect();
        places.sort_unstable();
        let runs = places.chunk_by(|left, right| left.0 + BLOCK_BYTES as u64 == right.0);
        runs.map(|run| Run { offset: run[0].0, places: run.iter().map(|place| place.1).collect() }).collect()
    }

    /// The pool, the chunk and the node, as the header has them.
    pub(super) fn identity(&self, pool: Id) -> [u8; 25] {
        let mut identity = [0; 25];
        identity[..16].copy_from_slice(&pool.0);
        identity[16..24].copy_from_slice(&self.chunk.to_le_bytes());
        identity[24] = self.node;
        identity
    }

    pub fn summer(&self, pool: Id) -> Summer {
        Summer(crc32fast::hash(&self.identity(pool)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Header;

    const BANDED: Shard = Shard { chunk: 7, node: 1, row_blocks: 4, band_rows: 64, rows_max: 256, is_chained: false };

    #[test]
    fn one_block_of_each_row_makes_long_runs() {
        let runs = BANDED.runs(&(0..128).map(|row| row * 4 + 2).collect());
        assert_eq!(runs.iter().map(|run| run.places.len()).collect::<Vec<_>>(), [64, 64]);
        for (is_chained, start) in [(false, 8192), (true, 16384)] {
            let whole = Shard { is_chained, ..BANDED }.runs(&(0..1024).into());
            assert_eq!(whole.iter().map(Run::bytes).collect::<Vec<_>>(), vec![start..start + 1024 * 4096; 1]);
        }
    }

    #[test]
    fn a_block_or_header_fits_only_its_own_place() {
        for own in [BANDED, Shard { is_chained: true, ..BANDED }] {
            let (pool, block) = (Id([1; 16]), [0; BLOCK_BYTES]);
            let sum = own.summer(pool).sum(5, &block);
            assert_ne!(sum, own.summer(pool).sum(6, &block));
            let header = Header::uniform(9).encode(&own, pool);
            assert_eq!(Header::decode(&header, &own, pool).map(|header| header.stamp), Some(9));
            for (other, pool) in
                [(Shard { chunk: 8, ..own }, pool), (Shard { node: 2, ..own }, pool), (own, Id([2; 16]))]
            {
                assert_ne!(sum, other.summer(pool).sum(5, &block));
                assert!(Header::decode(&header, &other, pool).is_none());
            }
        }
    }
}
