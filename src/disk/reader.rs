//! Reading one shard file: its header, its checksums and its blocks.
//!
//! Damage to a shard is a result, not an error. An error means that the disk as a
//! whole no longer works.

use std::io;
use std::ops::Range;

use super::volume::{Access, Name};
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::format::{Group, Header, LEAF_SUMS, LOST_SUM, Leaf, SECTOR_BYTES, SUM_BYTES, Shard};

/// Checksums this close together are fetched in one call.
const SUM_GAP_BLOCKS: u32 = 256;
/// The first try may meet a checkpoint halfway through a sector.
const TRIES: u32 = 2;

/// Counts the bytes that it reads.
pub(super) struct Reader<'a> {
    disk: &'a Disk,
    shard: &'a Shard,
    pub bytes_read: u64,
}

impl<'a> Reader<'a> {
    pub fn new(disk: &'a Disk, shard: &'a Shard) -> Self {
        Self { disk, shard, bytes_read: 0 }
    }

    /// Fills `buffer`, with zeros past the end of the file or if it cannot be read. Returns whether it could.
    pub fn fill(&mut self, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<bool> {
        match self.disk.read(Name::Shard(self.shard.chunk), offset, buffer, access) {
            Ok(count) => {
                self.bytes_read += count as u64;
                buffer[count..].fill(0);
                Ok(true)
            }
            Err(error) => {
                if self.disk.denial().is_some() {
                    return Err(error);
                }
                // A bad sector or a deleted file is not a bad disk.
                self.disk.probe()?;
                // A longer read is tried again block by block.
                if error.kind() != io::ErrorKind::NotFound && buffer.len() <= BLOCK_BYTES {
                    self.disk.errors.note_unreadable(self.shard.chunk, offset - offset % BLOCK_BYTES as u64);
                }
                buffer.fill(0);
                Ok(false)
            }
        }
    }

    /// Like `fill`, but a bad sector costs only its own block.
    pub fn fill_blocks(&mut self, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<()> {
        let is_read = self.fill(offset, buffer, access)?;
        if !is_read && buffer.len() > BLOCK_BYTES {
            for (block, offset) in buffer.chunks_mut(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
                self.fill(offset, block, Access::Direct)?;
            }
        }
        Ok(())
    }

    /// Where one copy of the table starts.
    pub fn table_offset(&self, copy: u32) -> u64 {
        u64::from(copy * self.shard.table_blocks()) * BLOCK_BYTES as u64
    }

    fn table_bytes(&mut self, copy: u32, range: Range<usize>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; range.len()];
        self.fill(self.table_offset(copy) + range.start as u64, &mut bytes, Access::Random)?;
        Ok(bytes)
    }

    fn header_copy(&mut self, copy: u32) -> io::Result<Option<Header>> {
        for _ in 0..TRIES {
            let mut bytes = [0; SECTOR_BYTES];
            let is_read =
                self.fill(self.table_offset(copy), &mut bytes[..self.shard.header_bytes()], Access::Random)?;
            let header = Header::decode(&bytes, self.shard, self.disk.pool());
            if header.is_some() || !is_read {
                return Ok(header);
            }
        }
        Ok(None)
    }

    /// The first copy of the header whose stamp `is_wanted`, or else the newest that is intact.
    pub fn header(&mut self, is_wanted: impl Fn(Group) -> bool) -> io::Result<Option<Header>> {
        let mut newest: Option<Header> = None;
        for copy in 0..self.shard.table_copies() {
            let Some(header) = self.header_copy(copy)? else { continue };
            if is_wanted(header.stamp) {
                return Ok(Some(header));
            }
            if newest.as_ref().is_none_or(|newest| newest.stamp < header.stamp) {
                newest = Some(header);
            }
        }
        Ok(newest)
    }

    /// The checksums of `indexes`, which ascend, in the version `newest` of the shard.
    pub fn sums(&mut self, header: &Header, newest: Group, indexes: &[u32]) -> io::Result<Vec<u32>> {
        let mut sums = Vec::with_capacity(indexes.len());
        for near in indexes.chunk_by(|left, right| right - left <= SUM_GAP_BLOCKS) {
            let span = near[0]..near[near.len() - 1] + 1;
            if self.shard.is_chained {
                let leaves = self.leaves(header, newest, span.clone())?;
                let leaf_of = |index: u32| leaves[(index / LEAF_SUMS - span.start / LEAF_SUMS) as usize].as_ref();
                let sum_of =
                    |index: u32| leaf_of(index).map_or(LOST_SUM, |leaf| leaf.sums[(index % LEAF_SUMS) as usize]);
                sums.extend(near.iter().map(|index| sum_of(*index)));
            } else {
                let bytes = self.table_bytes(0, self.shard.table_bytes_of(span.clone()))?;
                let words = bytes.as_chunks::<SUM_BYTES>().0;
                sums.extend(near.iter().map(|index| u32::from_le_bytes(words[(index - span.start) as usize])));
            }
        }
        Ok(sums)
    }

    /// The leaves of the blocks `span`, each from a copy that `header` vouches for, if there is one.
    fn leaves(&mut self, header: &Header, newest: Group, span: Range<u32>) -> io::Result<Vec<Option<Leaf>>> {
        let (shard, pool) = (self.shard, self.disk.pool());
        let numbers = span.start / LEAF_SUMS..span.end.div_ceil(LEAF_SUMS);
        let mut leaves: Vec<Option<Leaf>> = vec![None; numbers.len()];
        for attempt in 0..TRIES * shard.table_copies() {
            let bytes = self.table_bytes(attempt % shard.table_copies(), shard.table_bytes_of(span.clone()))?;
            for ((leaf, sector), number) in leaves.iter_mut().zip(bytes.chunks(SECTOR_BYTES)).zip(numbers.clone()) {
                if leaf.is_none() {
                    let found = Leaf::decode(sector, shard, pool, number);
                    *leaf = found.filter(|found| header.vouches_for(found, shard.page_of(number), newest));
                }
            }
            if leaves.iter().all(Option::is_some) {
                break;
            }
        }
        Ok(leaves)
    }

    /// The bytes of `blocks`, in order. One that cannot be read is zeros, and so fails its checksum.
    pub fn contents(&mut self, blocks: &Ranges, access: Access) -> io::Result<Buffer> {
        let mut bytes = Buffer::dirty(blocks.count() as usize * BLOCK_BYTES);
        let runs = self.shard.runs(blocks);
        if runs.len() > 1 && access == Access::Random && self.disk.settings.threads {
            self.disk.prefetch_runs(self.shard, &runs)?;
        }
        let _turn = (runs.len() > 1 && access == Access::Direct).then(|| self.disk.skipping.lock());
        for run in runs {
            if let Some(place) = run.in_place() {
                self.fill_blocks(run.offset, &mut bytes[place], access)?;
                continue;
            }
            let mut scattered = Buffer::dirty(run.places.len() * BLOCK_BYTES);
            self.fill_blocks(run.offset, &mut scattered, access)?;
            for (place, block) in run.places.iter().zip(scattered.chunks(BLOCK_BYTES)) {
                bytes[*place as usize * BLOCK_BYTES..][..BLOCK_BYTES].copy_from_slice(block);
            }
        }
        Ok(bytes)
    }
}
