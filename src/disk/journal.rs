//! A disk's redo journal.
//!
//! The first block says whose disk this is, in case both labels are lost. Records
//! follow, one for each group since the checkpoint: a frame that lists the changes,
//! padded to a block, and then the new contents of the blocks. The file is written
//! in full when it is made, so that syncing a record changes no metadata. A record
//! too large for it makes it grow until the next checkpoint.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::label::{Identity, Label};
use super::shard::{LOST_SUM, Shard, Summer};
use super::volume::{Access, Name};
use super::{BLOCK_BYTES, Block, Disk, FORMAT_VERSION};
use crate::base::buffer::Buffer;
use crate::base::frame::Frame;
use crate::base::id::Id;
use crate::base::ranges::Ranges;
use crate::format::{ChunkId, ChunkSummary, Group};

pub const HEAD: Frame = Frame { magic: b"mendfsJH", version: FORMAT_VERSION, body_bytes_max: 256 };
pub const RECORD: Frame = Frame { magic: b"mendfsJR", version: FORMAT_VERSION, body_bytes_max: 64 << 20 };
pub(super) const FIRST_RECORD_OFFSET: u64 = BLOCK_BYTES as u64;
const STEP_BYTES: usize = 1 << 20;

/// What one group does to one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub shard: Shard,
    /// The stamp that the shard must have for the change to apply.
    pub previous: Group,
    /// Rows whose space is given back.
    pub punch: Ranges,
    /// Rows whose space is taken ahead of their contents.
    pub allocate: Ranges,
    /// In ascending order of index.
    pub blocks: Vec<NewBlock>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewBlock {
    pub index: u32,
    pub sum: u32,
    /// Follows the frame.
    #[serde(skip)]
    pub bytes: Block,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub salt: Id,
    pub group: Group,
    pub previous: Group,
    /// The store's account of the whole group, the same on every disk.
    #[serde(with = "serde_bytes")]
    pub summary: Vec<u8>,
    pub changes: Vec<Change>,
    /// Shards to delete.
    pub removals: Vec<ChunkId>,
}

impl NewBlock {
    /// Without `contents` it marks the block as unknown.
    pub fn new(summer: Summer, index: u32, contents: Option<Block>) -> Self {
        match contents {
            Some(bytes) => Self { index, sum: summer.sum(index, &bytes), bytes },
            None => Self { index, sum: LOST_SUM, bytes: Block::from([0; BLOCK_BYTES]) },
        }
    }
}

impl Change {
    /// One shard's part of what a group did to its chunk.
    pub fn new(shard: Shard, summary: &ChunkSummary, blocks: Vec<NewBlock>) -> Self {
        let previous = summary.previous[usize::from(shard.node)];
        Self { shard, previous, punch: summary.punch.clone(), allocate: summary.allocate.clone(), blocks }
    }

    fn is_valid(&self) -> bool {
        self.shard.is_valid()
            && self.punch.end().max(self.allocate.end()) <= self.shard.rows_max
            && self.blocks.is_sorted_by(|left, right| left.index < right.index)
            && self.blocks.last().is_none_or(|block| block.index < self.shard.blocks_max())
    }
}

/// What a journal held when the disk was opened.
#[derive(Default)]
pub struct Replay {
    /// The unbroken chain of records from the checkpoint on, each with the offset of its end.
    pub records: Vec<(Record, u64)>,
    /// A group that must have been committed, to judge by records beyond a break in the chain.
    pub committed_beyond: Option<Group>,
}

impl Disk {
    pub(super) fn read_journal_head(&self) -> Option<(Identity, u64)> {
        let file_bytes = self.guard.call(|volume| volume.length(Name::Journal)).ok()?;
        let (head, _) = self.read_frame(&HEAD, Name::Journal, 0, file_bytes).ok()?;
        Some(head).filter(|(_, size_bytes): &(Identity, u64)| *size_bytes <= file_bytes)
    }

    /// Gives the journal its head and its size, and keeps any records.
    pub(super) fn format_journal(&self, size_bytes: u64) -> io::Result<()> {
        let file_bytes = self.guard.call(|volume| volume.length(Name::Journal))?;
        let zeros = Buffer::zeroed(STEP_BYTES);
        for offset in (file_bytes.next_multiple_of(BLOCK_BYTES as u64)..size_bytes).step_by(STEP_BYTES) {
            let length = STEP_BYTES.min((size_bytes - offset) as usize);
            self.write(Name::Journal, offset, &zeros[..length], Access::Direct)?;
        }
        let head = HEAD.seal(&(self.identity(), size_bytes));
        self.write(Name::Journal, 0, &head, Access::Random)?;
        self.guard.call(|volume| volume.sync(&[Name::Journal]))
    }

    fn read_record(&self, label: &Label, offset: u64, file_bytes: u64) -> Option<(Record, u64)> {
        let (mut record, frame_bytes): (Record, usize) =
            self.read_frame(&RECORD, Name::Journal, offset, file_bytes).ok()?;
        if record.salt != label.journal_salt || record.group <= record.previous {
            return None;
        }
        let mut end = offset + frame_bytes.next_multiple_of(BLOCK_BYTES) as u64;
        for change in &mut record.changes {
            if !change.is_valid() {
                return None;
            }
            let summer = change.shard.summer(label.identity.pool);
            for blocks in change.blocks.chunks_mut(STEP_BYTES / BLOCK_BYTES) {
                let mut bytes = Buffer::dirty(blocks.len() * BLOCK_BYTES);
                self.read(Name::Journal, end, &mut bytes, Access::Sequential)
                    .ok()
                    .filter(|count| *count == bytes.len())?;
                end += bytes.len() as u64;
                for (block, bytes) in blocks.iter_mut().zip(bytes.chunks(BLOCK_BYTES)) {
                    if block.sum != LOST_SUM && block.sum != summer.sum(block.index, bytes) {
                        return None;
                    }
                    block.bytes = Arc::from(bytes);
                }
            }
        }
        Some((record, end))
    }

    pub(super) fn read_journal(&self, label: &Label) -> Replay {
        let mut replay = Replay::default();
        let file_bytes = self.guard.call(|volume| volume.length(Name::Journal)).unwrap_or(0);
        let (mut offset, mut tail) = (FIRST_RECORD_OFFSET, label.checkpoint);
        while let Some((record, end)) =
            self.read_record(label, offset, file_bytes).filter(|(record, _)| record.previous == tail)
        {
            (offset, tail) = (end, record.group);
            replay.records.push((record, end));
        }
        if !label.clean {
            replay.committed_beyond = self.look_beyond(label, offset, file_bytes).filter(|group| *group > tail);
        }
        replay
    }

    /// A record is begun only when the one before it is committed, so any later
    /// record proves that the chain ended in damage and not in a crash.
    fn look_beyond(&self, label: &Label, from: u64, file_bytes: u64) -> Option<Group> {
        let (mut bytes, mut committed) = (Buffer::dirty(STEP_BYTES), None);
        for start in (from..file_bytes).step_by(STEP_BYTES) {
            let count = self.read(Name::Journal, start, &mut bytes, Access::Sequential).unwrap_or(0);
            for (block, offset) in bytes[..count].chunks(BLOCK_BYTES).zip((start..).step_by(BLOCK_BYTES)) {
                let salted = block
                    .get(crate::base::frame::HEAD_BYTES..)
                    .is_some_and(|body| body.starts_with(&label.journal_salt.0));
                if salted && let Ok((record, _)) = self.read_frame::<Record>(&RECORD, Name::Journal, offset, file_bytes)
                {
                    committed = committed.max(Some(record.previous));
                }
            }
        }
        committed
    }

    /// Appends a record and makes it durable. It takes effect through `install`.
    pub fn write_record(&self, record: &mut Record) -> io::Result<()> {
        record.salt = self.label.lock().journal_salt;
        let frame = RECORD.seal(record);
        let blocks = || record.changes.iter().flat_map(|change| &change.blocks);
        let frame_bytes = frame.len().next_multiple_of(BLOCK_BYTES);
        let mut pieces = frame.chunks(BLOCK_BYTES).chain(blocks().map(|block| &block.bytes[..]));
        let start = self.journal_end.load(Relaxed);
        let end = start + (frame_bytes + blocks().count() * BLOCK_BYTES) as u64;
        for offset in (start..end).step_by(STEP_BYTES) {
            let mut bytes = Buffer::dirty(STEP_BYTES.min((end - offset) as usize));
            for (target, piece) in bytes.chunks_mut(BLOCK_BYTES).zip(pieces.by_ref()) {
                target[..piece.len()].copy_from_slice(piece);
                target[piece.len()..].fill(0);
            }
            self.write(Name::Journal, offset, &bytes, Access::Direct)?;
        }
        self.journal_end.store(end, Relaxed);
        self.guard.call(|volume| volume.sync(&[Name::Journal]))
    }

    /// The offset at which the next record goes.
    pub fn journal_end(&self) -> u64 {
        self.journal_end.load(Relaxed)
    }

    /// How much of the journal is in use.
    pub fn journal_bytes(&self) -> u64 {
        self.journal_end.load(Relaxed) - FIRST_RECORD_OFFSET
    }
}
