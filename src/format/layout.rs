//! A chunk's record: its code, where its shards are, and which of its rows hold data.

use serde::{Deserialize, Serialize};

use super::{ChunkId, FORMAT_VERSION, Group, Slot, SlotSet, v1};
use crate::base::frame;
use crate::base::ranges::Ranges;
use crate::code::Spec;

/// Where one node of a chunk is kept, and which version of it is current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub slot: Slot,
    /// The last group that changed the shard; 0 until the chunk's first commit.
    pub stamp: Group,
    /// The group that moved the shard to this disk; 0 if it was made there.
    pub placed: Group,
}

impl Place {
    /// A disk that has missed this group may lack the shard, or have an old one.
    pub fn last_event(&self) -> Group {
        self.stamp.max(self.placed)
    }
}

/// What is settled when a chunk is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// How many bytes it can hold, if that is not the pool's chunk size.
    pub capacity_bytes: Option<u64>,
    /// The rows of a stripe.
    pub unit_rows: u16,
    /// Its shards have the chain of checksums.
    pub is_chained: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    pub id: ChunkId,
    pub spec: Spec,
    pub shape: Shape,
    /// By node.
    pub places: Vec<Place>,
    /// The rows that hold data.
    pub rows: Ranges,
    /// Rows that read as zeros but have their space.
    pub held: Ranges,
    /// The stripes whose bytes fill one node's part before they go on to the next node.
    pub wide: Ranges,
}

impl Layout {
    /// The disks that hold the chunk's shards.
    pub fn slots(&self) -> SlotSet {
        self.places.iter().map(|place| place.slot).collect()
    }

    /// The record as the catalog keeps it, with its version first.
    pub fn to_blob(&self) -> Vec<u8> {
        frame::encode(&(FORMAT_VERSION as u8, self))
    }

    pub fn from_blob(blob: &[u8]) -> Option<Self> {
        match blob.strip_prefix(&[FORMAT_VERSION as u8]) {
            Some(record) => frame::decode(record),
            None => v1::layout(blob),
        }
    }
}
