//! Packs: chunks that small and middling files share, filled from front to back.
//!
//! A file's new bytes are first *gathered* in memory, so that parallel copies do not
//! interleave. They are *placed* in the open pack when there are many, when the file has
//! been left alone, and at the latest when their group is closed. Their space is promised
//! in that pack as they are gathered, so placing them cannot run out of it.
//!
//! While the pool is open no byte of a pack is given out twice. So a reader that has
//! looked up an extent never gets another file's bytes, however late it reads.

mod compaction;
mod dead_bytes;
mod gathered;
mod placing;

use std::ops::Range;
use std::sync::Arc;

pub(super) use self::gathered::Gathered;
use super::Ino;
use super::change::{Change, Obstacle};
use crate::base::error::{Errno, Result};
use crate::catalog::Extent;
use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::store::{Chunk, Store};

/// A file's bytes go to chunks of its own once it is larger than this.
const PACKED_BYTES_MAX: u64 = 32 << 20;

pub(super) fn packed_bytes_max(store: &Store) -> u64 {
    PACKED_BYTES_MAX.min(store.chunk_bytes() / 2)
}

struct OpenPack {
    chunk: Arc<Chunk>,
    /// Where the next extent goes.
    filled_bytes: u64,
    /// It may hold nothing that lives, and then should not outlast the group.
    may_be_empty: bool,
    /// How many of its disks have been away ever since it was opened.
    away_count: usize,
}

impl OpenPack {
    /// An append would outdate the shard on a disk that has just gone, and that shard may yet be needed.
    fn has_lost_a_disk(&self, store: &Store) -> bool {
        store.away_count(&self.chunk) > self.away_count
    }
}

#[derive(Default)]
pub(super) struct Packer {
    /// It has room for all that is gathered.
    open: Option<OpenPack>,
    /// The newest pack is filled further only by the first opening that needs one.
    has_opened_any: bool,
    pub gathered: Gathered,
}

/// What one operation is going to do to the packer.
#[derive(Default)]
pub(super) struct PackerChanges {
    /// Byte ranges of files whose gathered blocks go. This comes first.
    forgotten: Vec<(Ino, Range<u64>)>,
    /// Each with its file and its offset there.
    blocks: Vec<(Ino, u64, Block)>,
    /// How much of `blocks` is new.
    promised_bytes: u64,
    /// Parts of packs that no file refers to any more.
    dead: Vec<Extent>,
    has_marked_untidy: bool,
}

impl Packer {
    pub fn apply(&mut self, changes: PackerChanges) {
        for (ino, range) in changes.forgotten {
            self.gathered.forget(ino, range);
        }
        for (ino, offset, block) in changes.blocks {
            self.gathered.put(ino, offset, block);
        }
        if let Some(open) = &mut self.open {
            open.may_be_empty |= changes.dead.iter().any(|extent| extent.chunk == open.chunk.id);
        }
    }

    pub fn open_pack(&self) -> Option<&Arc<Chunk>> {
        self.open.as_ref().map(|open| &open.chunk)
    }

    fn is_open(&self, chunk: &Chunk) -> bool {
        self.open.as_ref().is_some_and(|open| open.chunk.id == chunk.id)
    }
}

impl Change<'_> {
    /// Sets aside space in the open pack for `bytes` more.
    fn promise_in_pack(&mut self, bytes: u64) -> Result<()> {
        let packer = self.packer;
        let all_bytes = self.packer_changes.promised_bytes + bytes;
        let is_first = packer.gathered.bytes() + self.packer_changes.promised_bytes == 0;
        // With disks away, one bad block can be the end of the last row.
        let has_sound_end = |open: &OpenPack| {
            !is_first
                || open.away_count == 0
                || self.store.can_extend_row(&open.chunk, open.filled_bytes, self.old_bytes)
        };
        let fits = |open: &&OpenPack| {
            open.filled_bytes + packer.gathered.bytes() + all_bytes <= open.chunk.capacity_bytes()
                && self.store.suits_new_data(&open.chunk)
                && !open.has_lost_a_disk(self.store)
                && has_sound_end(open)
        };
        let Some(open) = packer.open.as_ref().filter(fits) else {
            return Err(self.blocked_by(Obstacle::Pack { bytes: all_bytes }));
        };

        let promised_end = open.filled_bytes + packer.gathered.bytes() + self.packer_changes.promised_bytes;
        match self.store.promise_append(&open.chunk, open.filled_bytes..promised_end, bytes, self.claim) {
            Ok(()) => {
                self.packer_changes.promised_bytes = all_bytes;
                Ok(())
            }
            // One of its disks is full, or too few have it. Other disks may do.
            Err(error) if error.is(Errno::NOSPC) && !self.store.has_room_for_chunk(all_bytes, self.claim) => Err(error),
            Err(error) if open.filled_bytes == 0 && !error.is(Errno::NOSPC) => Err(error),
            Err(_) => Err(self.blocked_by(Obstacle::Pack { bytes: all_bytes })),
        }
    }

    /// Gathers blocks for a part of a file that has none yet. Returns their size.
    pub fn gather_new(&mut self, ino: Ino, offset: u64, blocks: Vec<Block>) -> Result<u64> {
        let bytes = (blocks.len() * BLOCK_BYTES) as u64;
        self.promise_in_pack(bytes)?;
        self.gather_again(ino, offset, blocks);
        Ok(bytes)
    }

    /// Replaces blocks that are gathered already.
    pub fn gather_again(&mut self, ino: Ino, offset: u64, blocks: Vec<Block>) {
        let offsets = (offset..).step_by(BLOCK_BYTES);
        self.packer_changes.blocks.extend(offsets.zip(blocks).map(|(offset, block)| (ino, offset, block)));
    }

    /// Has the operation start again, with the file's bytes placed, if any within `range` are still gathered.
    pub fn check_placed(&mut self, ino: Ino, range: &Range<u64>) -> Result<()> {
        match self.packer.gathered.runs(ino, range.clone()).is_empty() {
            true => Ok(()),
            false => Err(self.blocked_by(Obstacle::Unplaced(ino))),
        }
    }

    /// Takes the whole blocks `range` of a file out of the packs and out of what is gathered. Returns their size.
    pub fn unpack(&mut self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut bytes: u64 = self.packer.gathered.runs(ino, range.clone()).iter().map(|run| run.end - run.start).sum();
        self.packer_changes.forgotten.push((ino, range.clone()));

        for dead in self.catalog.cut_extents(ino, range)? {
            bytes += dead.length;
            self.packer_changes.dead.push(dead);
        }
        Ok(bytes)
    }
}
