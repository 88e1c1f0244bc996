//! A chunk's record, and the arithmetic that maps its bytes to nodes.
//!
//! A chunk's blocks fill one row after the other, and within a row one data node
//! after the other. Rows that were never written are holes on every node.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::root::DISKS_MAX;
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::code::{self, BLOCK_BYTES, Code, NodeMask, Spec};
use crate::disk::{ChunkId, Group, Shard};

/// A disk's place in the pool's list of members.
pub type Slot = u8;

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

#[derive(Clone)]
pub struct Geometry {
    pub code: Arc<dyn Code>,
    pub data: usize,
    pub nodes: usize,
    /// Per node.
    pub row_blocks: u32,
    pub rows_max: u32,
}

impl Geometry {
    pub fn new(spec: Spec, chunk_bytes: u64) -> Result<Self> {
        let code = code::build(spec).map_err(|error| Error::failed(error.0))?;
        let row_bytes = usize::from(spec.data) * code.row_blocks() * BLOCK_BYTES;
        Ok(Self {
            data: spec.data.into(),
            nodes: spec.nodes(),
            row_blocks: code.row_blocks() as u32,
            rows_max: chunk_bytes.div_ceil(row_bytes as u64) as u32,
            code,
        })
    }

    /// The geometry of a record read from a disk, if the record makes sense.
    pub fn of(layout: &Layout, chunk_bytes: u64) -> Result<Self> {
        let damaged = || Error::unavailable(format!("the record of chunk {:x} is damaged", layout.id));
        let geometry = Self::new(layout.spec, chunk_bytes).map_err(|_| damaged())?;
        let slots = layout.places.iter().filter(|place| usize::from(place.slot) < DISKS_MAX);
        let distinct = slots.fold(0u64, |set, place| set | 1 << place.slot).count_ones() as usize;
        let fits = layout.rows.end().max(layout.held.end()) <= geometry.rows_max;
        match fits && distinct == geometry.nodes && layout.places.len() == distinct {
            true => Ok(geometry),
            false => Err(damaged()),
        }
    }

    pub fn shard(&self, chunk: ChunkId, node: usize) -> Shard {
        Shard {
            chunk,
            node: node as u8,
            row_blocks: self.row_blocks as u16,
            band_rows: self.code.band_rows() as u16,
            rows_max: self.rows_max,
        }
    }

    pub fn all_nodes(&self) -> NodeMask {
        (1 << self.nodes) - 1
    }

    pub fn parity_nodes(&self) -> NodeMask {
        self.all_nodes() >> self.data << self.data
    }

    /// The chunk's blocks in one row.
    pub fn row_data_blocks(&self) -> u32 {
        self.data as u32 * self.row_blocks
    }

    pub fn row_data_bytes(&self) -> u64 {
        u64::from(self.row_data_blocks()) * BLOCK_BYTES as u64
    }

    /// The size of `rows` rows on one node.
    pub fn node_bytes(&self, rows: u32) -> usize {
        rows as usize * self.row_blocks as usize * BLOCK_BYTES
    }

    /// How many rows make about `bytes` on one node, in whole bands.
    pub fn rows_for(&self, bytes: usize) -> u32 {
        (bytes / self.node_bytes(1)).max(1).next_multiple_of(self.code.band_rows()) as u32
    }

    /// The rows that `bytes` of the chunk touch.
    pub fn rows_touched(&self, bytes: &Range<u64>) -> Range<u32> {
        (bytes.start / self.row_data_bytes()) as u32..bytes.end.div_ceil(self.row_data_bytes()) as u32
    }

    /// The rows that lie wholly within `bytes`.
    pub fn rows_within(&self, bytes: &Range<u64>) -> Range<u32> {
        let start = bytes.start.div_ceil(self.row_data_bytes()) as u32;
        start..start.max((bytes.end / self.row_data_bytes()) as u32)
    }

    /// The node that holds a block of the chunk, and the block's index in that node's shard.
    pub fn locate(&self, block: u32) -> (usize, u32) {
        let (row, within) = (block / self.row_data_blocks(), block % self.row_data_blocks());
        ((within / self.row_blocks) as usize, row * self.row_blocks + within % self.row_blocks)
    }

    /// The inverse of `locate`.
    pub fn block_at(&self, node: usize, index: u32) -> u32 {
        index / self.row_blocks * self.row_data_blocks() + node as u32 * self.row_blocks + index % self.row_blocks
    }
}

/// The members of a set of nodes, in ascending order.
pub fn nodes_in(mask: NodeMask) -> impl Iterator<Item = usize> {
    (0..code::NODES_MAX).filter(move |node| mask >> node & 1 == 1)
}

pub fn mask_of(nodes: impl IntoIterator<Item = usize>) -> NodeMask {
    nodes.into_iter().fold(0, |mask, node| mask | 1 << node)
}
