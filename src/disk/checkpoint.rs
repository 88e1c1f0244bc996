//! Moving the journal's changes to their place.
//!
//! Each step is synced before the next, and the whole can be repeated after a crash:
//!
//! 1. The label says that the groups are committed. Recovery can then never undo a
//!    group of which this disk has written a part in place.
//! 2. The blocks are written.
//! 3. The stamps are written, each now vouching for durable blocks.
//! 4. The labels move the checkpoint and change the salt, which empties the journal.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::journal::{Change, FIRST_RECORD_OFFSET, NewBlock, Record};
use super::overlay::Patch;
use super::volume::Name;
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::id::Id;
use crate::format::{ChunkId, Group};

const WRITE_BLOCKS_MAX: usize = 256;

impl Disk {
    /// Lets readers see a committed change.
    pub fn install(&self, group: Group, change: &Change) {
        self.overlay.lock().install(group, change);
    }

    pub fn install_removal(&self, chunk: ChunkId) {
        self.overlay.lock().remove(chunk);
    }

    pub fn will_remove(&self, chunk: ChunkId) -> bool {
        self.overlay.lock().removals.contains(&chunk)
    }

    /// Makes the overlay hold exactly `records`, which end at the given offsets of the journal.
    pub fn replay(&self, records: &[(Record, u64)]) -> io::Result<()> {
        *self.overlay.lock() = Default::default();
        self.journal_end.store(records.last().map_or(FIRST_RECORD_OFFSET, |(_, end)| *end), Relaxed);
        for (record, _) in records {
            for change in &record.changes {
                match self.file_stamp(&change.shard)? {
                    // The file is past this change. Its stamp may have reached only the
                    // kernel's cache, so the next checkpoint writes it once more.
                    Some(stamp) if stamp >= record.group => {
                        let (punch, allocate) = Default::default();
                        self.install(
                            stamp,
                            &Change { shard: change.shard, previous: stamp, punch, allocate, blocks: Vec::new() },
                        );
                    }
                    _ => self.install(record.group, change),
                }
            }
            record.removals.iter().for_each(|chunk| self.install_removal(*chunk));
        }
        Ok(())
    }

    fn apply(&self, patch: &Patch) -> io::Result<()> {
        self.punch_rows(&patch.shard, &patch.punch)?;
        let blocks: Vec<&NewBlock> = patch.blocks.values().collect();
        for blocks in blocks.chunks(WRITE_BLOCKS_MAX) {
            let mut bytes = Buffer::dirty(blocks.len() * BLOCK_BYTES);
            for (target, block) in bytes.chunks_mut(BLOCK_BYTES).zip(blocks) {
                target.copy_from_slice(&block.bytes);
            }
            let sums: Vec<u32> = blocks.iter().map(|block| block.sum).collect();
            self.write_summed(&patch.shard, &blocks.iter().map(|block| block.index).collect(), &bytes, &sums)?;
        }
        self.allocate_rows(&patch.shard, &patch.allocate)
    }

    /// Steps 2 and 3.
    fn apply_overlay(&self) -> io::Result<()> {
        let overlay = self.overlay.lock().clone();
        overlay.removals.iter().try_for_each(|chunk| self.remove_shard(*chunk))?;
        let mut applied = Vec::new();
        for patch in overlay.patches.values() {
            self.reopen_shard(&patch.shard)?;
            if self.file_stamp(&patch.shard)? == Some(patch.base) {
                self.apply(patch)?;
                applied.push(patch);
            } else {
                self.note_missed(patch.stamp);
            }
        }
        self.sync_shards()?;
        applied.iter().try_for_each(|patch| self.write_stamp(&patch.shard, patch.stamp))?;
        self.sync_shards()?;
        *self.overlay.lock() = Default::default();
        Ok(())
    }

    /// Brings the files to `group`, with `state` as the store's state there. The caller
    /// installs nothing meanwhile.
    pub fn checkpoint(&self, group: Group, state: &[u8], clean: bool) -> io::Result<()> {
        let decide = |label: &mut super::Label| (label.decided, label.state) = (group, state.to_vec());
        if self.journal_bytes() > 0 {
            self.write_label(&[0], decide)?;
        }
        self.apply_overlay()?;
        self.write_label(&[1, 0], |label| {
            decide(label);
            (label.checkpoint, label.clean, label.journal_salt) = (group, clean, Id::random());
        })?;
        let size_bytes = self.journal_size_bytes.load(Relaxed);
        if self.journal_end.swap(FIRST_RECORD_OFFSET, Relaxed) > size_bytes {
            self.guard.call(|volume| volume.set_length(Name::Journal, size_bytes))?;
        }
        Ok(())
    }
}
