//! Emptying disks, present or not, onto the others, and striking them off.

use std::sync::Arc;

use super::batch::Work;
use super::notes::Notes;
use super::rooms::{Moves, Rooms};
use super::{Job, RepairReport, ReshapeReport, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::id::Id;
use crate::base::text::{counted, show, show_all, size};
use crate::code::Spec;
use crate::disk::volume::Site;
use crate::disk::{Disk, Lane};
use crate::format::{Slot, SlotSet};
use crate::fs::Listed;
use crate::store::{Helpers, Method, NoHelpers, Store};

/// The code of files that needs the most disks.
pub(super) fn widest_spec(store: &Store) -> Spec {
    let in_use = store.census().into_iter().map(|(spec, _)| spec).filter(|spec| !spec.is_copies());
    in_use.chain([store.config().spec]).max_by_key(|spec| spec.nodes()).unwrap_or(store.config().spec)
}

fn no_room() -> Error {
    Error::failed(
        "the other disks have run out of room. Delete files or add a disk and run mendfs remove again, or keep the disk with mendfs cancel",
    )
}

impl Work<'_> {
    /// Empties those of `slots` that are draining, and strikes them off. A disk that stops draining meanwhile stays.
    fn drain(&mut self, slots: SlotSet) -> Result<()> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        let draining = || slots.intersection(upkeep.draining_slots());
        if draining().is_empty() {
            return Ok(());
        }
        self.job.expect(slots.iter().map(|slot| upkeep.slot_bytes(slot)).sum());
        upkeep.fs.flush()?;
        for chunk in store.catalog_file().chunks() {
            // With no disk left to move a copy to, the catalog gets fewer.
            let unused = Rooms::of(upkeep, SlotSet::EMPTY).slots().minus(chunk.slots());
            if unused.len() < chunk.slots().intersection(slots).len() {
                upkeep.fs.recode_catalog(vec![chunk], self.job)?;
            }
        }
        let heir = Notes::of(store).replacing.and_then(|(_, new)| store.config().slot_of(new));
        let is_urgent = !slots.minus(store.roster().online_slots()).is_empty();
        let choose = |rooms: &mut Rooms, listed: &Listed| -> Result<Moves> {
            rooms.move_off(listed, draining(), heir, is_urgent).map_err(|_| no_room())
        };
        self.move_shards(choose)?;
        draining().iter().try_for_each(|slot| upkeep.dismiss_if_empty(slot))
    }

    pub(super) fn drain_all(&mut self) -> Result<()> {
        self.drain(self.upkeep.draining_slots())
    }

    /// Rebuilds the disks that the pool has decided to do without.
    pub(super) fn heal(&mut self) -> Result<()> {
        let store = self.upkeep.store();
        let (config, notes) = (store.config(), Notes::of(store));
        self.keeps_hope = true;
        self.drain(notes.healed.iter().filter_map(|healed| config.slot_of(healed.disk)).collect())?;
        self.keeps_hope = false;
        self.upkeep.report_repair(self, vec!["the other disks".to_owned()]).map(drop)
    }
}

impl Upkeep {
    fn draining_slots(&self) -> SlotSet {
        self.store().config().members().filter(|(_, member)| member.draining).map(|(slot, _)| slot).collect()
    }

    pub(super) fn set_draining(&self, slot: Slot, is_draining: bool) {
        self.store()
            .configure(|config| config.member_mut(slot).into_iter().for_each(|member| member.draining = is_draining));
        self.fs.note_change();
    }

    /// Calls off whatever was to become of a member. The shards that have left it stay where they are.
    pub fn keep_member(&self, slot: Slot) {
        let Some(id) = self.store().config().member_mut(slot).map(|member| member.id) else { return };
        self.set_draining(slot, false);
        self.note(|notes| {
            notes.healed.retain(|healed| healed.disk != id);
            notes.replacing.take_if(|(old, _)| *old == id);
        });
    }

    fn dismiss_if_empty(&self, slot: Slot) -> Result<()> {
        // A disk that comes back by itself stops draining.
        let _door = self.door.lock();
        if !self.draining_slots().contains(slot) {
            return Ok(());
        }
        if self.slot_bytes(slot) > 0 || !self.fs.can_list_chunks() {
            if self.fs.is_short_of_space() {
                return Err(no_room());
            }
            return Err(Error::unavailable(
                "some shards could not be moved, so the disk stays. Run mendfs scrub, delete the files that it names, and try again",
            ));
        }
        let mut turn = self.store().turn();
        let disk = turn.dismiss(slot);
        let config = self.store().config();
        self.note(|notes| {
            notes.replacing.take_if(|(old, _)| config.slot_of(*old).is_none());
            notes.offline.retain(|id| config.slot_of(*id).is_some());
        });
        self.fs.flush_in(&mut turn)?;
        drop(turn);
        if let Some(disk) = disk {
            disk.submit(Lane::Write, Disk::erase).wait();
            disk.close();
        }
        Ok(())
    }

    pub(super) fn check_removable(&self, slots: SlotSet) -> Result<()> {
        let store = self.store();
        let config = store.config();
        let paths =
            show_all(config.members().filter(|(slot, _)| slots.contains(*slot)).map(|(_, member)| member.path()));
        let left = store.roster().online_slots().intersection(config.active_slots()).minus(slots);
        let widest = widest_spec(store);
        if left.len() < widest.nodes() {
            let is_degraded = !store.roster().missing_members(&config).is_empty();
            let narrower = super::advice::narrower_code(store, left.len()).filter(|_| is_degraded);
            let flags = narrower.map(|spec| format!(" {}", super::advice::flags_for(spec))).unwrap_or_default();
            return Err(Error::failed(format!(
                "cannot remove {paths}: {widest} needs {} disks, and {} would be left. First use mendfs add or mendfs convert{flags}",
                widest.nodes(),
                counted(left.len(), "working disk")
            )));
        }
        self.sweep_if_due()?;
        self.fs.flush()?;
        let mut rooms = Rooms::of(self, slots);
        let mut short_bytes = 0;
        for listed in self.fs.chunks(0) {
            // A catalog that is on all the disks gets a copy fewer instead.
            let has_other_disks =
                left.minus(listed.chunk.slots()).len() >= listed.chunk.slots().intersection(slots).len();
            if let Err(bytes) = rooms.move_off(&listed, slots, None, false)
                && has_other_disks
            {
                short_bytes += bytes;
            }
        }
        if short_bytes > 0 {
            return Err(Error::failed(format!(
                "cannot remove {paths}: the other disks have no room for {} of it. Delete files or add a disk",
                size(short_bytes)
            )));
        }
        Ok(())
    }

    /// Drains a disk, present or not, onto the others.
    pub fn remove(&self, job: &Job, slot: Slot) -> Result<ReshapeReport> {
        self.check_removable(SlotSet::only(slot))?;
        // The owner wants it gone, even if it comes back.
        self.keep_member(slot);
        self.set_draining(slot, true);
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.drain(SlotSet::only(slot))?;
        work.reshape_report(0)
    }

    /// Takes in a new disk as the heir of the member in `old`, which starts to drain.
    pub fn enlist_heir(&self, old: Slot, site: Arc<dyn Site>) -> Result<()> {
        let _door = self.door.lock();
        let store = self.store();
        let candidate = store.roster().examine(site)?;
        self.check_erasable(&candidate)?;
        self.check_size(&candidate, old)?;
        self.admit(|turn| {
            let new = turn.enlist(candidate, None)?;
            let id_of = |slot: Slot| -> Option<Id> { store.config().member_mut(slot).map(|member| member.id) };
            self.keep_member(old);
            let replacing = id_of(old).zip(id_of(new));
            self.note(|notes| notes.replacing = replacing);
            self.set_draining(old, true);
            Ok(())
        })
    }

    /// The member that is being replaced, and its heir.
    pub fn replacement(&self) -> Option<(Slot, Slot)> {
        let (config, (old, new)) = (self.store().config(), Notes::of(self.store()).replacing?);
        config.slot_of(old).zip(config.slot_of(new))
    }

    /// Copies the shards of a member that is being replaced to its heir, and strikes it off.
    pub fn retire(&self, job: &Job, method: Method, helpers: &dyn Helpers) -> Result<RepairReport> {
        let mut work = Work::new(self, job, helpers, method);
        let mut repaired: Vec<String> = work.catch_up()?.iter().map(|disk| show(disk.path())).collect();
        if let Some((old, new)) = self.replacement() {
            work.drain(SlotSet::only(old))?;
            repaired.extend(self.store().config().member_mut(new).map(|member| show(member.path())));
        }
        self.report_repair(&work, repaired)
    }
}
