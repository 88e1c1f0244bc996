//! Which disks a new chunk goes to, and how much the pool can hold by that rule.

use std::cmp::Reverse;

use super::{Claim, DiskSpace, Space};
use crate::base::error::{Errno, Result};
use crate::code::Spec;
use crate::format::{ChunkId, Config, Slot, SlotSet};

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

impl Space {
    /// The pool's size and free space, in bytes of files.
    pub fn usable(&self) -> DiskSpace {
        let config = self.roster.config();
        let active = config.members().filter(|(_, member)| !member.draining);
        let mut spaces: Vec<DiskSpace> = active.filter_map(|(slot, _)| self.of_disk(slot)).collect();

        // Chunks are laid out over missing disks too when there are no others.
        let largest = spaces.iter().copied().max_by_key(|space| space.free_bytes).unwrap_or_default();
        spaces.resize(spaces.len().max(config.spec.nodes()), largest);

        DiskSpace {
            total_bytes: usable_bytes(config.spec, spaces.iter().map(|space| space.total_bytes).collect()),
            free_bytes: usable_bytes(config.spec, spaces.iter().map(|space| space.free_bytes).collect()),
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
        let free_bytes = |slot: Slot| self.of_disk(slot).map(|space| space.free_bytes);
        emptiest.sort_by_cached_key(|slot| Reverse((online.contains(*slot), free_bytes(*slot))));
        emptiest.truncate(spec.nodes());
        slots.retain(|slot| emptiest.contains(slot));
        Ok(slots)
    }

    /// Whether a new chunk in the code `spec` would have `bytes` on each of its disks.
    pub(in crate::store) fn has_room_for_chunk(&self, spec: Spec, bytes: u64, claim: Claim) -> bool {
        let slots = self.choose_slots(spec, 0);
        slots.is_ok_and(|slots| self.ledger.lock().has_room(slots.into_iter().collect(), bytes, claim))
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
