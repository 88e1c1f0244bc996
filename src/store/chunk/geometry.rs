//! The sizes that follow from a chunk's code.

use std::sync::Arc;

use super::NodeSet;
use crate::base::error::{Error, Result};
use crate::code::{self, BLOCK_BYTES, Code};
use crate::format::{CHUNK_BYTES_MAX, ChunkId, DISKS_MAX, Layout, Shard, UNIT_BYTES_MAX};

#[derive(Clone)]
pub struct Geometry {
    pub code: Arc<dyn Code>,
    pub data: usize,
    pub nodes: usize,
    /// Per node.
    pub row_blocks: u32,
    pub rows_max: u32,
    /// The rows of a stripe.
    pub unit_rows: u32,
    pub is_chained: bool,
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
        let capacity_bytes = layout.shape.capacity_bytes.unwrap_or(chunk_bytes);
        let geometry = Self {
            data,
            nodes: layout.spec.nodes(),
            row_blocks: code.row_blocks() as u32,
            rows_max: capacity_bytes.div_ceil(row_bytes as u64) as u32,
            unit_rows: layout.shape.unit_rows.into(),
            is_chained: layout.shape.is_chained,
            capacity_bytes,
            code,
        };

        let is_valid = (1..=CHUNK_BYTES_MAX).contains(&capacity_bytes)
            && capacity_bytes.is_multiple_of(BLOCK_BYTES as u64)
            && (1..=UNIT_BYTES_MAX).contains(&(geometry.node_bytes(geometry.unit_rows) as u64))
            && layout.places.len() == geometry.nodes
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
            is_chained: self.is_chained,
        }
    }

    pub fn all_nodes(&self) -> NodeSet {
        (0..self.nodes).collect()
    }

    /// How many nodes a decoding should read.
    pub fn nodes_to_decode(&self) -> usize {
        if self.is_chained { self.data } else { self.data + 1 }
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

    /// The space that new `rows` take on one disk, with their checksums.
    pub fn space_bytes(&self, rows: u32) -> u64 {
        let bytes = self.node_bytes(rows) as u64;
        bytes + bytes / 500
    }

    /// How many rows make about `bytes` on one node, in whole bands.
    pub fn rows_for(&self, bytes: usize) -> u32 {
        (bytes / self.node_bytes(1)).max(1).next_multiple_of(self.code.band_rows()) as u32
    }
}
