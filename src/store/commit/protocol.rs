//! Making a closed group durable. `commit_in_order` is the whole crash order.
//!
//! A group that cannot be committed stops the pool: the disks keep the last good state.

use super::{Closed, Turn};
use crate::base::error::{Error, Result};
use crate::base::frame;
use crate::disk::{Disk, Lane, on_each, wait_for_all};
use crate::format::{Change, Record, Slot, SlotSet, Summary, tolerance};
use crate::store::chunk::ClosedChunk;

/// With fewer rows to update, asking twice costs more than it saves.
const PREFETCH_ROWS_MIN: u32 = 8;

/// One chunk's changes, each with the disk whose journal it goes to.
type Changes = Vec<(Slot, Change)>;

impl Turn<'_> {
    /// Makes the group that `close` returned durable.
    pub fn commit(&mut self, closed: Closed) -> Result<()> {
        self.commit_in_order(&closed).map_err(|error| self.groups.roster.stop(error))
    }

    fn commit_in_order(&mut self, closed: &Closed) -> Result<()> {
        let groups = self.groups;
        self.prefetch(&closed.chunks);

        // 1. Fresh rows go straight to their place. No committed state refers to them,
        //    so a crash from here on leaves only bytes that nobody reads.
        for chunk in &closed.chunks {
            groups.chunks.write_fresh_rows(chunk);
        }

        // 2. All other changes are worked out as new contents, parity included. They stay in
        //    memory: writing part of a row in place now would open a write hole.
        let changes: Vec<Changes> = closed.chunks.iter().map(|chunk| groups.chunks.journal_changes(chunk)).collect();

        // 3. The fresh rows are synced, since any one disk's record will vouch for them on all disks.
        self.sync_fresh_rows(&closed.summary);

        // 4. Every online disk gets a record and syncs it, even one that the group does not change,
        //    so that any R of them can be lost without losing word of it. The group is now durable.
        self.advance_state(&closed.summary)?;
        let mut participants = self.write_records(&closed.chunks, closed.summary.clone(), &changes)?;

        // 5. If a disk dropped out in step 4, an empty group follows before any fsync returns. Its
        //    records prove to a later recovery that this group was committed without that disk.
        while participants != groups.roster.online_slots() {
            let empty = Summary { counters: closed.summary.counters.clone(), ..Summary::default() };
            participants = self.write_records(&closed.chunks, empty, &[])?;
        }

        // 6. Readers are switched over. Only a checkpoint writes the journaled blocks in place
        //    and deletes shards, so until then the disks still hold the state before.
        self.install(closed, &changes);

        // 7. Space that was only reserved stays promised until a checkpoint has really taken it.
        if closed.summary.chunks.iter().any(|chunk| !chunk.allocate.is_empty()) {
            self.checkpoint()?;
        }
        groups.space.note_committed(closed.promises);
        Ok(())
    }

    fn prefetch(&self, chunks: &[ClosedChunk]) {
        let partial_rows: u32 = chunks.iter().map(|chunk| chunk.partial_rows().count()).sum();
        if partial_rows >= PREFETCH_ROWS_MIN {
            chunks.iter().for_each(|chunk| self.groups.chunks.prefetch(chunk));
        }
    }

    fn sync_fresh_rows(&self, summary: &Summary) {
        let has_fresh = summary.chunks.iter().any(|chunk| !chunk.fresh.is_empty() || chunk.is_new());
        let disks = self.groups.roster.online_disks();
        let unsynced = disks.iter().map(|(_, disk)| disk).filter(|disk| has_fresh || disk.has_unsynced());
        on_each(unsynced, Lane::Write, Disk::sync_shards);
    }

    fn advance_state(&mut self, summary: &Summary) -> Result<()> {
        let advanced = self.committed.state.pool.clone().advanced(summary);
        self.committed.state.pool =
            advanced.ok_or_else(|| Error::failed("the pool's state has become inconsistent"))?;
        let changed = (!summary.chunks.is_empty()).then(|| self.next_group());
        self.groups.roster.note_quorum(&self.committed.state.pool, changed);
        Ok(())
    }

    /// Fails unless enough disks are left for the pool as a whole and for each of `chunks`.
    fn check_quorum(&self, chunks: &[ClosedChunk]) -> Result<()> {
        self.groups.roster.stop_if_displaced();
        self.groups.roster.check_writable()?;
        let pool = &self.committed.state.pool;
        self.groups.roster.check_missing(&pool.config, tolerance(&pool.config, &pool.counters))?;
        match chunks.iter().all(|closed| self.groups.chunks.view(&closed.chunk).can_change()) {
            true => Ok(()),
            false => Err(Error::unavailable("too few disks are up to date")),
        }
    }

    /// Writes and syncs the next group's record on every online disk, and returns those that were asked.
    fn write_records(&mut self, chunks: &[ClosedChunk], mut summary: Summary, changes: &[Changes]) -> Result<SlotSet> {
        let disks = self.groups.roster.online_disks();
        self.check_quorum(chunks)?;
        summary.participants = disks.iter().map(|(slot, _)| *slot).collect();
        let group = self.next_group();
        let encoded = frame::encode(&summary);

        let mut tickets = Vec::new();
        for (slot, disk) in &disks {
            let own_changes = changes.iter().flatten().filter(|(own, _)| own == slot);
            let mut record = Record {
                group,
                previous: self.committed.position,
                summary: encoded.clone(),
                changes: own_changes.map(|(_, change)| change.clone()).collect(),
                removals: summary.removals_on(*slot),
                ..Record::default()
            };
            tickets.push(disk.submit(Lane::Write, move |disk| disk.write_record(&mut record)));
        }
        wait_for_all(tickets);

        self.committed.position = group;
        Ok(summary.participants)
    }

    fn install(&mut self, closed: &Closed, changes: &[Changes]) {
        for (closed, changes) in closed.chunks.iter().zip(changes) {
            self.groups.chunks.install(closed, changes);
            self.committed.touched.insert(closed.chunk.id, closed.chunk.clone());
        }
        for chunk in &closed.deleted {
            chunk.mark_gone();
        }
        for (slot, disk) in self.groups.roster.online_disks() {
            for chunk in closed.summary.removals_on(slot) {
                disk.install_removal(chunk);
            }
        }
    }
}
