//! Free space: choosing disks for a chunk, and promising space before a write is accepted.
//!
//! A disk's free space is what its filesystem last reported, less all that was
//! promised and had not been written by then. Disks on one filesystem share one figure.

use std::time::{Duration, Instant};

use super::Store;
use super::layout::Slot;
use super::root::{Config, DISKS_MAX};
use crate::base::error::{Errno, Result};
use crate::code::Spec;
use crate::disk::volume::Space;
use crate::disk::{ChunkId, Disk, Lane, on_each};

/// With less than this free, the figures are fetched anew before a write.
const TIGHT_BYTES: u64 = 1 << 30;
const FRESH_FOR: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    /// Fails with `ENOSPC` rather than use a disk's margin.
    IfRoom,
    /// For the root file, which must take what is needed to record a deletion.
    Always,
}

/// The bytes promised on each disk since the pool was opened.
pub(super) type Promised = [u64; DISKS_MAX];

pub(super) struct Ledger {
    /// By slot; `None` for a disk that did not answer.
    reported: [Option<Space>; DISKS_MAX],
    reported_at: Option<Instant>,
    promised: Promised,
    /// The promises that have been written.
    settled: Promised,
    /// The promises that had been written when the disks reported.
    accounted: Promised,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// What files can use of disks with this much room each. A disk holds at most one shard of a chunk.
pub fn usable_bytes(spec: Spec, mut rooms: Vec<u64>) -> u64 {
    rooms.sort_unstable_by(|left, right| right.cmp(left));
    let per_node = |largest: usize| {
        rooms.iter().skip(largest).map(|room| u128::from(*room)).sum::<u128>() / (spec.nodes() - largest) as u128
    };
    let shard_bytes = (0..spec.nodes()).map(per_node).min().unwrap_or(0);
    u64::try_from(shard_bytes * u128::from(spec.data)).unwrap_or(u64::MAX)
}

/// Left free on each disk, for the catalog and for the backing filesystem's own needs.
fn margin_bytes(total_bytes: u64) -> u64 {
    (total_bytes / 256).clamp(128 << 10, 256 << 20)
}

impl Default for Ledger {
    fn default() -> Self {
        let zeros = [0; DISKS_MAX];
        Self { reported: [None; DISKS_MAX], reported_at: None, promised: zeros, settled: zeros, accounted: zeros }
    }
}

impl Ledger {
    /// A disk's share of its filesystem.
    fn space(&self, slot: Slot) -> Option<DiskSpace> {
        let own = self.reported[usize::from(slot)]?;
        let sharers = (0..DISKS_MAX)
            .filter_map(|other| Some((other, self.reported[other].filter(|space| space.device == own.device)?)));
        let (mut count, mut owed, mut free_bytes) = (0, 0, own.free_bytes);
        for (other, space) in sharers {
            count += 1;
            owed += self.promised[other] - self.accounted[other];
            free_bytes = free_bytes.min(space.free_bytes);
        }
        let total_bytes = own.total_bytes / count;
        Some(DiskSpace {
            total_bytes,
            free_bytes: (free_bytes.saturating_sub(owed) / count).saturating_sub(margin_bytes(total_bytes)),
        })
    }

    pub fn promised(&self) -> Promised {
        self.promised
    }

    pub fn settle(&mut self, promised: Promised) {
        self.settled = promised;
    }

    pub fn expire(&mut self) {
        self.reported_at = None;
    }
}

impl Store {
    /// Asks the disks how much space they have.
    pub fn refresh_space(&self) {
        let _one_at_a_time = self.refreshing.lock();
        let (disks, settled) = (self.online_disks(), self.ledger.lock().settled);
        let answers = on_each(disks.iter().map(|(_, disk)| disk), Lane::Read, Disk::space);
        let mut ledger = self.ledger.lock();
        ledger.reported = [None; DISKS_MAX];
        for ((slot, _), space) in disks.iter().zip(answers) {
            ledger.reported[usize::from(*slot)] = space;
        }
        (ledger.accounted, ledger.reported_at) = (settled, Some(Instant::now()));
    }

    /// Other programs may fill a disk too, so old figures do only while there is plenty.
    pub fn refresh_space_if_tight(&self) {
        let is_due = {
            let ledger = self.ledger.lock();
            let is_old = self.settings.threads && ledger.reported_at.is_none_or(|time| time.elapsed() > FRESH_FOR);
            is_old
                && (0..DISKS_MAX as Slot)
                    .filter_map(|slot| ledger.space(slot))
                    .any(|space| space.free_bytes < TIGHT_BYTES)
        };
        if is_due || self.disks.read().iter().flatten().any(|disk| disk.is_online() && disk.ran_full()) {
            self.refresh_space();
        }
    }

    /// With no change waiting, every promise so far has been kept.
    pub(super) fn settle_if_idle(&self) {
        let promised = self.ledger.lock().promised();
        if !self.is_dirty() {
            self.ledger.lock().settle(promised);
        }
    }

    /// `None` for a disk that is not online.
    pub fn disk_space(&self, slot: Slot) -> Option<DiskSpace> {
        self.disk(slot).and_then(|_| self.ledger.lock().space(slot))
    }

    /// The pool's size and free space, in bytes of files.
    pub fn space(&self) -> DiskSpace {
        let config = self.config();
        let active = config.members().filter(|(_, member)| !member.draining);
        let mut spaces: Vec<DiskSpace> = active.filter_map(|(slot, _)| self.disk_space(slot)).collect();
        // Chunks are laid out over missing disks too when there are no others.
        let largest = spaces.iter().copied().max_by_key(|space| space.free_bytes).unwrap_or_default();
        spaces.resize(spaces.len().max(config.spec.nodes()), largest);
        let usable = |room: fn(&DiskSpace) -> u64| usable_bytes(config.spec, spaces.iter().map(room).collect());
        DiskSpace { total_bytes: usable(|space| space.total_bytes), free_bytes: usable(|space| space.free_bytes) }
    }

    /// Sets `bytes` aside on each of `slots`.
    pub(super) fn promise(&self, slots: impl Iterator<Item = Slot> + Clone, bytes: u64, claim: Claim) -> Result<()> {
        let mut ledger = self.ledger.lock();
        if claim == Claim::IfRoom
            && slots.clone().filter_map(|slot| ledger.space(slot)).any(|space| space.free_bytes < bytes)
        {
            return Err(Errno::NOSPC.into());
        }
        slots.for_each(|slot| ledger.promised[usize::from(slot)] += bytes);
        Ok(())
    }

    /// Fails with `ENOSPC` unless each of `slots` has `bytes` free.
    pub(super) fn check_room(&self, mut slots: impl Iterator<Item = Slot>, bytes: u64) -> Result<()> {
        let ledger = self.ledger.lock();
        match slots.any(|slot| ledger.space(slot).is_some_and(|space| space.free_bytes < bytes)) {
            true => Err(Errno::NOSPC.into()),
            false => Ok(()),
        }
    }

    /// The disks for a new chunk, by node: those with the most free space, so that all
    /// fill together. The order turns with each chunk, which spreads the parity.
    pub(super) fn choose_slots(&self, config: &Config, chunk: ChunkId) -> Result<Vec<Slot>> {
        let mut slots: Vec<Slot> =
            config.members().filter(|(_, member)| !member.draining).map(|(slot, _)| slot).collect();
        let nodes = config.spec.nodes();
        if slots.len() < nodes {
            return Err(Errno::NOSPC.into());
        }
        let turns = (chunk % slots.len() as u64) as usize;
        slots.rotate_left(turns);
        let mut ranked = slots.clone();
        ranked.sort_by_cached_key(|slot| std::cmp::Reverse(self.disk_space(*slot).map(|space| space.free_bytes)));
        slots.retain(|slot| ranked[..nodes].contains(slot));
        Ok(slots)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Family;

    #[test]
    fn usable_space_of_mixed_disks() {
        let spec = Spec::new(Family::Diagonal, 4, 2, None).unwrap();
        assert_eq!(usable_bytes(spec, vec![60, 60, 60, 60, 120, 120, 120, 120]), 480);
        assert_eq!(usable_bytes(spec, vec![60, 60, 60, 60, 60, 6000]), 240);
        assert_eq!(usable_bytes(spec, vec![0, 0, 0, 0, 0, 0, 6000]), 0);
        assert_eq!(usable_bytes(spec, vec![60; 5]), 0);
    }
}
