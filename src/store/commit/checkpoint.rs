//! When the journals are emptied. `disk::checkpoint` has the steps on each disk.

use std::sync::Arc;

use super::Turn;
use crate::base::error::Result;
use crate::base::frame;
use crate::disk::{Disk, Lane, on_each};

/// Bounds on what the overlays hold, and so on what recovery has to do.
const JOURNALS_BYTES_MAX: u64 = 40 << 20;
/// Those of 4 GiB of blocks.
const WAITING_SUMS_MAX: usize = 1 << 20;
const TOUCHED_CHUNKS_MAX: usize = 1024;

impl Turn<'_> {
    /// Whether the journals hold anything, or a heal is waiting for its sync. A rebuilding syncs its own disk.
    pub fn has_work_for_checkpoint(&self) -> bool {
        let has_work = |disk: &Disk| disk.journal_bytes() > 0 || (disk.has_unsynced() && !disk.is_rebuilding());
        self.groups.roster.online_disks().iter().any(|(_, disk)| has_work(disk))
    }

    pub fn checkpoint_is_due(&self) -> bool {
        let mut total_bytes = 0;
        let mut sum_count = 0;
        for (slot, member) in self.committed.state.pool.config.members() {
            let Some(disk) = self.groups.roster.disk(slot) else { continue };
            if disk.journal_bytes() > member.journal_bytes / 2 {
                return true;
            }
            total_bytes += disk.journal_bytes();
            sum_count += disk.waiting_sum_count();
        }
        total_bytes > JOURNALS_BYTES_MAX
            || sum_count > WAITING_SUMS_MAX
            || self.committed.touched.len() > TOUCHED_CHUNKS_MAX
    }

    /// Writes all committed changes in place, frees deleted space and empties the journals.
    pub fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_as(false)
    }

    /// The last checkpoint, which marks the pool as closed in good order.
    pub(in crate::store) fn final_checkpoint(&mut self) -> Result<()> {
        self.checkpoint_as(true)
    }

    fn checkpoint_as(&mut self, clean: bool) -> Result<()> {
        let groups = self.groups;
        groups.roster.check_writable()?;
        if !groups.is_dirty() {
            groups.open.lock().frees_pending = false;
        }

        let position = self.committed.position;
        let state = Arc::new(frame::encode(&self.committed.state));
        let disks = groups.roster.online_disks();
        on_each(disks.iter().map(|(_, disk)| disk), Lane::Write, move |disk| {
            disk.checkpoint(position, &state, clean)?;
            disk.restore_reserve()
        });

        for chunk in std::mem::take(&mut self.committed.touched).into_values() {
            chunk.note_checkpoint();
        }
        groups.chunks.forget_unused();
        groups.settle_if_idle();
        groups.space.note_checkpoint();
        groups.space.expire();
        Ok(())
    }
}
