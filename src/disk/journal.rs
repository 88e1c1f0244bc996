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

use bytes::Bytes;

use super::label::seal;
use super::volume::{Access, Name};
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::frame::HEAD_BYTES;
use crate::format::{Group, Identity, LOST_SUM, Label, Record};

pub(super) const FIRST_RECORD_OFFSET: u64 = BLOCK_BYTES as u64;
const STEP_BYTES: usize = 1 << 20;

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
        let file_bytes = self.length(Name::Journal).ok()?;
        let frame = self.read_frame(&Record::HEAD, Name::Journal, 0, file_bytes)?;
        let head = Record::HEAD.open(&frame).ok()?;
        Some(head).filter(|(_, size_bytes): &(Identity, u64)| *size_bytes <= file_bytes)
    }

    /// Gives the journal its head and its size, and keeps any records.
    pub(super) fn format_journal(&self, size_bytes: u64) -> io::Result<()> {
        let file_bytes = self.length(Name::Journal)?;
        let zeros = Bytes::from_owner(Buffer::zeroed(STEP_BYTES));
        for offset in (file_bytes.next_multiple_of(BLOCK_BYTES as u64)..size_bytes).step_by(STEP_BYTES) {
            let length = STEP_BYTES.min((size_bytes - offset) as usize);
            self.write(Name::Journal, offset, zeros.slice(..length), Access::Direct)?;
        }
        let head = Record::HEAD.seal(&(self.identity(), size_bytes));
        self.write(Name::Journal, 0, head.into(), Access::Random)?;
        self.sync(&[Name::Journal])
    }

    fn read_record(&self, label: &Label, offset: u64, file_bytes: u64) -> Option<(Record, u64)> {
        let frame = self.read_frame(&Record::FRAME, Name::Journal, offset, file_bytes)?;
        let mut record = Record::open(&frame).ok()?;
        if record.salt != label.journal_salt || record.group <= record.previous {
            return None;
        }
        let mut end = offset + frame.len().next_multiple_of(BLOCK_BYTES) as u64;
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
        let file_bytes = self.length(Name::Journal).unwrap_or(0);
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
                if !block.get(HEAD_BYTES..).is_some_and(|body| body.starts_with(&label.journal_salt.0)) {
                    continue;
                }
                let frame = self.read_frame(&Record::FRAME, Name::Journal, offset, file_bytes);
                let record = frame.and_then(|frame| Record::open(&frame).ok());
                committed = committed.max(record.map(|record| record.previous));
            }
        }
        committed
    }

    /// Appends a record and makes it durable. It takes effect through `install`.
    pub fn write_record(&self, record: &mut Record) -> io::Result<()> {
        record.salt = self.label.lock().journal_salt;
        for change in &mut record.changes {
            self.overlay.lock().add_fresh_sums(change);
        }

        let frame = seal(&Record::FRAME, record)?;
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
            self.write(Name::Journal, offset, Bytes::from_owner(bytes), Access::Direct)?;
        }
        self.journal_end.store(end, Relaxed);
        self.sync(&[Name::Journal])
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
