//! Choosing where shards move to.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Upkeep;
use crate::format::{Slot, SlotSet};
use crate::fs::Listed;

const HEADROOM_SHARDS: u64 = 4;

/// Nodes of a chunk, each with the disk that it is to go to.
pub(super) type Moves = Vec<(usize, Slot)>;

/// The free space of the disks that can take shards, as it will be after the moves chosen so far.
pub(super) struct Rooms {
    free: BTreeMap<Slot, u64>,
    /// How much each disk has to read and write for those moves.
    load: BTreeMap<Slot, u64>,
    nodes: usize,
    /// What each disk should keep free, so that the chunks that it has can still grow.
    headroom_bytes: u64,
}

impl Rooms {
    pub fn of(upkeep: &Upkeep, without: SlotSet) -> Self {
        let store = upkeep.store();
        let config = store.config();
        let active = config.members().filter(|(slot, member)| !member.draining && !without.contains(*slot));
        let free: BTreeMap<Slot, u64> =
            active.filter_map(|(slot, _)| Some((slot, store.space().of_disk(slot)?.free_bytes))).collect();

        let mean_bytes = free.values().sum::<u64>() / free.len().max(1) as u64;
        let headroom_bytes = (HEADROOM_SHARDS * config.chunk_bytes / u64::from(config.spec.data)).min(mean_bytes / 2);
        Self { free, load: BTreeMap::new(), nodes: config.spec.nodes(), headroom_bytes }
    }

    pub fn slots(&self) -> SlotSet {
        self.free.keys().copied().collect()
    }

    /// How much free space lies on disks that have more of it than chunks could use.
    fn stranded_bytes(&self) -> u64 {
        let level = self.free.values().sum::<u64>() / self.nodes as u64;
        self.free.values().map(|free| free.saturating_sub(level)).sum()
    }

    /// About how much balancing has to move.
    pub fn misplaced_bytes(&self) -> u64 {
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

    /// Of the disks with room to spare that hold no shard of the chunk, the one with the least to do.
    fn idlest_for(&self, slots: &[Slot], bytes: u64) -> Option<Slot> {
        let roomy =
            self.free.iter().filter(|(slot, free)| !slots.contains(slot) && **free >= bytes + self.headroom_bytes);
        roomy
            .min_by_key(|(slot, free)| (self.load.get(slot).copied().unwrap_or(0), Reverse(**free)))
            .map(|(slot, _)| *slot)
    }

    /// Where the chunk's shards on `from` can go. `heir` gets them if it can. With `is_urgent`, speed counts
    /// for more than even filling. An error says how much found no room.
    pub fn move_off(
        &mut self,
        listed: &Listed,
        from: SlotSet,
        heir: Option<Slot>,
        is_urgent: bool,
    ) -> Result<Moves, u64> {
        let mut slots = slots_of(listed);
        let bytes = listed.chunk.shard_space_bytes();
        let mut moves = Moves::new();
        for (node, old) in slots.clone().into_iter().enumerate().filter(|(_, slot)| from.contains(*slot)) {
            let has_room =
                |slot: &Slot| !slots.contains(slot) && self.free.get(slot).is_some_and(|free| *free >= bytes);
            let idlest = || self.idlest_for(&slots, bytes).filter(|_| is_urgent);
            let emptiest = || self.emptiest_for(&slots).map(|(slot, _)| slot).filter(has_room);
            let to = heir.filter(has_room).or_else(idlest).or_else(emptiest).ok_or(bytes)?;
            self.note_move(old, to, bytes);
            slots[node] = to;
            moves.push((node, to));
        }
        for slot in slots.into_iter().filter(|_| !moves.is_empty()) {
            *self.load.entry(slot).or_default() += bytes;
        }
        Ok(moves)
    }

    /// A move from the chunk's fullest disk to the emptiest other, if that makes more space usable.
    pub fn level(&mut self, listed: &Listed) -> Option<(usize, Slot)> {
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
