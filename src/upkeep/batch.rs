//! Carrying out orders for new shards a batch at a time, so that small chunks share
//! their syncs, and removing shards that no chunk lists.

use super::notes::Losses;
use super::{Job, Upkeep};
use crate::base::error::{Kind, Result};
use crate::disk::{ChunkId, Lane};
use crate::fs::{Ino, Listed};
use crate::store::{Helpers, Method, Order, Rebuild, Slot, Tally};

const BATCH_CHUNKS_MAX: usize = 64;
/// An interruption loses at most about this much work.
const BATCH_BYTES_MAX: u64 = 64 << 20;

/// A job's tools and its results so far.
pub(super) struct Work<'a> {
    pub upkeep: &'a Upkeep,
    pub job: &'a Job,
    pub helpers: &'a dyn Helpers,
    pub method: Method,
    pub tally: Tally,
    pub losses: Losses,
    /// A chunk was left as it was, and may do better when other disks are back.
    pub waits_for_disks: bool,
    rebuilds: Vec<Rebuild>,
    owners: Vec<Option<Ino>>,
    batch_bytes: u64,
}

impl<'a> Work<'a> {
    pub fn new(upkeep: &'a Upkeep, job: &'a Job, helpers: &'a dyn Helpers, method: Method) -> Self {
        let (tally, losses) = Default::default();
        Self {
            upkeep,
            job,
            helpers,
            method,
            tally,
            losses,
            waits_for_disks: false,
            rebuilds: Vec::new(),
            owners: Vec::new(),
            batch_bytes: 0,
        }
    }

    fn give_up(&mut self, listed: &Listed) {
        let lacks_disks =
            listed.chunk.layout().places.iter().any(|place| self.upkeep.store().disk(place.slot).is_none());
        self.waits_for_disks |= lacks_disks;
        match listed.ino {
            Some(ino) if lacks_disks => drop(self.losses.out_of_reach.insert(ino)),
            owner => self.losses.add(owner),
        }
    }

    /// Adds new shards for a chunk to the batch. Returns whether that filled the batch, which is then done.
    pub fn order(&mut self, listed: Listed, targets: Vec<(usize, Slot)>) -> Result<bool> {
        let store = self.upkeep.store();
        let bytes = listed.chunk.shard_bytes() * targets.len() as u64;
        match store.begin_rebuild(Order { chunk: listed.chunk.clone(), targets }) {
            Err(error) if error.kind == Kind::Unavailable && store.stopped().is_none() => self.give_up(&listed),
            other => {
                self.rebuilds.extend(other?);
                self.owners.resize(self.rebuilds.len(), listed.ino);
                self.batch_bytes += bytes;
            }
        }
        let is_full =
            self.rebuilds.len() >= BATCH_CHUNKS_MAX || self.batch_bytes >= BATCH_BYTES_MAX.min(4 * store.chunk_bytes());
        if is_full { self.finish_batch().map(|()| true) } else { Ok(false) }
    }

    pub fn finish_batch(&mut self) -> Result<()> {
        let (mut rebuilds, owners) = (std::mem::take(&mut self.rebuilds), std::mem::take(&mut self.owners));
        let store = self.upkeep.store();
        self.batch_bytes = 0;
        store.fill(&mut rebuilds, self.method, self.helpers, self.job, &mut self.tally)?;
        store.turn().finish(&mut rebuilds, &mut self.tally)?;
        for (rebuild, ino) in rebuilds.iter().zip(owners) {
            if rebuild.is_abandoned {
                self.give_up(&Listed { chunk: rebuild.chunk.clone(), ino });
            } else if rebuild.has_lost_rows {
                self.losses.add(ino);
            }
        }
        Ok(())
    }
}

impl Upkeep {
    /// Removes the shards on one disk that belong to no chunk, or to a chunk that no longer lists that disk.
    pub(super) fn sweep(&self, slot: Slot) -> Result<()> {
        let Some(disk) = self.store().disk(slot) else { return Ok(()) };
        let (mut from, end) = (0, self.store().next_chunk());
        let is_unlisted = |id: &ChunkId| match self.fs.chunk_by_id(*id) {
            Ok(Some(listed)) => listed.chunk.layout().places.iter().all(|place| place.slot != slot),
            Ok(None) => true,
            Err(_) => false,
        };
        loop {
            let mut shards = disk.submit(Lane::Read, move |disk| disk.list_shards(from)).wait().unwrap_or_default();
            shards.retain(|id| *id < end);
            let Some(last) = shards.last() else { return Ok(()) };
            from = last + 1;
            shards.retain(is_unlisted);
            if !shards.is_empty() {
                // What made them unlisted must be durable first.
                self.fs.flush()?;
                let remove = move |disk: &crate::disk::Disk| {
                    shards.iter().try_for_each(|id| disk.remove_shard(*id)).and_then(|()| disk.sync_shards())
                };
                disk.submit(Lane::Write, remove).wait();
            }
        }
    }

    /// Sweeps every disk if work that moves shards was cut short. A disk that is away is swept when it catches up.
    pub(super) fn sweep_if_due(&self) -> Result<()> {
        if self.store().config().sweep_due {
            self.store().online_disks().iter().try_for_each(|(slot, _)| self.sweep(*slot))?;
            self.store().configure(|config| config.sweep_due = false);
            self.fs.commit()?;
        }
        Ok(())
    }
}
