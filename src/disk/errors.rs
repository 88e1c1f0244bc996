//! Counting a disk's errors. A bad block counts once, however often it is read.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::base::ranges::Ranges;
use crate::format::ChunkId;

/// Beyond this many, a disk's count hardly matters.
const REMEMBERED_MAX: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    /// The block with this index failed its checksum.
    Checksum(u32),
    /// The file could not be read at this offset.
    Read(u64),
}

/// Errors seen and not yet added to the pool's record of this disk.
#[derive(Default)]
pub struct Errors {
    pub read: AtomicU64,
    pub checksum: AtomicU64,
    /// Labels, journals and blocks of checksums that were found damaged and written anew.
    pub mended_files: AtomicU64,
    counted: Mutex<BTreeSet<(ChunkId, Fault)>>,
}

impl Errors {
    fn is_new(&self, chunk: ChunkId, fault: Fault) -> bool {
        let mut counted = self.counted.lock();
        if counted.len() < REMEMBERED_MAX { counted.insert((chunk, fault)) } else { !counted.contains(&(chunk, fault)) }
    }

    /// Returns how many of the blocks had not been counted before.
    pub fn note_bad_blocks(&self, chunk: ChunkId, bad: &Ranges) -> u64 {
        let new = bad.values().filter(|index| self.is_new(chunk, Fault::Checksum(*index))).count() as u64;
        self.checksum.fetch_add(new, Relaxed);
        new
    }

    pub(super) fn note_unreadable(&self, chunk: ChunkId, offset: u64) {
        if self.is_new(chunk, Fault::Read(offset)) {
            self.read.fetch_add(1, Relaxed);
        }
    }

    /// If these blocks are bad again, that is news.
    pub(super) fn note_healed(&self, chunk: ChunkId, blocks: &Ranges) {
        let mut counted = self.counted.lock();
        for index in blocks.values() {
            counted.remove(&(chunk, Fault::Checksum(index)));
        }
    }

    /// For a shard whose file is gone.
    pub(super) fn forget(&self, chunk: ChunkId) {
        let all = (chunk, Fault::Checksum(0))..=(chunk, Fault::Read(u64::MAX));
        self.counted.lock().extract_if(all, |_| true).for_each(drop);
    }
}
