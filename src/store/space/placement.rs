//! Which disks a new chunk goes to, and how much the pool can hold by that rule.

use std::cmp::Reverse;

use super::{Claim, DiskSpace, Space};
use crate::base::error::{Errno, Result};
use crate::code::Spec;
use crate::format::{ChunkId, Config, Slot, SlotSet};

/// Checksums, headers and the backing filesystem's own records take less than this share.
const OVERHEAD_DIVISOR: u64 = 128;
const SHAKE_SHARDS: u64 = 4;
/// Seeds that are close together give lots that are alike.
const SEED_SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// What files can use of disks with this much room each. A disk holds at most one shard of a chunk.
pub fn usable_bytes(spec: Spec, mut rooms: Vec<u64>) -> u64 {
    rooms.sort_unstable_by_key(|room| Reverse(*room));
    // If the `largest` disks take part in every chunk, the others share the remaining nodes.
    let per_node = |largest: usize| {
        let others_bytes: u128 = rooms.iter().skip(largest).map(|room| u128::from(*room)).sum();
        others_bytes / (spec.nodes() - largest) as u128
    };
    let shard_bytes = (0..spec.nodes()).map(per_node).min().unwrap_or(0);
    u64::try_from(shard_bytes * u128::from(spec.data)).unwrap_or(u64::MAX)
}

/// A disk's free space, with up to a few shards added by lot while it has plenty. Equal disks would otherwise
/// fall into fixed sets, and a dead disk could be rebuilt only by the few others of its set.
fn shaken(free_bytes: u64, shard_bytes: u64, lot: &mut fastrand::Rng) -> u64 {
    let most_bytes = SHAKE_SHARDS * shard_bytes;

    if free_bytes > 2 * most_bytes { free_bytes.saturating_add(lot.u64(..=most_bytes)) } else { free_bytes }
}

impl Space {
    /// The pool's size and free space, in bytes of files.
    pub fn usable(&self) -> DiskSpace {
        self.usable_of(|slot| self.of_disk(slot))
    }

    /// What programs may count on: with whatever was deleted as free, and without what checksums will take.
    pub fn offered(&self) -> DiskSpace {
        let space = self.usable_of(|slot| {
            let space = self.of_disk(slot)?;
            let free_bytes = space.free_bytes + self.ledger.lock().freeing_bytes(slot);
            Some(DiskSpace { free_bytes: free_bytes.min(space.total_bytes), ..space })
        });
        DiskSpace { free_bytes: space.free_bytes - space.free_bytes / OVERHEAD_DIVISOR, ..space }
    }

    fn usable_of(&self, space_of: impl Fn(Slot) -> Option<DiskSpace>) -> DiskSpace {
        let (spec, active) = self.roster.with_config(|config| (config.spec, config.active_slots()));
        let mut spaces: Vec<DiskSpace> = active.iter().filter_map(space_of).collect();
        // Chunks are laid out over missing disks too when there are no others.
        let largest = spaces.iter().copied().max_by_key(|space| space.free_bytes).unwrap_or_default();
        spaces.resize(spaces.len().max(spec.nodes()), largest);
        DiskSpace {
            total_bytes: usable_bytes(spec, spaces.iter().map(|space| space.total_bytes).collect()),
            free_bytes: usable_bytes(spec, spaces.iter().map(|space| space.free_bytes).collect()),
        }
    }

    /// The disks for a new chunk, by node: those with the most free space, so that all
    /// fill together. The order turns with each chunk, which spreads the parity.
    pub(in crate::store) fn choose_slots(&self, spec: Spec, chunk: ChunkId) -> Result<Vec<Slot>> {
        let mut slots: Vec<Slot> = self.roster.with_config(Config::active_slots).iter().collect();
        if slots.len() < spec.nodes() {
            return Err(Errno::NOSPC.into());
        }
        let turns = (chunk % slots.len() as u64) as usize;
        slots.rotate_left(turns);

        let mut emptiest = slots.clone();
        let online = self.roster.online_slots();
        let shard_bytes = self.roster.with_config(|config| config.chunk_bytes / u64::from(config.spec.data));
        let mut lot = fastrand::Rng::with_seed(chunk.wrapping_mul(SEED_SPREAD));
        let mut free_bytes = |slot: Slot| {
            let likely_bytes = self.ledger.lock().likely_free_bytes(slot);
            likely_bytes.map(|bytes| shaken(bytes, shard_bytes, &mut lot))
        };
        emptiest.sort_by_cached_key(|slot| Reverse((online.contains(*slot), free_bytes(*slot))));
        emptiest.truncate(spec.nodes());
        slots.retain(|slot| emptiest.contains(slot));
        Ok(slots)
    }

    /// For a chunk that is written in no order, as by a download. All the chunks of its file are
    /// made long before they fill, and would otherwise all go to the disks that are emptiest now.
    pub fn expect_to_fill(&self, slots: SlotSet) {
        let shard_bytes = self.roster.with_config(|config| config.chunk_bytes / u64::from(config.spec.data));
        self.ledger.lock().expect(slots, shard_bytes);
    }

    /// Whether a new chunk in the code `spec` would have `bytes` on each of its disks.
    pub(in crate::store) fn has_room_for_chunk(&self, spec: Spec, bytes: u64, claim: Claim) -> bool {
        let slots = self.choose_slots(spec, 0);
        let ledger = self.ledger.lock();
        slots
            .map(SlotSet::from_iter)
            .is_ok_and(|slots| ledger.has_room(slots, bytes, claim) && ledger.has_inode(slots, claim))
    }

    /// Whether new data would be as well protected on `slots` in the code `spec` as in a new chunk.
    pub(in crate::store) fn is_good_place(&self, spec: Spec, slots: SlotSet) -> bool {
        let (wanted, active) = self.roster.with_config(|config| (config.spec, config.active_slots()));
        let usable = active.intersection(self.roster.online_slots());
        let best_count = usable.len().min(spec.nodes());
        spec == wanted && slots.minus(active).is_empty() && slots.intersection(usable).len() == best_count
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
