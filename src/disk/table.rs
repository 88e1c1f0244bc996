//! Changing a shard's header and checksums.
//!
//! The table is read and written in whole blocks, and to both copies. So a write needs
//! no read by the backing filesystem, which a bad sector would fail, and it mends
//! whatever else was wrong in that block of either copy.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::reader::Reader;
use super::volume::Access;
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::format::{Group, Header, LEAF_SUMS, Leaf, SECTOR_BYTES, Shard};

/// Checksums by the index of their block.
pub(super) type Sums = BTreeMap<u32, u32>;

/// Some blocks of one shard's table, in memory.
pub(super) struct Table<'a> {
    disk: &'a Disk,
    shard: &'a Shard,
    /// By their number in the table.
    blocks: BTreeMap<u32, Vec<u8>>,
    /// Those of which the two copies differ.
    unequal: Ranges,
}

fn blocks_holding(bytes: Range<usize>) -> Range<u32> {
    (bytes.start / BLOCK_BYTES) as u32..bytes.end.div_ceil(BLOCK_BYTES) as u32
}

impl<'a> Table<'a> {
    /// The table of a file that has none yet.
    pub fn blank(disk: &'a Disk, shard: &'a Shard) -> Self {
        Self { disk, shard, blocks: BTreeMap::new(), unequal: Ranges::default() }
    }

    fn load(disk: &'a Disk, shard: &'a Shard, numbers: &Ranges, access: Access) -> io::Result<Self> {
        let mut table = Self::blank(disk, shard);
        let mut reader = Reader::new(disk, shard);
        for run in numbers.runs() {
            let mut copies = Vec::new();
            for copy in 0..shard.table_copies() {
                let mut bytes = Buffer::dirty(run.len() * BLOCK_BYTES);
                let offset = reader.table_offset(copy) + u64::from(run.start) * BLOCK_BYTES as u64;
                reader.fill_blocks(offset, &mut bytes, access)?;
                copies.push(bytes);
            }

            for (position, number) in run.enumerate() {
                let versions: Vec<&[u8]> =
                    copies.iter().map(|copy| &copy[position * BLOCK_BYTES..][..BLOCK_BYTES]).collect();
                let best = if shard.is_chained { table.best_of(number, &versions) } else { versions[0].to_vec() };
                if versions.iter().any(|version| **version != best) {
                    table.unequal.insert_one(number);
                }
                table.blocks.insert(number, best);
            }
        }
        Ok(table)
    }

    /// One block of a chained table, with each sector from the newest of the `versions` that has it intact.
    fn best_of(&self, number: u32, versions: &[&[u8]]) -> Vec<u8> {
        let pool = self.disk.pool();
        let first_sector = number * (BLOCK_BYTES / SECTOR_BYTES) as u32;
        let mut best = vec![0; BLOCK_BYTES];
        for (position, target) in best.chunks_mut(SECTOR_BYTES).enumerate() {
            let stamp_of = |sector: &[u8]| match (first_sector + position as u32).checked_sub(1) {
                None => Header::decode(sector, self.shard, pool).map(|header| header.stamp),
                Some(leaf) => Leaf::decode(sector, self.shard, pool, leaf).map(|leaf| leaf.stamp),
            };
            let sectors = versions.iter().map(|version| &version[position * SECTOR_BYTES..][..SECTOR_BYTES]);
            let intact = sectors.filter_map(|sector| Some((stamp_of(sector)?, sector)));
            if let Some((_, sector)) = intact.max_by_key(|(stamp, _)| *stamp) {
                target.copy_from_slice(sector);
            }
        }
        best
    }

    /// The block with the header.
    pub fn load_start(disk: &'a Disk, shard: &'a Shard) -> io::Result<Self> {
        Self::load(disk, shard, &Ranges::from(0..1), Access::Random)
    }

    /// All that `put_sums` needs for the same `sums`.
    pub fn load_for(disk: &'a Disk, shard: &'a Shard, sums: &Sums) -> io::Result<Self> {
        let indexes = if shard.is_chained {
            let pages = pages_of(shard, sums);
            pages.values().map(|page| shard.leaves_of(page as usize)).collect::<Ranges>().scaled(LEAF_SUMS)
        } else {
            sums.keys().copied().collect()
        };
        let numbers = indexes.runs().map(|run| blocks_holding(shard.table_bytes_of(run))).collect();
        Self::load(disk, shard, &numbers, Access::Random)
    }

    /// `bytes` lie within one block.
    fn bytes_mut(&mut self, bytes: Range<usize>) -> &mut [u8] {
        let block = self.blocks.entry((bytes.start / BLOCK_BYTES) as u32).or_insert_with(|| vec![0; BLOCK_BYTES]);
        &mut block[bytes.start % BLOCK_BYTES..][..bytes.len()]
    }

    pub fn put_header(&mut self, header: &Header) {
        let bytes = header.encode(self.shard, self.disk.pool());
        self.bytes_mut(0..bytes.len()).copy_from_slice(&bytes);
    }

    /// Enters `sums`, and keeps the other checksums that `header` vouches for in the version `newest`.
    /// With `restamp` the pages get that version as their stamp. Returns the header that then vouches for them.
    pub fn put_sums(&mut self, sums: &Sums, header: &Header, newest: Group, restamp: bool) -> Header {
        let (shard, pool) = (self.shard, self.disk.pool());
        let mut new_header = Header { stamp: newest, ..header.clone() };
        if !shard.is_chained {
            for (&index, sum) in sums {
                self.bytes_mut(shard.table_bytes_of(index..index + 1)).copy_from_slice(&sum.to_le_bytes());
            }
            return new_header;
        }

        for page in pages_of(shard, sums).values().map(|page| page as usize) {
            if restamp {
                new_header.page_stamps[page] = newest;
            }
            for number in shard.leaves_of(page) {
                let indexes = number * LEAF_SUMS..(number + 1) * LEAF_SUMS;
                let sector = self.bytes_mut(shard.table_bytes_of(indexes.clone()));
                let old = Leaf::decode(sector, shard, pool, number).filter(|old| header.vouches_for(old, page, newest));
                if old.is_none() && sums.range(indexes.clone()).next().is_none() {
                    continue;
                }

                let mut leaf = old.unwrap_or(Leaf::empty(header.page_stamps[page]));
                for (index, sum) in sums.range(indexes) {
                    leaf.sums[(index % LEAF_SUMS) as usize] = *sum;
                }
                if restamp {
                    leaf.stamp = newest;
                }
                sector.copy_from_slice(&leaf.encode(shard, pool, number));
            }
        }
        new_header
    }

    /// Writes the blocks to every copy, but for those that never held anything.
    pub fn store(&self) -> io::Result<()> {
        let is_used = |number: u32, block: &[u8]| self.unequal.contains(number) || block.iter().any(|byte| *byte != 0);
        let used = self.blocks.iter().filter(|(number, block)| !self.shard.is_chained || is_used(**number, block));
        self.store_blocks(&used.map(|(number, _)| *number).collect())
    }

    fn store_blocks(&self, numbers: &Ranges) -> io::Result<()> {
        for copy in 0..self.shard.table_copies() {
            let start = Reader::new(self.disk, self.shard).table_offset(copy);
            for run in numbers.runs() {
                let blocks: Vec<&[u8]> = self.blocks.range(run.clone()).map(|(_, block)| &block[..]).collect();
                let offset = start + u64::from(run.start) * BLOCK_BYTES as u64;
                self.disk.write_shard(self.shard, offset, blocks.concat().into(), Access::Random)?;
            }
        }
        Ok(())
    }

    /// Reads from the media what the table has of `rows`, and makes its copies equal. Returns how many blocks differed.
    pub fn mend(disk: &'a Disk, shard: &'a Shard, rows: &Ranges) -> io::Result<u32> {
        let used_bytes = shard.table_bytes_of(0..shard.blocks_of(rows).end()).end;
        let table = Self::load(disk, shard, &blocks_holding(0..used_bytes).into(), Access::Direct)?;
        let is_own_file = table.blocks.get(&0).is_some_and(|start| Header::decode(start, shard, disk.pool()).is_some());
        if !is_own_file {
            return Ok(0);
        }
        table.store_blocks(&table.unequal)?;
        Ok(table.unequal.count())
    }
}

fn pages_of(shard: &Shard, sums: &Sums) -> Ranges {
    let leaves = sums.keys().copied().collect::<Ranges>().coarsened(LEAF_SUMS);
    leaves.values().map(|leaf| shard.page_of(leaf) as u32).collect()
}
