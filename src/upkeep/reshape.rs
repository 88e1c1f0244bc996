//! Adding and removing disks, by moving shards.
//!
//! A shard is built on its new disk before the old one is given up, so no chunk is
//! ever less protected than it was.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::notes::Notes;
use super::{Job, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::text::{counted, show, size};
use crate::disk::volume::Site;
use crate::disk::{Disk, Lane};
use crate::format::Slot;
use crate::fs::Listed;
use crate::store::{Method, NoHelpers, Pace};

const HEADROOM_SHARDS: u64 = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReshapeReport {
    pub bytes_moved: u64,
    pub chunks_converted: u64,
    pub seconds: f64,
    /// Of the pool afterwards.
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub unrecoverable: Vec<String>,
}

/// The free space of the disks that can take shards, as it will be after the moves chosen so far.
struct Rooms {
    free: BTreeMap<Slot, u64>,
    nodes: usize,
    /// What each disk should keep free, so that the chunks that it has can still grow.
    headroom_bytes: u64,
}

impl Rooms {
    fn of(upkeep: &Upkeep, without: Option<Slot>) -> Self {
        let store = upkeep.store();
        let config = store.config();
        let active = config.members().filter(|(slot, member)| !member.draining && Some(*slot) != without);
        let free: BTreeMap<Slot, u64> =
            active.filter_map(|(slot, _)| Some((slot, store.space().of_disk(slot)?.free_bytes))).collect();

        let mean_bytes = free.values().sum::<u64>() / free.len().max(1) as u64;
        let headroom_bytes = (HEADROOM_SHARDS * config.chunk_bytes / u64::from(config.spec.data)).min(mean_bytes / 2);
        Self { free, nodes: config.spec.nodes(), headroom_bytes }
    }

    /// How much free space lies on disks that have more of it than chunks could use.
    fn stranded_bytes(&self) -> u64 {
        let level = self.free.values().sum::<u64>() / self.nodes as u64;
        self.free.values().map(|free| free.saturating_sub(level)).sum()
    }

    /// About how much balancing has to move.
    fn misplaced_bytes(&self) -> u64 {
        self.stranded_bytes() + self.free.values().map(|free| self.headroom_bytes.saturating_sub(*free)).sum::<u64>()
    }

    /// The emptiest disk that holds no shard of the chunk.
    fn emptiest_for(&self, slots: &[Slot]) -> Option<(Slot, u64)> {
        self.free
            .iter()
            .filter(|(slot, _)| !slots.contains(slot))
            .map(|(slot, free)| (*slot, *free))
            .max_by_key(|(_, free)| *free)
    }

    fn note_move(&mut self, from: Slot, to: Slot, bytes: u64) {
        if let Some(free) = self.free.get_mut(&from) {
            *free += bytes;
        }
        if let Some(free) = self.free.get_mut(&to) {
            *free = free.saturating_sub(bytes);
        }
    }

    /// Where the chunk's shard on `from` can go: (node, disk). An error says how much found no room.
    fn move_off(&mut self, listed: &Listed, from: Slot) -> std::result::Result<Option<(usize, Slot)>, u64> {
        let slots = slots_of(listed);
        let bytes = listed.chunk.shard_space_bytes();
        let Some(node) = slots.iter().position(|slot| *slot == from) else { return Ok(None) };
        let (to, _) = self.emptiest_for(&slots).filter(|(_, free)| *free >= bytes).ok_or(bytes)?;
        self.note_move(from, to, bytes);
        Ok(Some((node, to)))
    }

    /// A move from the chunk's fullest disk to the emptiest other, if that makes more space usable.
    fn level(&mut self, listed: &Listed) -> Option<(usize, Slot)> {
        let slots = slots_of(listed);
        let bytes = listed.chunk.shard_space_bytes();
        let (to, most) = self.emptiest_for(&slots)?;
        let frees = slots.iter().enumerate().filter_map(|(node, slot)| Some((node, *self.free.get(slot)?)));
        let (node, least) = frees.min_by_key(|(_, free)| *free)?;

        let narrows_gap = least + 2 * bytes <= most;
        let is_needed = least < self.headroom_bytes || self.stranded_bytes() > 0;
        if !narrows_gap || !is_needed {
            return None;
        }
        self.note_move(slots[node], to, bytes);
        Some((node, to))
    }
}

fn slots_of(listed: &Listed) -> Vec<Slot> {
    listed.chunk.layout().places.iter().map(|place| place.slot).collect()
}

impl Work<'_> {
    /// One pass over all chunks. Returns whether `choose` found anything to move.
    fn move_shards(
        &mut self,
        mut choose: impl FnMut(&mut Rooms, &Listed) -> Result<Option<(usize, Slot)>>,
    ) -> Result<bool> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        upkeep.sweep_if_due()?;
        upkeep.fs.flush()?;

        let mut rooms = Rooms::of(upkeep, None);
        let mut has_moved = false;
        for listed in upkeep.fs.chunks(0) {
            self.job.advance(0)?;
            let Some(target) = choose(&mut rooms, &listed)? else { continue };
            if !has_moved {
                has_moved = true;
                store.configure(|config| config.sweep_due = true);
                upkeep.fs.commit()?;
            }

            let batch_is_done = self.order(listed, vec![target])?;
            if batch_is_done {
                upkeep.fs.flush()?;
                rooms = Rooms::of(upkeep, None);
            }
        }

        self.finish_batch()?;
        store.configure(|config| config.sweep_due = false);
        upkeep.fs.flush()?;
        Ok(has_moved)
    }

    /// Moves shards until the pool can use all its free space.
    pub fn balance(&mut self) -> Result<()> {
        self.upkeep.sweep_if_due()?;
        self.upkeep.fs.flush()?;

        let mut misplaced_before = u64::MAX;
        loop {
            let misplaced = Rooms::of(self.upkeep, None).misplaced_bytes();
            // Each pass must help, or writers could keep it going for ever.
            if misplaced == 0 || misplaced >= misplaced_before {
                break;
            }
            misplaced_before = misplaced;

            let movable = self.upkeep.fs.chunks(0).map(|listed| listed.chunk.shard_bytes()).sum();
            self.job.expect(misplaced.min(movable));
            self.move_shards(|rooms, listed| Ok(rooms.level(listed)))?;
        }

        self.upkeep.note(|notes| notes.balance_due = false);
        Ok(())
    }

    /// Empties a draining disk and strikes it off.
    fn drain(&mut self, slot: Slot) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        self.job.expect(upkeep.slot_bytes(slot));
        upkeep.fs.flush()?;
        for chunk in store.catalog_file().chunks().into_iter().filter(|chunk| chunk.slots().contains(slot)) {
            let others = Rooms::of(upkeep, None).free;
            if others.keys().all(|other| chunk.slots().contains(*other)) {
                upkeep.fs.recode_catalog(vec![chunk], self.job)?;
            }
        }

        let no_room = |_| {
            Error::failed(
                "the other disks have run out of room. Delete files or add a disk, and run mendfs remove again",
            )
        };
        self.move_shards(|rooms, listed| rooms.move_off(listed, slot).map_err(no_room))?;
        if upkeep.slot_bytes(slot) > 0 || !upkeep.fs.can_list_chunks() {
            return Err(Error::unavailable(
                "some shards could not be moved, so the disk stays. Run mendfs scrub, delete the files that it names, and try again",
            ));
        }

        let mut turn = store.turn();
        let disk = turn.dismiss(slot);
        upkeep.fs.flush_in(&mut turn)?;
        drop(turn);
        if let Some(disk) = disk {
            disk.submit(Lane::Write, Disk::erase).wait();
            disk.close();
        }
        Ok(())
    }

    pub fn reshape_report(&self, chunks_converted: u64) -> Result<ReshapeReport> {
        let upkeep = self.upkeep;
        let lost = self.losses.paths(&upkeep.fs, false, self.job)?;
        let unrecoverable = upkeep.note_lost(lost, &self.losses);
        upkeep.fs.flush()?;

        let space = upkeep.store().space().usable();
        Ok(ReshapeReport {
            bytes_moved: self.tally.bytes_rebuilt,
            chunks_converted,
            seconds: self.job.progress().seconds,
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            unrecoverable,
        })
    }
}

impl Upkeep {
    /// Takes in a further disk. `balance` then makes its space usable.
    pub fn add(&self, site: Arc<dyn Site>) -> Result<()> {
        let _door = self.door.lock();
        let candidate = self.store().roster().examine(site)?;
        let Some(candidate) = self.readmit_candidate(candidate)? else { return Ok(()) };
        self.check_erasable(&candidate)?;

        self.admit(|turn| {
            turn.enlist(candidate, None)?;
            self.note(|notes| notes.balance_due = true);
            Ok(())
        })
    }

    pub fn balance(&self, job: &Job) -> Result<ReshapeReport> {
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.balance()?;
        self.fs.fit_catalog(job)?;
        work.reshape_report(0)
    }

    fn check_removable(&self, slot: Slot) -> Result<()> {
        let store = self.store();
        let config = store.config();
        let path =
            config.members().find(|(own, _)| *own == slot).map(|(_, member)| show(member.path())).unwrap_or_default();
        self.sweep_if_due()?;
        self.fs.flush()?;
        let mut rooms = Rooms::of(self, Some(slot));

        let mut widest = config.spec;
        for (spec, _) in store.census() {
            if !spec.is_copies() && spec.nodes() > widest.nodes() {
                widest = spec;
            }
        }
        if rooms.free.len() < widest.nodes() {
            let needed = widest.nodes();
            let left = counted(rooms.free.len(), "working disk");
            return Err(Error::failed(format!(
                "cannot remove {path}: {widest} needs {needed} disks, and {left} would be left. First use mendfs add or mendfs convert"
            )));
        }

        let mut short_bytes = 0;
        for listed in self.fs.chunks(0) {
            let planned = rooms.move_off(&listed, slot);
            // A catalog that is on all the disks gets a copy fewer instead.
            if let Err(bytes) = planned
                && rooms.emptiest_for(&slots_of(&listed)).is_some()
            {
                short_bytes += bytes;
            }
        }
        if short_bytes > 0 {
            return Err(Error::failed(format!(
                "cannot remove {path}: the other disks have no room for {} of it. Delete files or add a disk",
                size(short_bytes)
            )));
        }
        Ok(())
    }

    /// Drains a disk, present or not, onto the others.
    pub fn remove(&self, job: &Job, slot: Slot) -> Result<ReshapeReport> {
        self.check_removable(slot)?;
        self.store().configure(|config| {
            if let Some(member) = config.member_mut(slot) {
                member.draining = true;
            }
        });

        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.drain(slot)?;
        work.reshape_report(0)
    }

    /// Whether `resume` has anything to do.
    pub(super) fn has_unfinished_work(&self) -> bool {
        let config = self.store().config();
        config.sweep_due
            || Notes::of(self.store()).balance_due
            || config.members().any(|(_, member)| member.draining)
            || self.is_converting()
            || self.fs.can_fit_catalog()
    }

    /// Finishes whatever adding, removing or converting was cut short.
    pub fn resume(&self, job: &Job) -> Result<()> {
        self.sweep_if_due()?;
        let mut work = Work::new(self, job, &NoHelpers, Method::default());

        if Notes::of(self.store()).balance_due {
            work.balance()?;
        }
        if self.is_converting() && self.check_healthy().is_ok() {
            work.convert_chunks(false)?;
        }
        self.fs.fit_catalog(job)?;

        let config = self.store().config();
        for (slot, member) in config.members() {
            if member.draining {
                work.drain(slot)?;
            }
        }
        Ok(())
    }
}
