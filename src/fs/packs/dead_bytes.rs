//! What happens at once when bytes of a pack lose their file. No parity changes for it:
//! rows that hold nothing else are given back, and so is a pack that holds nothing else.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::PackerChanges;
use crate::base::error::Result;
use crate::format::ChunkId;
use crate::fs::Fs;
use crate::fs::change::Change;

impl Change<'_> {
    /// Has compaction look at the chunk.
    pub fn mark_untidy(&mut self, chunk: ChunkId) -> Result<()> {
        self.packer_changes.has_marked_untidy = true;
        self.catalog.mark_untidy(chunk)
    }

    /// The last step of every operation.
    pub fn release_dead_bytes(&mut self) -> Result<()> {
        let mut gaps: BTreeSet<(ChunkId, u64, u64)> = BTreeSet::new();
        for dead in &self.packer_changes.dead {
            let start = self.catalog.extent_before(dead.chunk, dead.offset)?.map_or(0, |before| before.in_pack().end);
            let end = self.catalog.extent_after(dead.chunk, dead.offset)?.map_or(u64::MAX, |after| after.offset);
            gaps.insert((dead.chunk, start, end));
        }

        for (id, start, end) in gaps {
            // A file must be deletable even if its pack's record is lost.
            let Ok(pack) = self.chunk(id) else { continue };
            if (start, end) == (0, u64::MAX) && !self.packer.is_open(&pack) {
                self.drop_chunk(id)?;
            } else {
                self.edit(self.store.prepare_discard(&pack, start.min(end)..end));
                self.mark_untidy(id)?;
            }
        }
        Ok(())
    }
}

impl Fs {
    pub(in crate::fs) fn note_deaths(&self, changes: &PackerChanges) {
        if !changes.dead.is_empty() || changes.has_marked_untidy {
            self.deaths.fetch_add(1, SeqCst);
        }
    }

    /// Has compaction run soon, which frees what deleted snapshots have left.
    pub(in crate::fs) fn note_deleted_snapshot(&self) {
        self.deaths.fetch_add(1, SeqCst);
    }

    /// Differs after any operation in which bytes of a pack lost their file, or moved.
    pub fn death_count(&self) -> u64 {
        self.deaths.load(SeqCst)
    }
}
