//! The account of each disk's free space.
//!
//! A disk's free space is what its filesystem last reported, less all that was
//! promised and had not been written by then. Disks on one filesystem share one figure.

use std::time::{Duration, Instant};

use super::Claim;
use crate::disk::volume::Space;
use crate::format::{DISKS_MAX, Slot, SlotSet};

/// The bytes promised on each disk since the pool was opened.
#[derive(Clone, Copy)]
pub struct Promises([u64; DISKS_MAX]);

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

pub(super) struct Ledger {
    /// By slot; `None` for a disk that did not answer.
    reported: [Option<Space>; DISKS_MAX],
    reported_at: Option<Instant>,
    promised: Promises,
    /// The promises that have been written.
    settled: Promises,
    /// The promises that had been written when the disks reported.
    accounted: Promises,
}

/// Left free on each disk, for the catalog and for the backing filesystem's own needs.
fn margin_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 256).clamp(128 << 10, 256 << 20)
}

impl Ledger {
    pub fn new() -> Self {
        let none = Promises([0; DISKS_MAX]);
        Self { reported: [None; DISKS_MAX], reported_at: None, promised: none, settled: none, accounted: none }
    }

    /// A disk's share of its filesystem, less its margin.
    pub fn space(&self, slot: Slot) -> Option<DiskSpace> {
        let share = self.share(slot)?;
        Some(DiskSpace { free_bytes: share.free_bytes.saturating_sub(margin_bytes(share.total_bytes)), ..share })
    }

    fn share(&self, slot: Slot) -> Option<DiskSpace> {
        let own = self.reported[usize::from(slot)]?;
        let mut sharers = 0;
        let mut owed_bytes = 0;
        let mut free_bytes = own.free_bytes;
        for (other, space) in self.reported.iter().enumerate() {
            let Some(space) = space.as_ref().filter(|space| space.device == own.device) else { continue };
            sharers += 1;
            owed_bytes += self.promised.0[other] - self.accounted.0[other];
            free_bytes = free_bytes.min(space.free_bytes);
        }

        Some(DiskSpace {
            total_bytes: own.total_bytes / sharers,
            free_bytes: free_bytes.saturating_sub(owed_bytes) / sharers,
        })
    }

    /// Whether each of `slots` that has reported has `bytes` for such a claim.
    pub fn has_room(&self, slots: SlotSet, bytes: u64, claim: Claim) -> bool {
        let has_room = |share: DiskSpace| match claim {
            Claim::IfRoom => share.free_bytes.saturating_sub(margin_bytes(share.total_bytes)) >= bytes,
            Claim::ToFree => share.free_bytes.saturating_sub(margin_bytes(share.total_bytes) / 4) >= bytes,
            Claim::Always => true,
        };
        slots.iter().filter_map(|slot| self.share(slot)).all(has_room)
    }

    pub fn promise(&mut self, slots: SlotSet, bytes: u64) {
        for slot in slots.iter() {
            self.promised.0[usize::from(slot)] += bytes;
        }
    }

    pub fn promised(&self) -> Promises {
        self.promised
    }

    pub fn settled(&self) -> Promises {
        self.settled
    }

    pub fn settle(&mut self, written: Promises) {
        self.settled = written;
    }

    /// Takes the disks' figures, which were asked for when `settled` had been written.
    pub fn note_reports(&mut self, reports: impl Iterator<Item = (Slot, Option<Space>)>, settled: Promises) {
        self.reported = [None; DISKS_MAX];
        for (slot, space) in reports {
            self.reported[usize::from(slot)] = space;
        }
        self.accounted = settled;
        self.reported_at = Some(Instant::now());
    }

    pub fn is_older_than(&self, age: Duration) -> bool {
        self.reported_at.is_none_or(|time| time.elapsed() > age)
    }

    pub fn expire(&mut self) {
        self.reported_at = None;
    }
}
