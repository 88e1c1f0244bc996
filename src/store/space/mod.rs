//! Free space: promising it before a write is accepted, and choosing the disks for a chunk.

mod ledger;
mod placement;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub use self::ledger::DiskSpace;
use self::ledger::Ledger;
pub(super) use self::ledger::Promises;
pub use self::placement::usable_bytes;
use super::roster::Roster;
use crate::base::error::{Errno, Result};
use crate::disk::{Disk, ask_each};
use crate::format::{Member, Slot, SlotSet};

/// With less than this free, the figures are fetched anew before a write.
const TIGHT_BYTES: u64 = 1 << 30;
const FRESH_FOR: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// Fails with `ENOSPC` rather than use a disk's margin.
    IfRoom,
    /// May use most of the margin, for moving data in order to free more than it takes.
    ToFree,
    /// For the catalog, which must take what is needed to record a deletion.
    Always,
}

pub struct Space {
    roster: Arc<Roster>,
    ledger: Mutex<Ledger>,
    /// Held while the disks are being asked, so that an old answer cannot replace a newer one.
    refreshing: Mutex<()>,
}

impl Space {
    pub(super) fn new(roster: Arc<Roster>) -> Self {
        Self { roster, ledger: Mutex::new(Ledger::new()), refreshing: Mutex::default() }
    }

    /// Asks the disks how much space they have.
    pub fn refresh(&self) {
        let _one_at_a_time = self.refreshing.lock();
        self.ask_disks();
    }

    fn ask_disks(&self) {
        let disks = self.roster.online_disks();
        let settled = self.ledger.lock().settled();
        let answers = ask_each(disks.iter().map(|(_, disk)| disk), Disk::space);
        let slots = disks.iter().map(|(slot, _)| *slot);
        self.ledger.lock().note_reports(slots.zip(answers), settled);
    }

    /// Other programs may fill a disk too, so old figures do only while there is plenty.
    pub fn refresh_if_tight(&self) {
        let online = self.roster.online_slots();
        let is_due = {
            let ledger = self.ledger.lock();
            // A simulation must not depend on the clock.
            self.roster.settings().threads
                && ledger.is_older_than(FRESH_FOR)
                && !ledger.has_room(online, TIGHT_BYTES, Claim::IfRoom)
        };
        let ran_full = |slot: Slot| self.roster.disk(slot).is_some_and(|disk| disk.ran_full());
        // Whoever is asking already may be waiting for a disk that hangs.
        if (is_due || online.iter().any(ran_full))
            && let Some(_one_at_a_time) = self.refreshing.try_lock_for(FRESH_FOR)
        {
            self.ask_disks();
        }
    }

    /// Has the figures fetched anew before they next matter.
    pub(super) fn expire(&self) {
        self.ledger.lock().expire();
    }

    /// `None` for a disk that is not online.
    pub fn of_disk(&self, slot: Slot) -> Option<DiskSpace> {
        self.roster.disk(slot)?;
        self.ledger.lock().space(slot)
    }

    /// Sets `bytes` aside on each of `slots`.
    pub(super) fn promise(&self, slots: SlotSet, bytes: u64, claim: Claim) -> Result<()> {
        self.promise_write(slots, bytes, 0, claim)
    }

    /// Like `promise`, with `overwritten_bytes` more on the disks that take new space for those.
    pub(super) fn promise_write(&self, slots: SlotSet, bytes: u64, overwritten_bytes: u64, claim: Claim) -> Result<()> {
        let mut ledger = self.ledger.lock();
        let copying = if overwritten_bytes > 0 { ledger.copying(slots) } else { SlotSet::EMPTY };
        let has_room = (bytes == 0 || ledger.has_room(slots, bytes, claim))
            && ledger.has_room(copying, bytes + overwritten_bytes, claim);
        if !has_room {
            return Err(Errno::NOSPC.into());
        }
        ledger.promise(slots, bytes);
        ledger.promise(copying, overwritten_bytes);
        Ok(())
    }

    /// Sets aside an inode and `bytes` on each of `slots`.
    pub(super) fn promise_shard(&self, slots: SlotSet, bytes: u64, claim: Claim) -> Result<()> {
        if !self.ledger.lock().has_inode(slots, claim) {
            return Err(Errno::NOSPC.into());
        }
        self.promise(slots, bytes, claim)?;
        self.ledger.lock().promise_inode(slots);
        Ok(())
    }

    /// Keeps `bytes` on each of `slots` for a shard that will take several commits to build.
    pub(super) fn reserve(self: &Arc<Self>, slots: SlotSet, bytes: u64, claim: Claim) -> Result<Reservation> {
        let mut ledger = self.ledger.lock();
        if !ledger.has_room(slots, bytes, claim) || !ledger.has_inode(slots, claim) {
            return Err(Errno::NOSPC.into());
        }
        ledger.reserve(slots, bytes);
        ledger.promise_inode(slots);
        Ok(Reservation { space: self.clone(), slots, bytes })
    }

    pub(super) fn note_freed(&self, slots: SlotSet, bytes: u64) {
        self.ledger.lock().note_freed(slots, bytes);
    }

    /// Like `check_room`, but a full disk may draw on half of its reserve.
    pub(super) fn has_emergency_room(&self, slots: SlotSet, bytes: u64) -> bool {
        let config = self.roster.config();
        let has_room = |(slot, member): (Slot, &Member)| {
            let reserve_bytes = self.roster.disk(slot).map_or(0, |disk| disk.reserve_bytes());
            self.check_room(SlotSet::only(slot), bytes).is_ok() || reserve_bytes >= member.journal_bytes / 2 + bytes
        };
        config.members().filter(|(slot, _)| slots.contains(*slot)).all(has_room)
    }

    pub(super) fn has_room(&self, slots: SlotSet, bytes: u64, claim: Claim) -> bool {
        self.ledger.lock().has_room(slots, bytes, claim)
    }

    /// Fails with `ENOSPC` unless each of `slots` has `bytes` free.
    pub(super) fn check_room(&self, slots: SlotSet, bytes: u64) -> Result<()> {
        if self.has_room(slots, bytes, Claim::IfRoom) { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// All promises so far, to be given to `note_committed` when their group is.
    pub(super) fn promises(&self) -> Promises {
        self.ledger.lock().promised()
    }

    pub(super) fn note_committed(&self, promises: Promises) {
        self.ledger.lock().note_committed(promises);
    }

    pub(super) fn note_checkpoint(&self) {
        self.ledger.lock().note_checkpoint();
    }
}

/// Space that is kept until it is spent or this is dropped.
pub struct Reservation {
    space: Arc<Space>,
    slots: SlotSet,
    bytes: u64,
}

impl Reservation {
    /// Turns some of it into a promise, for bytes that are on their way to the disks.
    pub fn spend(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        let mut ledger = self.space.ledger.lock();
        ledger.release(self.slots, bytes);
        ledger.promise(self.slots, bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.space.ledger.lock().release(self.slots, self.bytes);
    }
}
