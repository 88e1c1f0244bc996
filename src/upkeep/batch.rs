//! Carrying out orders for new shards a batch at a time, so that small chunks share
//! their syncs, and removing shards that no chunk lists.

use super::notes::Losses;
use super::{Job, Upkeep};
use crate::base::error::{Kind, Result};
use crate::disk::{Disk, Lane};
use crate::format::{ChunkId, Slot};
use crate::fs::{Ino, Listed};
use crate::store::{Helpers, Method, Order, Rebuild, Tally};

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
        Self {
            upkeep,
            job,
            helpers,
            method,
            tally: Tally::default(),
            losses: Losses::default(),
            waits_for_disks: false,
            rebuilds: Vec::new(),
            owners: Vec::new(),
            batch_bytes: 0,
        }
    }

    fn give_up(&mut self, listed: &Listed) {
        let lacks_disks =
            listed.chunk.layout().places.iter().any(|place| self.upkeep.store().roster().disk(place.slot).is_none());
        self.waits_for_disks |= lacks_disks;
        match listed.ino {
            Some(ino) if lacks_disks => {
                self.losses.out_of_reach.insert(ino);
            }
            owner => self.losses.add(owner),
        }
    }

    /// Adds new shards for a chunk to the batch. Returns whether that filled the batch, which is then done.
    pub fn order(&mut self, listed: Listed, targets: Vec<(usize, Slot)>) -> Result<bool> {
        let store = self.upkeep.store();
        let bytes = listed.chunk.shard_bytes() * targets.len() as u64;
        match store.rebuilder().begin(Order { chunk: listed.chunk.clone(), targets }) {
            Err(error) if error.kind == Kind::Unavailable && store.stopped().is_none() => self.give_up(&listed),
            Err(error) => return Err(error),
            Ok(rebuild) => {
                if let Some(rebuild) = rebuild {
                    self.rebuilds.push(rebuild);
                    self.owners.push(listed.ino);
                }
                self.batch_bytes += bytes;
            }
        }

        let is_full =
            self.rebuilds.len() >= BATCH_CHUNKS_MAX || self.batch_bytes >= BATCH_BYTES_MAX.min(4 * store.chunk_bytes());
        if is_full {
            self.finish_batch()?;
        }
        Ok(is_full)
    }

    pub fn finish_batch(&mut self) -> Result<()> {
        let store = self.upkeep.store();
        let mut rebuilds = std::mem::take(&mut self.rebuilds);
        let owners = std::mem::take(&mut self.owners);
        self.batch_bytes = 0;

        store.rebuilder().fill(&mut rebuilds, self.method, self.helpers, self.job, &mut self.tally)?;
        store.rebuilder().finish(&mut store.turn(), &mut rebuilds, &mut self.tally)?;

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
        let Some(disk) = self.store().roster().disk(slot) else { return Ok(()) };
        let end = self.store().next_chunk();
        let is_unlisted = |id: &ChunkId| match self.fs.chunk_by_id(*id) {
            Ok(Some(listed)) => listed.chunk.layout().places.iter().all(|place| place.slot != slot),
            Ok(None) => true,
            Err(_) => false,
        };

        let mut from = 0;
        loop {
            let listing = disk.submit(Lane::Read, move |disk| disk.list_shards(from));
            let mut shards = listing.wait().unwrap_or_default();
            shards.retain(|id| *id < end);
            let Some(last) = shards.last() else { return Ok(()) };
            from = last + 1;

            shards.retain(is_unlisted);
            if !shards.is_empty() {
                // What made them unlisted must be durable first.
                self.fs.flush()?;
                let remove = move |disk: &Disk| {
                    for id in &shards {
                        disk.remove_shard(*id)?;
                    }
                    disk.sync_shards()
                };
                disk.submit(Lane::Write, remove).wait();
            }
        }
    }

    /// Sweeps every disk if work that moves shards was cut short. A disk that is away is swept when it catches up.
    pub(super) fn sweep_if_due(&self) -> Result<()> {
        if self.store().config().sweep_due {
            for (slot, _) in self.store().roster().online_disks() {
                self.sweep(slot)?;
            }
            self.store().configure(|config| config.sweep_due = false);
            self.fs.commit()?;
        }
        Ok(())
    }
}
