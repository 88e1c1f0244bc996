//! A shard's header and its table of checksums.
//!
//! The header's *stamp* is the last group that changed the shard. It is written only
//! once that group's blocks are durable here, so a shard whose stamp matches the
//! chunk's record is current, and any other is never read.
//!
//! In a chained shard the same goes one level down. The checksums lie in *leaves* of one
//! sector, each with a stamp, and the header gives the stamp that each *page* of leaves
//! must have. So whichever write a disk drops, something no longer matches. Stamps serve
//! here better than checksums of the pages would: a checkpoint that was cut short leaves
//! each leaf old or new, and can be repeated without knowing which.

use std::ops::Range;

use super::{Group, LOST_SUM, Shard};
use crate::base::id::Id;
use crate::code::BLOCK_BYTES;

/// The unit that a disk writes whole or not at all.
pub const SECTOR_BYTES: usize = 512;
pub const SUM_BYTES: usize = 4;
/// The checksums in a leaf.
pub const LEAF_SUMS: u32 = 125;
/// What fits the header's sector.
const PAGES: usize = 56;
const PLAIN_HEADER_BYTES: usize = 64;

const MAGIC: &[u8; 8] = b"mendfsSH";
const STAMP_OFFSET: usize = 40;
const PAGE_STAMPS_OFFSET: usize = 48;

impl Shard {
    pub fn table_copies(&self) -> u32 {
        if self.is_chained { 2 } else { 1 }
    }

    pub fn header_bytes(&self) -> usize {
        if self.is_chained { SECTOR_BYTES } else { PLAIN_HEADER_BYTES }
    }

    /// The bytes of the table that it takes to know the checksums of the blocks `indexes`.
    pub fn table_bytes_of(&self, indexes: Range<u32>) -> Range<usize> {
        let (unit_bytes, unit_sums) = if self.is_chained { (SECTOR_BYTES, LEAF_SUMS) } else { (SUM_BYTES, 1) };
        let offset = |unit: u32| self.header_bytes() + unit as usize * unit_bytes;
        offset(indexes.start / unit_sums)..offset(indexes.end.div_ceil(unit_sums))
    }

    /// The size of one copy of the table, with the header.
    pub fn table_blocks(&self) -> u32 {
        self.table_bytes_of(0..self.blocks_max()).end.div_ceil(BLOCK_BYTES) as u32
    }

    fn leaves_max(&self) -> u32 {
        self.blocks_max().div_ceil(LEAF_SUMS)
    }

    fn page_leaves(&self) -> u32 {
        self.leaves_max().div_ceil(PAGES as u32)
    }

    pub fn page_of(&self, leaf: u32) -> usize {
        (leaf / self.page_leaves()) as usize
    }

    pub fn leaves_of(&self, page: usize) -> Range<u32> {
        let start = page as u32 * self.page_leaves();
        start..(start + self.page_leaves()).min(self.leaves_max())
    }
}

fn stamp_at(bytes: &[u8], offset: usize) -> Option<Group> {
    Some(Group::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

#[derive(Clone)]
pub struct Header {
    pub stamp: Group,
    /// By page; not stored without the chain.
    pub page_stamps: [Group; PAGES],
}

impl Header {
    /// The header of a shard that was written all at once.
    pub fn uniform(stamp: Group) -> Self {
        Self { stamp, page_stamps: [stamp; PAGES] }
    }

    pub fn encode(&self, shard: &Shard, pool: Id) -> Vec<u8> {
        let mut bytes = vec![0; shard.header_bytes()];
        bytes[..8].copy_from_slice(MAGIC);
        bytes[8..33].copy_from_slice(&shard.identity(pool));
        bytes[33] = shard.is_chained.into();
        bytes[STAMP_OFFSET..][..8].copy_from_slice(&self.stamp.to_le_bytes());
        if shard.is_chained {
            for (target, stamp) in bytes[PAGE_STAMPS_OFFSET..].chunks_mut(8).zip(self.page_stamps) {
                target.copy_from_slice(&stamp.to_le_bytes());
            }
        }

        let (body, sum) = bytes.split_at_mut(shard.header_bytes() - SUM_BYTES);
        sum.copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        bytes
    }

    /// `None` unless `bytes` start with an intact header of this very shard.
    pub fn decode(bytes: &[u8], shard: &Shard, pool: Id) -> Option<Self> {
        let mut header = Self::uniform(stamp_at(bytes, STAMP_OFFSET)?);
        if shard.is_chained {
            for (page, stamp) in header.page_stamps.iter_mut().enumerate() {
                *stamp = stamp_at(bytes, PAGE_STAMPS_OFFSET + 8 * page)?;
            }
        }
        bytes.starts_with(&header.encode(shard, pool)).then_some(header)
    }

    /// Whether a leaf of `page` holds for the version `newest` of the shard. One that is ahead of
    /// this header was made from a good one by a checkpoint that is under way or was cut short.
    pub fn vouches_for(&self, leaf: &Leaf, page: usize, newest: Group) -> bool {
        leaf.stamp == self.page_stamps[page] || (self.stamp < leaf.stamp && leaf.stamp <= newest)
    }
}

#[derive(Clone)]
pub struct Leaf {
    pub stamp: Group,
    pub sums: [u32; LEAF_SUMS as usize],
}

impl Leaf {
    const BODY_BYTES: usize = SECTOR_BYTES - SUM_BYTES;

    /// A leaf that knows no block.
    pub fn empty(stamp: Group) -> Self {
        Self { stamp, sums: [LOST_SUM; LEAF_SUMS as usize] }
    }

    pub fn encode(&self, shard: &Shard, pool: Id, number: u32) -> [u8; SECTOR_BYTES] {
        let mut bytes = [0; SECTOR_BYTES];
        bytes[..8].copy_from_slice(&self.stamp.to_le_bytes());
        for (target, sum) in bytes[8..].chunks_mut(SUM_BYTES).zip(self.sums) {
            target.copy_from_slice(&sum.to_le_bytes());
        }
        let (body, sum) = bytes.split_at_mut(Self::BODY_BYTES);
        sum.copy_from_slice(&shard.summer(pool).sum(number, body).to_le_bytes());
        bytes
    }

    /// `None` unless `sector` is intact, and is the leaf `number` of this very shard.
    pub fn decode(sector: &[u8], shard: &Shard, pool: Id, number: u32) -> Option<Self> {
        let (body, sum) = sector.split_at_checked(Self::BODY_BYTES)?;
        if sum != shard.summer(pool).sum(number, body).to_le_bytes() {
            return None;
        }
        let words = body[8..].as_chunks::<SUM_BYTES>().0;
        Some(Self { stamp: stamp_at(body, 0)?, sums: std::array::from_fn(|index| u32::from_le_bytes(words[index])) })
    }
}
