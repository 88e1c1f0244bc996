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
use crate::disk::{Disk, Lane, on_each};
use crate::format::{Slot, SlotSet};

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
        let disks = self.roster.online_disks();
        let settled = self.ledger.lock().settled();
        let answers = on_each(disks.iter().map(|(_, disk)| disk), Lane::Read, Disk::space);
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
        if is_due || online.iter().any(ran_full) {
            self.refresh();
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
        let mut ledger = self.ledger.lock();
        if !ledger.has_room(slots, bytes, claim) {
            return Err(Errno::NOSPC.into());
        }
        ledger.promise(slots, bytes);
        Ok(())
    }

    /// Fails with `ENOSPC` unless each of `slots` has `bytes` free.
    pub(super) fn check_room(&self, slots: SlotSet, bytes: u64) -> Result<()> {
        if self.ledger.lock().has_room(slots, bytes, Claim::IfRoom) { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// All promises so far, to be given to `settle` when they have been written.
    pub(super) fn promises(&self) -> Promises {
        self.ledger.lock().promised()
    }

    pub(super) fn settle(&self, written: Promises) {
        self.ledger.lock().settle(written);
    }
}
