//! Reading and writing the blocks of shard files, with their checksums.
//!
//! The checksums of new blocks stay in memory at first. They reach the shard's table at
//! a checkpoint, by way of the journal, or all at once when a rebuilt shard is finished.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::guard::is_full;
use super::reader::Reader;
use super::table::{Sums, Table};
use super::volume::{Access, Name};
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::format::{Block, ChunkId, Group, LOST_SUM, NewBlock, Shard};

/// Shorter writes are left to the kernel to gather.
const LONG_WRITE_BYTES: usize = 128 << 10;

pub struct Blocks {
    /// The blocks that were asked for, in order.
    pub bytes: Buffer,
    /// Those among them that failed their checksum or could not be read.
    pub bad: Ranges,
}

/// What a read found, and what it cost.
pub struct Fetched {
    /// `None` if the shard is missing or is not the version asked for.
    pub blocks: Option<Blocks>,
    pub bytes_read: u64,
}

pub(super) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::Unsupported)
}

/// A shard that has vanished is found out by its stamp. It is no reason to give up the disk.
pub(super) fn ignore_absent(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if is_absent(&error) { Ok(()) } else { Err(error) })
}

/// The `blocks` in order, each from `journaled` or else the next of `file_bytes`.
fn merge(blocks: &Ranges, journaled: &[NewBlock], file_bytes: Buffer) -> Buffer {
    if journaled.is_empty() {
        return file_bytes;
    }
    let mut merged = Buffer::dirty(blocks.count() as usize * BLOCK_BYTES);
    let mut journaled = journaled.iter().peekable();
    let mut from_file = file_bytes.chunks(BLOCK_BYTES);
    for (index, target) in blocks.values().zip(merged.chunks_mut(BLOCK_BYTES)) {
        let source = journaled.next_if(|block| block.index == index).map(|block| &block.bytes[..]);
        target.copy_from_slice(source.or_else(|| from_file.next()).expect("each block is in one or the other"));
    }
    merged
}

impl Disk {
    /// Reads and verifies `blocks` of the version of `shard` that `stamp` names.
    pub fn read_blocks(&self, shard: &Shard, stamp: Group, blocks: &Ranges, access: Access) -> io::Result<Fetched> {
        // The overlay is looked at first: a checkpoint may empty it at any moment,
        // but only after the file has caught up.
        let known = self.overlay.lock().view(shard.chunk, stamp, blocks);
        let is_usable = |found: Group| found == stamp || Some(found) == known.base;
        if !blocks.is_empty() {
            self.prefetch_table(shard)?;
        }
        let mut reader = Reader::new(self, shard);
        let Some(header) = reader.header(is_usable)?.filter(|header| is_usable(header.stamp)) else {
            return Ok(Fetched { blocks: None, bytes_read: reader.bytes_read });
        };

        let from_file = blocks.minus(&known.blocks.iter().map(|block| block.index).collect());
        let in_table: Vec<u32> = from_file.values().filter(|index| !known.sums.contains_key(index)).collect();
        let mut table_sums = reader.sums(&header, stamp, &in_table)?.into_iter();
        let file_bytes = reader.contents(&from_file, access)?;

        let summer = shard.summer(self.pool());
        let mut bad: Ranges =
            known.blocks.iter().filter(|block| block.sum == LOST_SUM).map(|block| block.index).collect();
        for (index, block) in from_file.values().zip(file_bytes.chunks(BLOCK_BYTES)) {
            let expected = known.sums.get(&index).copied().or_else(|| table_sums.next());
            if expected != Some(summer.sum(index, block)) {
                bad.insert_one(index);
            }
        }

        let bytes = merge(blocks, &known.blocks, file_bytes);
        Ok(Fetched { blocks: Some(Blocks { bytes, bad }), bytes_read: reader.bytes_read })
    }

    /// The contents of `blocks`, if the overlay has them all in the version `stamp`. It does no I/O.
    pub fn journaled_blocks(&self, chunk: ChunkId, stamp: Group, blocks: &Ranges) -> Option<Vec<Block>> {
        let found = self.overlay.lock().view(chunk, stamp, blocks).blocks;
        let known = found.into_iter().filter(|block| block.sum != LOST_SUM).map(|block| block.bytes);
        Some(known.collect::<Vec<_>>()).filter(|known| known.len() == blocks.count() as usize)
    }

    pub(super) fn write_shard(&self, shard: &Shard, offset: u64, bytes: Bytes, access: Access) -> io::Result<()> {
        self.note_unsynced(shard.chunk);
        ignore_absent(self.write(Name::Shard(shard.chunk), offset, bytes, access))
    }

    /// Writes `blocks` to their place, and nothing else.
    pub(super) fn write_contents(&self, shard: &Shard, blocks: &Ranges, bytes: Bytes) -> io::Result<()> {
        for run in shard.runs(blocks) {
            let length = run.places.len() * BLOCK_BYTES;
            let access = if length >= LONG_WRITE_BYTES { Access::Sequential } else { Access::Random };
            if let Some(place) = run.in_place() {
                self.write_shard(shard, run.offset, bytes.slice(place), access)?;
                continue;
            }

            let mut gathered = Buffer::dirty(length);
            for (place, block) in run.places.iter().zip(gathered.chunks_mut(BLOCK_BYTES)) {
                block.copy_from_slice(&bytes[*place as usize * BLOCK_BYTES..][..BLOCK_BYTES]);
            }
            self.write_shard(shard, run.offset, Bytes::from_owner(gathered), access)?;
        }
        Ok(())
    }

    /// Those in `lost` are marked as unknown.
    pub(super) fn sums_of(&self, shard: &Shard, blocks: &Ranges, bytes: &[u8], lost: &Ranges) -> Sums {
        let summer = shard.summer(self.pool());
        let sum = |index: u32, block: &[u8]| if lost.contains(index) { LOST_SUM } else { summer.sum(index, block) };
        blocks.values().zip(bytes.chunks(BLOCK_BYTES)).map(|(index, block)| (index, sum(index, block))).collect()
    }

    /// Writes blocks that no committed state refers to. Their group's record will carry their checksums.
    pub fn write_fresh(&self, shard: &Shard, blocks: &Ranges, bytes: Buffer) -> io::Result<()> {
        let sums = self.sums_of(shard, blocks, &bytes, &Ranges::default());
        self.write_contents(shard, blocks, Bytes::from_owner(bytes))?;
        self.overlay.lock().note_fresh(shard.chunk, sums);
        Ok(())
    }

    /// Writes bad blocks anew, with the contents that they have in the version `stamp`. If the
    /// disk works and this file does not, that is noted for `take_unhealed`.
    pub fn heal_blocks(&self, shard: &Shard, stamp: Group, blocks: &Ranges, bytes: &[u8]) -> io::Result<()> {
        let sums = self.sums_of(shard, blocks, bytes, &Ranges::default());
        let heal = || {
            let Some(header) = self.file_header(shard)? else { return Ok(()) };
            self.write_contents(shard, blocks, Bytes::copy_from_slice(bytes))?;
            let mut table = Table::load_for(self, shard, &sums)?;
            table.put_sums(&sums, &header, stamp, false);
            table.store()?;
            self.errors.note_healed(shard.chunk, blocks);
            Ok(())
        };
        self.try_healing(shard, heal)
    }

    pub(super) fn try_healing(&self, shard: &Shard, heal: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.is_healing.store(true, Relaxed);
        let result = heal();
        self.is_healing.store(false, Relaxed);
        match result {
            Err(error) if self.denial().is_some() => Err(error),
            Err(error) if is_full(&error) || self.probe().is_ok() => {
                log::warn!("cannot heal chunk {:x} in place on {}: {error}", shard.chunk, self.shown_path());
                self.unhealed.lock().insert(shard.chunk);
                Ok(())
            }
            other => other,
        }
    }

    /// Whether healing the chunk's shard in place has failed since the last call.
    pub fn take_unhealed(&self, chunk: ChunkId) -> bool {
        self.unhealed.lock().remove(&chunk)
    }
}
