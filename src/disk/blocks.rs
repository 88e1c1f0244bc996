//! Reading and writing the blocks of shard files, with their checksums.
//!
//! Damage to a shard is a result, not an error. An error means that the disk as a
//! whole no longer works.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::shard::{Extent, HEADER_BYTES, LOST_SUM, SUM_BYTES, Shard};
use super::volume::{Access, Name};
use super::{BLOCK_BYTES, Block, Disk};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::format::{ChunkId, Group};

/// Checksums this close together are fetched in one call.
const SUM_GAP_BLOCKS: u32 = 256;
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

/// Reads one shard file and counts the bytes.
struct Reader<'a> {
    disk: &'a Disk,
    shard: &'a Shard,
    bytes_read: u64,
}

impl Reader<'_> {
    /// Fills `buffer`, with zeros past the end of the file. Returns whether it could be read.
    fn fill(&mut self, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<bool> {
        match self.disk.read(self.shard.name(), offset, buffer, access) {
            Ok(count) => {
                self.bytes_read += count as u64;
                buffer[count..].fill(0);
                Ok(true)
            }
            Err(error) => {
                // A bad sector or a deleted file is not a bad disk.
                self.disk.probe()?;
                if error.kind() != io::ErrorKind::NotFound {
                    self.disk.errors.read.fetch_add(1, Relaxed);
                }
                buffer.fill(0);
                Ok(false)
            }
        }
    }

    fn stamp(&mut self) -> io::Result<Option<Group>> {
        // The first try may meet a checkpoint halfway through the header.
        for _ in 0..2 {
            let mut header = [0; HEADER_BYTES];
            if !self.fill(0, &mut header, Access::Random)? {
                break;
            }
            if let Some(stamp) = self.shard.stamp_in(self.disk.pool(), &header) {
                return Ok(Some(stamp));
            }
        }
        Ok(None)
    }

    fn sums(&mut self, blocks: &Ranges) -> io::Result<Vec<u32>> {
        let indexes: Vec<u32> = blocks.values().collect();
        let mut sums = Vec::with_capacity(indexes.len());
        for near in indexes.chunk_by(|left, right| right - left <= SUM_GAP_BLOCKS) {
            let first = near[0];
            let mut bytes = vec![0; (near[near.len() - 1] - first + 1) as usize * SUM_BYTES];
            self.fill(Shard::sum_offset(first), &mut bytes, Access::Random)?;
            let words = bytes.as_chunks::<SUM_BYTES>().0;
            sums.extend(near.iter().map(|index| u32::from_le_bytes(words[(index - first) as usize])));
        }
        Ok(sums)
    }

    /// Like `fill`, but a bad sector costs only its own block, which then fails its checksum.
    fn fill_blocks(&mut self, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<()> {
        if !self.fill(offset, buffer, access)? && buffer.len() > BLOCK_BYTES {
            for (block, offset) in buffer.chunks_mut(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
                self.fill(offset, block, Access::Direct)?;
            }
        }
        Ok(())
    }

    fn contents(&mut self, blocks: &Ranges, access: Access) -> io::Result<Buffer> {
        let mut bytes = Buffer::dirty(blocks.count() as usize * BLOCK_BYTES);
        for extent in self.shard.extents(blocks) {
            if let Some(place) = extent.in_place() {
                self.fill_blocks(extent.offset, &mut bytes[place], access)?;
                continue;
            }
            let mut scattered = Buffer::dirty(extent.slots.len() * BLOCK_BYTES);
            self.fill_blocks(extent.offset, &mut scattered, access)?;
            for (slot, block) in extent.slots.iter().zip(scattered.chunks(BLOCK_BYTES)) {
                bytes[*slot as usize * BLOCK_BYTES..][..BLOCK_BYTES].copy_from_slice(block);
            }
        }
        Ok(bytes)
    }
}

/// A shard that has vanished is found out by its stamp. It is no reason to give up the disk.
fn ignore_absent(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

impl Disk {
    /// The stamp in the file itself, whatever the journal holds.
    pub(super) fn file_stamp(&self, shard: &Shard) -> io::Result<Option<Group>> {
        Reader { disk: self, shard, bytes_read: 0 }.stamp()
    }

    /// Makes sure that the next read sees the file that now has the shard's name.
    pub(super) fn reopen_shard(&self, shard: &Shard) -> io::Result<()> {
        self.guard.call(|volume| volume.length(shard.name())).map(drop).or_else(|_| self.probe())
    }

    /// Reads and verifies `blocks` of the version of `shard` that `stamp` names.
    pub fn read_blocks(&self, shard: &Shard, stamp: Group, blocks: &Ranges, access: Access) -> io::Result<Fetched> {
        // The overlay is looked at first: a checkpoint may empty it at any moment,
        // but only after the file has caught up.
        let patch = self.overlay.lock().view(shard.chunk, stamp, blocks);
        let mut reader = Reader { disk: self, shard, bytes_read: 0 };
        let patched = match (reader.stamp()?, patch) {
            (Some(found), _) if found == stamp => Vec::new(),
            (Some(found), Some((base, patched))) if found == base => patched,
            _ => return Ok(Fetched { blocks: None, bytes_read: reader.bytes_read }),
        };
        let from_file = blocks.minus(&patched.iter().map(|block| block.index).collect());
        let (sums, file_bytes) = (reader.sums(&from_file)?, reader.contents(&from_file, access)?);
        let summer = shard.summer(self.pool());
        let checked = from_file.values().zip(sums).zip(file_bytes.chunks(BLOCK_BYTES));
        let failed = checked.filter(|((index, sum), block)| summer.sum(*index, block) != *sum);
        let lost = patched.iter().filter(|block| block.sum == LOST_SUM).map(|block| block.index);
        let bad = failed.map(|((index, _), _)| index).chain(lost).collect();
        let bytes = if patched.is_empty() {
            file_bytes
        } else {
            let mut merged = Buffer::dirty(blocks.count() as usize * BLOCK_BYTES);
            let (mut patched, mut rest) = (patched.iter().peekable(), file_bytes.chunks(BLOCK_BYTES));
            for (index, target) in blocks.values().zip(merged.chunks_mut(BLOCK_BYTES)) {
                let source = patched.next_if(|block| block.index == index).map(|block| &block.bytes[..]);
                target.copy_from_slice(source.or_else(|| rest.next()).expect("each block is in one or the other"));
            }
            merged
        };
        Ok(Fetched { blocks: Some(Blocks { bytes, bad }), bytes_read: reader.bytes_read })
    }

    /// The contents of `blocks`, if the overlay has them all in the version `stamp`. It does no I/O.
    pub fn journaled_blocks(&self, chunk: ChunkId, stamp: Group, blocks: &Ranges) -> Option<Vec<Block>> {
        let (_, found) = self.overlay.lock().view(chunk, stamp, blocks)?;
        let known = found.into_iter().filter(|block| block.sum != LOST_SUM).map(|block| block.bytes);
        Some(known.collect::<Vec<_>>()).filter(|known| known.len() == blocks.count() as usize)
    }

    /// Starts reading scattered blocks, so that the device can take them in the order that suits it.
    pub fn prefetch_blocks(&self, shard: &Shard, blocks: &Ranges) -> io::Result<()> {
        let extents = shard.extents(blocks);
        let ranges: Vec<_> =
            std::iter::once(0..Shard::sum_offset(blocks.end())).chain(extents.iter().map(Extent::bytes)).collect();
        // A few at a time, since a full queue makes the call wait.
        ranges.chunks(64).try_for_each(|ranges| {
            self.guard.call(|volume| {
                volume.prefetch(shard.name(), ranges);
                Ok(())
            })
        })
    }

    /// Writes `blocks` to their place. Those in `lost` are marked as unknown.
    pub fn write_blocks(&self, shard: &Shard, blocks: &Ranges, bytes: &[u8], lost: &Ranges) -> io::Result<()> {
        let summer = shard.summer(self.pool());
        let sum = |(index, block)| if lost.contains(index) { LOST_SUM } else { summer.sum(index, block) };
        let sums: Vec<u32> = blocks.values().zip(bytes.chunks(BLOCK_BYTES)).map(sum).collect();
        self.write_summed(shard, blocks, bytes, &sums)
    }

    pub(super) fn write_summed(&self, shard: &Shard, blocks: &Ranges, bytes: &[u8], sums: &[u32]) -> io::Result<()> {
        let write = |offset, bytes: &[u8], access| ignore_absent(self.write(shard.name(), offset, bytes, access));
        self.note_unsynced(shard.chunk);
        for extent in shard.extents(blocks) {
            let length = extent.slots.len() * BLOCK_BYTES;
            let access = if length >= LONG_WRITE_BYTES { Access::Sequential } else { Access::Random };
            if let Some(place) = extent.in_place() {
                write(extent.offset, &bytes[place], access)?;
                continue;
            }
            let mut gathered = Buffer::dirty(length);
            for (slot, block) in extent.slots.iter().zip(gathered.chunks_mut(BLOCK_BYTES)) {
                block.copy_from_slice(&bytes[*slot as usize * BLOCK_BYTES..][..BLOCK_BYTES]);
            }
            write(extent.offset, &gathered, access)?;
        }
        let mut sums = sums.iter();
        for run in blocks.runs() {
            let words: Vec<u8> = sums.by_ref().take(run.len()).flat_map(|sum| sum.to_le_bytes()).collect();
            write(Shard::sum_offset(run.start), &words, Access::Random)?;
        }
        Ok(())
    }

    pub(super) fn write_stamp(&self, shard: &Shard, stamp: Group) -> io::Result<()> {
        self.note_unsynced(shard.chunk);
        ignore_absent(self.write(shard.name(), 0, &shard.header(self.pool(), stamp), Access::Random))
    }

    /// Writes the file's stamp once more. After a failed sync, only a new write makes it durable.
    pub fn renew_stamp(&self, shard: &Shard) -> io::Result<()> {
        self.file_stamp(shard)?.map_or(Ok(()), |stamp| self.write_stamp(shard, stamp))
    }

    /// Like `reopen_shard`, and cuts off whatever lies in the file after the last of `rows`.
    pub fn trim_shard(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        let end = shard.file_bytes(rows);
        match self.guard.call(|volume| volume.length(shard.name())) {
            Ok(length) if length > end => ignore_absent(self.guard.call(|volume| volume.set_length(shard.name(), end))),
            Ok(_) => Ok(()),
            Err(_) => self.probe(),
        }
    }

    /// Makes the file of a new chunk's shard, with stamp 0.
    pub fn create_shard(&self, shard: &Shard) -> io::Result<()> {
        self.guard.call_with_reserve(|volume| volume.create(shard.name()))?;
        self.write_stamp(shard, 0)
    }

    /// Starts a shard afresh. It has no header, and so is not read, until `finish_shard`.
    pub fn begin_shard(&self, shard: &Shard) -> io::Result<()> {
        let existed = self.guard.call(|volume| volume.length(shard.name())).is_ok();
        self.remove_shard(shard.chunk)?;
        if existed {
            // The old header must be gone for good before new blocks can lie behind it.
            self.sync_shards()?;
        }
        self.guard.call_with_reserve(|volume| volume.create(shard.name()))
    }

    /// Declares a shard whose blocks have all been written and synced to be the version `stamp`.
    pub fn finish_shard(&self, shard: &Shard, stamp: Group) -> io::Result<()> {
        self.overlay.lock().forget(shard.chunk);
        self.write_stamp(shard, stamp)
    }

    pub fn remove_shard(&self, chunk: ChunkId) -> io::Result<()> {
        self.overlay.lock().forget(chunk);
        self.note_unsynced(chunk);
        self.guard.call(|volume| volume.remove(Name::Shard(chunk)))
    }

    /// Durably removes every shard whose id is `from` or more.
    pub fn remove_shards_from(&self, mut from: ChunkId) -> io::Result<()> {
        loop {
            let shards = self.list_shards(from)?;
            shards.iter().try_for_each(|chunk| self.remove_shard(*chunk))?;
            match shards.last().and_then(|last| last.checked_add(1)) {
                Some(next) => from = next,
                None => return self.sync_shards(),
            }
        }
    }

    pub fn allocate_rows(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        for extent in shard.extents(&shard.blocks_of(rows)) {
            self.note_unsynced(shard.chunk);
            match self.guard.call(|volume| volume.allocate(shard.name(), extent.bytes())) {
                // Nothing stored depends on it, and the reserve is for what does.
                Err(error) if super::guard::is_full(&error) => break,
                other => ignore_absent(other)?,
            }
        }
        Ok(())
    }

    pub(super) fn punch_rows(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        for extent in shard.extents(&shard.blocks_of(rows)) {
            self.note_unsynced(shard.chunk);
            ignore_absent(self.guard.call_with_reserve(|volume| volume.punch(shard.name(), extent.bytes())))?;
        }
        Ok(())
    }

    fn note_unsynced(&self, chunk: ChunkId) {
        self.unsynced.lock().insert(chunk);
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// Makes all writes to shards so far durable.
    pub fn sync_shards(&self) -> io::Result<()> {
        let names: Vec<Name> = std::mem::take(&mut *self.unsynced.lock()).into_iter().map(Name::Shard).collect();
        // A few at a time, so that a long list is not mistaken for a hang.
        names.chunks(16).try_for_each(|names| self.guard.call(|volume| volume.sync(names)))
    }

    /// The next few shards from `from` on; none if there are no more.
    pub fn list_shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>> {
        self.guard.call(|volume| volume.shards(from))
    }
}
