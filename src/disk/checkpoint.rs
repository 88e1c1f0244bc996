//! Moving the journal's changes to their place.
//!
//! Each step is synced before the next, and the whole can be repeated after a crash:
//!
//! 1. The label says that the groups are committed. Recovery can then never undo a
//!    group of which this disk has written a part in place.
//! 2. The blocks and their checksums are written.
//! 3. The stamps are written, each now vouching for durable blocks.
//! 4. The labels move the checkpoint and change the salt, which empties the journal.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::journal::FIRST_RECORD_OFFSET;
use super::overlay::Patch;
use super::redo::Step;
use super::table::Table;
use super::volume::Name;
use super::{BLOCK_BYTES, Disk};
use crate::base::buffer::Buffer;
use crate::base::id::Id;
use crate::format::{Change, ChunkId, Group, Header, Label, NewBlock, Record};

const WRITE_BLOCKS_MAX: usize = 256;

impl Disk {
    /// Lets readers see a committed change.
    pub fn install(&self, group: Group, change: &Change) {
        self.overlay.lock().install(group, change);
    }

    pub fn install_removal(&self, chunk: ChunkId) {
        self.overlay.lock().remove(chunk);
        self.label.lock().forget_recent(chunk);
    }

    pub fn will_remove(&self, chunk: ChunkId) -> bool {
        self.overlay.lock().removals.contains(&chunk)
    }

    /// How many checksums wait in memory for a checkpoint.
    pub fn waiting_sum_count(&self) -> usize {
        self.overlay.lock().sum_count()
    }

    /// Makes the overlay hold exactly `records`, which end at the given offsets of the journal.
    pub fn replay(&self, records: &[(Record, u64)]) -> io::Result<()> {
        *self.overlay.lock() = Default::default();
        self.journal_end.store(records.last().map_or(FIRST_RECORD_OFFSET, |(_, end)| *end), Relaxed);
        for (record, _) in records {
            for change in &record.changes {
                match self.file_header(&change.shard)?.map(|header| header.stamp) {
                    // The file is past this change. Its stamp may have reached only the
                    // kernel's cache, so the next checkpoint writes it once more.
                    Some(stamp) if stamp >= record.group => self.install(stamp, &Change::none(change.shard, stamp)),
                    _ => self.install(record.group, change),
                }
            }
            record.removals.iter().for_each(|chunk| self.install_removal(*chunk));
        }
        Ok(())
    }

    /// Step 2 for one shard, which has the header `old`. Returns its new header.
    fn apply(&self, patch: &Patch, old: &Header) -> io::Result<Header> {
        let shard = &patch.shard;
        self.punch_rows(shard, &patch.punch)?;
        let blocks: Vec<&NewBlock> = patch.blocks.values().collect();
        for blocks in blocks.chunks(WRITE_BLOCKS_MAX) {
            let mut bytes = Buffer::dirty(blocks.len() * BLOCK_BYTES);
            for (target, block) in bytes.chunks_mut(BLOCK_BYTES).zip(blocks) {
                target.copy_from_slice(&block.bytes);
            }
            self.write_contents(shard, &blocks.iter().map(|block| block.index).collect(), Bytes::from_owner(bytes))?;
        }
        self.allocate_rows(shard, &patch.allocate)?;

        let mut sums = patch.sums.clone();
        sums.extend(blocks.iter().map(|block| (block.index, block.sum)));
        let mut table = Table::load_for(self, shard, &sums)?;
        let header = table.put_sums(&sums, old, patch.stamp, true);
        table.store()?;
        Ok(header)
    }

    /// Steps 2 and 3.
    fn apply_overlay(&self) -> io::Result<()> {
        let removals = self.overlay.lock().removals.clone();
        removals.iter().try_for_each(|chunk| self.remove_shard(*chunk))?;

        let chunks: Vec<ChunkId> = self.overlay.lock().patches.keys().copied().collect();
        let mut headers = Vec::new();
        for chunk in chunks {
            let Some(patch) = self.overlay.lock().patches.get(&chunk).cloned() else { continue };
            self.reopen_shard(&patch.shard)?;
            match self.file_header(&patch.shard)? {
                Some(old) if old.stamp == patch.base => headers.push((patch.shard, self.apply(&patch, &old)?)),
                _ => self.note_missed(patch.stamp),
            }
        }
        self.sync_shards()?;

        for (shard, header) in &headers {
            self.write_header(shard, header)?;
        }
        self.sync_shards()?;
        headers.iter().for_each(|(shard, header)| self.label.lock().add_recent(*shard, header.stamp));
        self.overlay.lock().clear_committed();
        Ok(())
    }

    /// Brings the files to `group`, with `state` as the store's state there. The caller
    /// installs nothing meanwhile.
    pub fn checkpoint(&self, group: Group, state: &[u8], clean: bool) -> io::Result<()> {
        let decide = |label: &mut Label| {
            label.decided = group;
            label.state = state.to_vec();
        };
        if self.journal_bytes() > 0 {
            self.write_label(&[0], decide)?;
        }
        self.apply_overlay()?;
        self.write_label(&[1, 0], |label| {
            decide(label);
            label.checkpoint = group;
            label.clean = clean;
            label.journal_salt = Id::random();
        })?;
        let size_bytes = self.journal_size_bytes.load(Relaxed);
        if self.journal_end.swap(FIRST_RECORD_OFFSET, Relaxed) > size_bytes {
            self.perform(Name::Journal, Step::SetLength(size_bytes))?;
        }
        Ok(())
    }
}
