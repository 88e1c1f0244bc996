//! A chunk's record: its code, where its shards are, and which of its rows hold data.

use serde::{Deserialize, Serialize};

use super::{ChunkId, Group, Slot, SlotSet};
use crate::base::ranges::Ranges;
use crate::code::Spec;

/// Where one node of a chunk is kept, and which version of it is current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub slot: Slot,
    /// The last group that changed the shard; 0 until the chunk's first commit.
    pub stamp: Group,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub id: ChunkId,
    pub spec: Spec,
    /// By node.
    pub places: Vec<Place>,
    /// The rows that hold data.
    pub rows: Ranges,
    /// Rows that read as zeros but have their space.
    pub held: Ranges,
}

impl Layout {
    /// The disks that hold the chunk's shards.
    pub fn slots(&self) -> SlotSet {
        self.places.iter().map(|place| place.slot).collect()
    }
}
