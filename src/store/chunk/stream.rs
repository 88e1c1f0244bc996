//! Sending new rows to the disks while their group is still open.
//!
//! A row that no committed state refers to can be written in place at any time. So a
//! file being copied flows to the disks as it arrives, once, and never fills memory.

use std::collections::BTreeMap;
use std::ops::Range;

use super::state::Pending;
use super::striping::Striping;
use super::{Chunk, Chunks, Geometry};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::Lane;
use crate::format::{Block, Place};

/// How much goes to each disk at a time.
pub(super) const STEP_BYTES: usize = 512 << 10;

/// All nodes of `rows`, encoded from `blocks`. A block that is not there is zero.
pub(super) fn encode_rows(
    geometry: &Geometry,
    striping: &Striping,
    blocks: &BTreeMap<u32, Block>,
    rows: &Ranges,
) -> Vec<Buffer> {
    let mut nodes: Vec<Buffer> =
        (0..geometry.nodes).map(|_| Buffer::dirty(geometry.node_bytes(rows.count()))).collect();
    let mut start = 0;
    for run in rows.runs() {
        let end = start + geometry.node_bytes(run.len() as u32);
        let mut parts: Vec<&mut [u8]> = nodes.iter_mut().map(|node| &mut node[start..end]).collect();
        start = end;

        let first_index = run.start * geometry.row_blocks;
        for number in striping.blocks_of(&run.clone().into()).values() {
            let (node, index) = striping.locate(number);
            let target = &mut parts[node][(index - first_index) as usize * BLOCK_BYTES..][..BLOCK_BYTES];
            match blocks.get(&number) {
                Some(block) => target.copy_from_slice(block),
                None => target.fill(0),
            }
        }

        let (data, parity) = parts.split_at_mut(geometry.data);
        let data: Vec<&[u8]> = data.iter().map(|node| &node[..]).collect();
        geometry.code.encode(run.start.into(), &data, parity);
    }
    nodes
}

/// The rows that a run of writes has filled, up to the last whole step.
fn rows_ready(geometry: &Geometry, run: &Range<u64>, step: u32) -> Range<u32> {
    let start = run.start.div_ceil(geometry.row_data_bytes()) as u32;
    let end = (run.end / geometry.row_data_bytes()) as u32;
    if run.end == geometry.capacity_bytes { start..end } else { start..end / step * step }
}

impl Chunks {
    /// Queues the creation of the chunk's files, unless that has been done.
    pub(super) fn create_files(&self, chunk: &Chunk, pending: &mut Pending) {
        if pending.has_files {
            return;
        }
        pending.has_files = true;

        for (node, place) in pending.layout.places.iter().enumerate() {
            let Some(disk) = self.roster.disk(place.slot) else { continue };
            let shard = chunk.shard(node);
            let under_way = chunk.write_under_way();
            disk.queue(Lane::Write, move |disk| {
                let _under_way = under_way;
                disk.create_shard(&shard)
            });
        }
    }

    /// Queues the writing of `rows`, given for every node, straight to their place.
    pub(super) fn write_fresh(&self, chunk: &Chunk, places: &[Place], rows: &Ranges, nodes: Vec<Buffer>) {
        let total_bytes = nodes.iter().map(|bytes| bytes.len()).sum();
        let mut tickets = Vec::new();
        for (node, bytes) in nodes.into_iter().enumerate() {
            let Some(disk) = self.roster.disk(places[node].slot) else { continue };
            let shard = chunk.shard(node);
            let blocks = shard.blocks_of(rows);
            let under_way = chunk.write_under_way();
            tickets.push(disk.submit(Lane::Write, move |disk| {
                let _under_way = under_way;
                disk.write_fresh(&shard, &blocks, bytes)
            }));
        }
        self.write_behind.add(tickets, total_bytes);
    }

    /// Queues the whole new rows of the chunk's latest run of writes, if there are enough.
    /// Returns how many bytes the disks were given.
    pub fn stream(&self, chunk: &Chunk) -> u64 {
        let geometry = &chunk.geometry;
        let step = geometry.rows_for(STEP_BYTES.min(self.group_bytes_max as usize / 8 / geometry.nodes));
        let step = step.next_multiple_of(geometry.unit_rows);
        if rows_ready(geometry, &chunk.pending.lock().run, step).is_empty() {
            return 0;
        }

        // The rows can as well wait for the commit, so nobody is waited for here.
        let Some(mut stored) = chunk.stored.try_write() else { return 0 };
        let Some(_allowed) = self.streaming.try_read() else { return 0 };
        let pending = &mut *chunk.pending.lock();
        let ready = rows_ready(geometry, &pending.run, step);
        if ready.is_empty() || self.roster.check_writable().is_err() {
            return 0;
        }
        pending.run.start = u64::from(ready.end) * geometry.row_data_bytes();

        let fresh = Ranges::from(ready).intersection(&pending.layout.rows).minus(&pending.occupied);
        pending.widen(geometry, &fresh);
        for rows in fresh.pieces(step).map(Ranges::from) {
            self.create_files(chunk, pending);
            let nodes = encode_rows(geometry, &pending.striping, &pending.open.blocks, &rows);
            pending.open.forget_blocks(&pending.striping.blocks_of(&rows));
            self.write_fresh(chunk, &stored.places, &rows, nodes);
        }

        pending.open.voided.subtract(&fresh);
        pending.open.streamed.add(&fresh);
        pending.occupied.add(&fresh);
        stored.rows.add(&fresh);
        pending.note_stored_change(&fresh);
        (geometry.node_bytes(fresh.count()) * geometry.nodes) as u64
    }
}
