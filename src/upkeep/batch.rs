//! Carrying out orders for new shards a batch at a time, so that small chunks share
//! their syncs, and removing shards that no chunk lists.

use super::losses::Losses;
use super::{Job, Upkeep};
use crate::base::error::Result;
use crate::code::PARITY_MAX;
use crate::disk::{Disk, Lane};
use crate::format::{ChunkId, Slot, SlotSet};
use crate::fs::{Listed, Owner};
use crate::store::{Damage, Helpers, Method, Order, Rebuild, Tally};

const BATCH_CHUNKS_MAX: usize = 256;
/// A batch gives each disk so many chunks' worth. An interruption loses it, and its syncs cost a few MiB a disk.
const BATCH_CHUNKS_PER_DISK: u64 = 4;
const BATCH_BYTES_MAX: u64 = 4 << 30;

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
    /// A shard that cannot be rebuilt in full is to stay on its missing disk, which may yet return.
    pub keeps_hope: bool,
    rebuilds: Vec<Rebuild>,
    owners: Vec<Owner>,
    batch_bytes: u64,
    /// The disks that the batch writes to.
    batch_disks: SlotSet,
    /// How much the chunks of the batch need it.
    batch_urgency: usize,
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
            keeps_hope: false,
            rebuilds: Vec::new(),
            owners: Vec::new(),
            batch_bytes: 0,
            batch_disks: SlotSet::EMPTY,
            batch_urgency: 0,
        }
    }

    /// Records what cannot be read because of `damage`, for good or until disks are back.
    fn note_victims(&mut self, listed: &Listed, damage: &Damage, is_for_good: bool) {
        let (fs, chunk) = (&self.upkeep.fs, &listed.chunk);
        let parts = if is_for_good { &mut self.losses.files } else { &mut self.losses.out_of_reach };
        self.losses.in_catalog |= listed.owner == Owner::Catalog
            || fs.add_parts_in_rows(chunk, &damage.lost, true, parts).is_err()
            || fs.add_parts_in_rows(chunk, &damage.doubtful, false, parts).is_err();
    }

    /// Records what is lost for good.
    pub fn note_damage(&mut self, listed: &Listed, damage: &Damage) {
        if damage.is_none() {
            return;
        }
        self.note_victims(listed, damage, true);

        // The neighbours of lost bytes can be read, but have no parity left until they are moved.
        // Moving them would outdate the shard of a disk that is away, which may hold what is lost here.
        if listed.owner == Owner::Pack
            && self.upkeep.store().away_count(&listed.chunk) == 0
            && let Err(error) = self.upkeep.fs.empty_pack(&listed.chunk, self.job)
        {
            log::warn!("cannot move the sound files out of a damaged pack: {error}");
        }
    }

    /// Records that too few of a chunk's shards can be read.
    pub fn give_up(&mut self, listed: &Listed) {
        let damage = Damage { lost: listed.chunk.layout().rows, ..Damage::default() };
        let waits_for_disks = self.upkeep.store().away_count(&listed.chunk) > 0;
        self.note_victims(listed, &damage, !waits_for_disks);
        self.waits_for_disks |= waits_for_disks;
    }

    /// Ends the batch if it is of more urgent chunks than come now. Returns whether it did.
    pub fn move_on_to(&mut self, urgency: usize) -> Result<bool> {
        let is_over = urgency != self.batch_urgency && !self.rebuilds.is_empty();
        self.batch_urgency = urgency;
        if is_over {
            self.finish_batch()?;
        }
        Ok(is_over)
    }

    /// Adds new shards for a chunk to the batch. Returns whether that filled the batch, which is then done.
    pub fn order(&mut self, listed: Listed, targets: Vec<(usize, Slot)>) -> Result<bool> {
        let store = self.upkeep.store();
        let bytes = listed.chunk.shard_bytes() * targets.len() as u64;
        self.batch_disks = self.batch_disks.union(targets.iter().map(|(_, slot)| *slot).collect());
        match store.rebuilder().begin(Order { chunk: listed.chunk.clone(), targets }) {
            Err(error) if store.is_out_of_reach(&error) => self.give_up(&listed),
            Err(error) => return Err(error),
            Ok(rebuild) => {
                if let Some(rebuild) = rebuild {
                    self.rebuilds.push(rebuild);
                    self.owners.push(listed.owner);
                }
                self.batch_bytes += bytes;
            }
        }

        let full_bytes = BATCH_CHUNKS_PER_DISK * store.chunk_bytes() * self.batch_disks.len() as u64;
        let full_bytes = full_bytes.min(BATCH_BYTES_MAX).min(self.job.batch_bytes_max());
        let is_full = self.rebuilds.len() >= BATCH_CHUNKS_MAX || self.batch_bytes >= full_bytes;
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
        self.batch_disks = SlotSet::EMPTY;

        store.rebuilder().fill(&mut rebuilds, self.method, self.helpers, self.job, &mut self.tally)?;
        for rebuild in rebuilds.iter_mut().filter(|_| self.keeps_hope) {
            rebuild.is_abandoned |= !rebuild.lost_rows.is_empty();
        }
        store.rebuilder().finish(&mut store.turn(), &mut rebuilds, &mut self.tally)?;

        for (rebuild, owner) in rebuilds.iter().zip(owners) {
            let listed = Listed { chunk: rebuild.chunk.clone(), owner };
            if rebuild.is_abandoned {
                self.give_up(&listed);
            } else {
                self.note_damage(&listed, &Damage { lost: rebuild.lost_rows.clone(), ..Damage::default() });
            }
        }
        Ok(())
    }
}

impl Upkeep {
    /// All chunks, each with its urgency: the catalog's first, and then those with the most shards on `short`.
    /// A chunk may come again once it is less urgent.
    pub(super) fn neediest_first(&self, short: SlotSet) -> impl Iterator<Item = (usize, Listed)> {
        let worst = short.len().clamp(1, PARITY_MAX);
        let of_catalog = self.fs.chunks(0).take_while(|listed| listed.owner == Owner::Catalog);
        let of_files = (1..=worst).rev().flat_map(move |urgency| {
            let is_due = move |listed: &Listed| {
                listed.owner != Owner::Catalog
                    && listed.chunk.slots().intersection(short).len().clamp(1, worst) == urgency
            };
            self.fs.chunks(0).filter(is_due).map(move |listed| (urgency, listed))
        });
        of_catalog.map(move |listed| (worst + 1, listed)).chain(of_files)
    }

    /// Removes the shards on one disk that belong to no chunk, or to a chunk that no longer lists that disk.
    pub(super) fn sweep(&self, slot: Slot) -> Result<()> {
        let Some(disk) = self.store().roster().disk(slot) else { return Ok(()) };
        let end = self.store().next_chunk();
        let is_unlisted = |id: &ChunkId| match self.fs.chunk_by_id(*id) {
            Ok(Some(listed)) => listed.chunk.layout().places.iter().all(|place| place.slot != slot),
            Ok(None) => true,
            Err(_) => false,
        };
        let remove_unlisted = |mut shards: Vec<ChunkId>| -> Result<()> {
            shards.retain(is_unlisted);
            if shards.is_empty() {
                return Ok(());
            }
            // What made them unlisted must be durable first.
            self.fs.flush()?;
            let remove = move |disk: &Disk| {
                for id in &shards {
                    disk.remove_stray_shard(*id)?;
                }
                disk.sync_shards()
            };
            disk.submit(Lane::Write, remove).wait();
            Ok(())
        };

        let mut from = 0;
        loop {
            let listing = disk.submit(Lane::Read, move |disk| disk.list_shards(from));
            let mut shards = listing.wait().unwrap_or_default();
            shards.retain(|id| *id < end);
            let Some(last) = shards.last() else { break };
            from = last + 1;
            remove_unlisted(shards)?;
        }
        // The label may name shards whose files have gone.
        remove_unlisted(disk.recent_shards().into_iter().filter(|id| *id < end).collect())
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
