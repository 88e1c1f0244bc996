//! What one group did to the pool. Every disk's journal record carries the same summary.

use serde::{Deserialize, Serialize};

use super::{ChunkId, Config, Counters, Group, Layout, Slot, SlotSet};
use crate::base::ranges::Ranges;

/// What one group did to one chunk: enough to work out any one disk's part from the others.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChunkSummary {
    pub layout: Layout,
    /// The stamps before the group, by node.
    pub previous: Vec<Group>,
    /// Rows that went straight to their place.
    pub fresh: Ranges,
    /// Rows that went to the journals.
    pub journaled: Ranges,
    pub punch: Ranges,
    pub allocate: Ranges,
}

impl ChunkSummary {
    /// Without what the chunk's record says of rows that the group left alone. Recovery does
    /// not need that, and with it a journal record would grow with the chunk's fragments.
    pub fn abridged(&self) -> Self {
        let Layout { id, spec, shape, places, rows, .. } = &self.layout;
        let layout = Layout {
            id: *id,
            spec: *spec,
            shape: *shape,
            places: places.clone(),
            rows: self.fresh.union(&self.journaled).intersection(rows),
            held: Ranges::default(),
            wide: Ranges::default(),
        };
        let Self { previous, fresh, journaled, punch, allocate, .. } = self;
        let [fresh, journaled, punch, allocate] = [fresh, journaled, punch, allocate].map(Ranges::clone);
        Self { layout, previous: previous.clone(), fresh, journaled, punch, allocate }
    }

    /// Whether this is the chunk's first group.
    pub fn is_new(&self) -> bool {
        self.previous.contains(&0)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The disks that were given this record.
    pub participants: SlotSet,
    /// If it changed.
    pub config: Option<Config>,
    pub counters: Counters,
    /// The catalog's chunks, if the list changed.
    pub catalog: Option<Vec<ChunkId>>,
    pub chunks: Vec<ChunkSummary>,
    pub removals: Vec<(ChunkId, SlotSet)>,
}

impl Summary {
    pub fn removals_on(&self, slot: Slot) -> Vec<ChunkId> {
        self.removals.iter().filter(|(_, slots)| slots.contains(slot)).map(|(chunk, _)| *chunk).collect()
    }
}
