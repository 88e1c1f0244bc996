//! The sizes that follow from a chunk's code.

use std::sync::Arc;

use super::NodeSet;
use crate::base::error::{Error, Result};
use crate::code::{self, BLOCK_BYTES, Code};
use crate::disk::Shard;
use crate::format::{ChunkId, DISKS_MAX, Layout};

#[derive(Clone)]
pub struct Geometry {
    pub code: Arc<dyn Code>,
    pub data: usize,
    pub nodes: usize,
    /// Per node.
    pub row_blocks: u32,
    pub rows_max: u32,
    /// How many bytes the chunk can hold.
    pub capacity_bytes: u64,
}

impl Geometry {
    /// The geometry of a record read from a disk, if the record makes sense.
    pub(super) fn of(layout: &Layout, chunk_bytes: u64) -> Result<Self> {
        let damaged = || Error::unavailable(format!("the record of chunk {:x} is damaged", layout.id));
        let code = code::build(layout.spec).map_err(|_| damaged())?;
        let data = usize::from(layout.spec.data);
        let row_bytes = data * code.row_blocks() * BLOCK_BYTES;
        let geometry = Self {
            data,
            nodes: layout.spec.nodes(),
            row_blocks: code.row_blocks() as u32,
            rows_max: chunk_bytes.div_ceil(row_bytes as u64) as u32,
            capacity_bytes: chunk_bytes,
            code,
        };

        let is_valid = layout.places.len() == geometry.nodes
            && layout.places.iter().all(|place| usize::from(place.slot) < DISKS_MAX)
            && layout.slots().len() == geometry.nodes
            && layout.rows.end().max(layout.held.end()) <= geometry.rows_max;
        if is_valid { Ok(geometry) } else { Err(damaged()) }
    }

    pub(super) fn shard(&self, chunk: ChunkId, node: usize) -> Shard {
        Shard {
            chunk,
            node: node as u8,
            row_blocks: self.row_blocks as u16,
            band_rows: self.code.band_rows() as u16,
            rows_max: self.rows_max,
        }
    }

    pub fn all_nodes(&self) -> NodeSet {
        (0..self.nodes).collect()
    }

    pub fn parity_nodes(&self) -> NodeSet {
        (self.data..self.nodes).collect()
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
}
