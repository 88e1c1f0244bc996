//! The account of each disk's free space.
//!
//! A disk's free space is what its filesystem last reported, less all that was
//! promised and had not been written by then. Disks on one filesystem share one figure.

use std::time::{Duration, Instant};

use super::Claim;
use crate::disk::volume::Space;
use crate::format::{DISKS_MAX, Slot, SlotSet};

/// With fewer inodes than this a disk counts as full. The rest are for the catalog and for making room.
const INODES_KEPT: u64 = 16;

#[derive(Clone, Copy, Default)]
struct Amounts {
    bytes: u64,
    inodes: u64,
    freed_bytes: u64,
}

/// All that has been promised and freed on each disk since the pool was opened.
#[derive(Clone, Copy)]
pub struct Promises([Amounts; DISKS_MAX]);

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A disk's part of its filesystem.
struct Share {
    space: DiskSpace,
    /// Left free, for the catalog and for the backing filesystem's own needs.
    margin_bytes: u64,
    free_inodes: u64,
}

pub(super) struct Ledger {
    /// By slot; `None` for a disk that has not answered.
    reported: [Option<Space>; DISKS_MAX],
    reported_at: Option<Instant>,
    promised: Promises,
    committed: Promises,
    /// What the disks' filesystems have been given.
    settled: Promises,
    /// What they had been given when they reported.
    accounted: Promises,
    /// For shards that are being built, which no commit settles.
    reserved_bytes: [u64; DISKS_MAX],
    /// What the holes of new chunks will probably take. Only the choice of disks heeds it.
    expected_bytes: [u64; DISKS_MAX],
}

fn margin_bytes(total_bytes: u64, copies_on_write: bool) -> u64 {
    let margin_bytes = (total_bytes / 256).clamp(128 << 10, 256 << 20);
    // Even deleting takes space there, and the old is free only some time later.
    let for_copies = if copies_on_write { (total_bytes / 8).min(256 << 20) } else { 0 };
    margin_bytes + for_copies
}

impl Ledger {
    pub fn new() -> Self {
        let none = Promises([Amounts::default(); DISKS_MAX]);
        Self {
            reported: [None; DISKS_MAX],
            reported_at: None,
            promised: none,
            committed: none,
            settled: none,
            accounted: none,
            reserved_bytes: [0; DISKS_MAX],
            expected_bytes: [0; DISKS_MAX],
        }
    }

    /// A disk's share of its filesystem, less its margin.
    pub fn space(&self, slot: Slot) -> Option<DiskSpace> {
        let share = self.share(slot)?;
        let free_bytes = share.space.free_bytes.saturating_sub(share.margin_bytes);
        Some(DiskSpace { free_bytes: if share.free_inodes < INODES_KEPT { 0 } else { free_bytes }, ..share.space })
    }

    /// What has been deleted from a disk and is not among its free bytes yet.
    pub fn freeing_bytes(&self, slot: Slot) -> u64 {
        self.promised.0[usize::from(slot)].freed_bytes - self.accounted.0[usize::from(slot)].freed_bytes
    }

    fn share(&self, slot: Slot) -> Option<Share> {
        let own = self.reported[usize::from(slot)]?;
        let mut sharers = 0;
        let mut owed = Amounts::default();
        let mut free_bytes = own.free_bytes;
        for (other, space) in self.reported.iter().enumerate() {
            let Some(space) = space.as_ref().filter(|space| space.device == own.device) else { continue };
            sharers += 1;
            owed.bytes += self.promised.0[other].bytes - self.accounted.0[other].bytes + self.reserved_bytes[other];
            owed.inodes += self.promised.0[other].inodes - self.accounted.0[other].inodes;
            free_bytes = free_bytes.min(space.free_bytes);
        }
        let total_bytes = own.total_bytes / sharers;
        Some(Share {
            space: DiskSpace { total_bytes, free_bytes: free_bytes.saturating_sub(owed.bytes) / sharers },
            margin_bytes: margin_bytes(total_bytes, own.copies_on_write),
            free_inodes: own.free_inodes.map_or(u64::MAX, |free| free.saturating_sub(owed.inodes) / sharers),
        })
    }

    /// Whether each of `slots` that has reported has `bytes` for such a claim.
    pub fn has_room(&self, slots: SlotSet, bytes: u64, claim: Claim) -> bool {
        let has_room = |share: Share| match claim {
            Claim::IfRoom => share.space.free_bytes.saturating_sub(share.margin_bytes) >= bytes,
            Claim::ToFree => share.space.free_bytes.saturating_sub(share.margin_bytes / 4) >= bytes,
            Claim::Always => true,
        };
        slots.iter().filter_map(|slot| self.share(slot)).all(has_room)
    }

    /// Whether each of `slots` can have another shard file.
    pub fn has_inode(&self, slots: SlotSet, claim: Claim) -> bool {
        let least = match claim {
            Claim::IfRoom => INODES_KEPT,
            Claim::ToFree => INODES_KEPT / 4,
            Claim::Always => 0,
        };
        slots.iter().filter_map(|slot| self.share(slot)).all(|share| share.free_inodes >= least)
    }

    /// Those of `slots` on which an overwrite may take new space.
    pub fn copying(&self, slots: SlotSet) -> SlotSet {
        slots.filter(|slot| self.reported[usize::from(slot)].is_some_and(|space| space.copies_on_write))
    }

    fn add(&mut self, slots: SlotSet, add: impl Fn(&mut Amounts)) {
        slots.iter().for_each(|slot| add(&mut self.promised.0[usize::from(slot)]));
    }

    pub fn promise(&mut self, slots: SlotSet, bytes: u64) {
        self.add(slots, |amounts| amounts.bytes += bytes);
        for slot in slots.iter().map(usize::from) {
            self.expected_bytes[slot] = self.expected_bytes[slot].saturating_sub(bytes);
        }
    }

    pub fn expect(&mut self, slots: SlotSet, bytes: u64) {
        slots.iter().for_each(|slot| self.expected_bytes[usize::from(slot)] += bytes);
    }

    /// The free space that a disk will probably be left with. Holes may stay holes, so some is always counted.
    pub fn likely_free_bytes(&self, slot: Slot) -> Option<u64> {
        let free_bytes = self.space(slot)?.free_bytes;
        Some(free_bytes.saturating_sub(self.expected_bytes[usize::from(slot)]).max(free_bytes / 64))
    }

    pub fn promise_inode(&mut self, slots: SlotSet) {
        self.add(slots, |amounts| amounts.inodes += 1);
    }

    pub fn note_freed(&mut self, slots: SlotSet, bytes: u64) {
        self.add(slots, |amounts| amounts.freed_bytes += bytes);
    }

    pub fn reserve(&mut self, slots: SlotSet, bytes: u64) {
        slots.iter().for_each(|slot| self.reserved_bytes[usize::from(slot)] += bytes);
    }

    pub fn release(&mut self, slots: SlotSet, bytes: u64) {
        slots.iter().for_each(|slot| self.reserved_bytes[usize::from(slot)] -= bytes);
    }

    pub fn promised(&self) -> Promises {
        self.promised
    }

    pub fn settled(&self) -> Promises {
        self.settled
    }

    /// New rows have their space once they are committed. Overwrites and deletions wait for a checkpoint.
    pub fn note_committed(&mut self, committed: Promises) {
        self.committed = committed;
        for ((settled, committed), space) in self.settled.0.iter_mut().zip(committed.0).zip(&self.reported) {
            if space.is_none_or(|space| !space.copies_on_write) {
                *settled = Amounts { freed_bytes: settled.freed_bytes, ..committed };
            }
        }
    }

    pub fn note_checkpoint(&mut self) {
        self.settled = self.committed;
    }

    /// Takes the figures of the online disks, which were asked for when `settled` had been written.
    /// One that did not answer keeps its last.
    pub fn note_reports(&mut self, reports: impl Iterator<Item = (Slot, Option<Space>)>, settled: Promises) {
        let before = std::mem::replace(&mut self.reported, [None; DISKS_MAX]);
        let mut accounted = settled;
        for (slot, space) in reports {
            let slot = usize::from(slot);
            self.reported[slot] = space.or(before[slot]);
            if space.is_none() {
                accounted.0[slot] = self.accounted.0[slot];
            }
        }
        self.accounted = accounted;
        self.reported_at = Some(Instant::now());
    }

    pub fn is_older_than(&self, age: Duration) -> bool {
        self.reported_at.is_none_or(|time| time.elapsed() > age)
    }

    pub fn expire(&mut self) {
        self.reported_at = None;
    }
}
