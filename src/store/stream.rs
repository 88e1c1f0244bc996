//! Sending new rows to the disks while their group is still open.
//!
//! A row that no committed state refers to can be written in place at any time. So a
//! file being copied flows to the disks as it arrives, once, and never fills memory.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::Store;
use super::chunk::{Chunk, Pending};
use super::layout::{Geometry, Place};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::{Block, Lane, Ticket, wait_for_all};

/// How much goes to each disk at a time.
const STEP_BYTES: usize = 512 << 10;

/// Writes that the disks have yet to finish, oldest first, each with its size.
#[derive(Default)]
pub(super) struct Behind {
    writes: VecDeque<(Vec<Ticket<()>>, usize)>,
    bytes: usize,
}

/// All nodes of `rows`, encoded from `blocks`. A block that is not there is zero.
pub(super) fn encode_rows(geometry: &Geometry, blocks: &BTreeMap<u32, Block>, rows: Range<u32>) -> Vec<Buffer> {
    let node_bytes = geometry.node_bytes(rows.len() as u32);
    let mut nodes: Vec<Buffer> = (0..geometry.nodes).map(|_| Buffer::dirty(node_bytes)).collect();
    let numbers = rows.start * geometry.row_data_blocks()..rows.end * geometry.row_data_blocks();
    let mut present = blocks.range(numbers.clone()).peekable();
    for number in numbers {
        let (node, index) = geometry.locate(number);
        let target =
            &mut nodes[node][(index - rows.start * geometry.row_blocks) as usize * BLOCK_BYTES..][..BLOCK_BYTES];
        match present.next_if(|(found, _)| **found == number) {
            Some((_, block)) => target.copy_from_slice(block),
            None => target.fill(0),
        }
    }
    let (data, parity) = nodes.split_at_mut(geometry.data);
    let data: Vec<&[u8]> = data.iter().map(|node| &node[..]).collect();
    let mut parity: Vec<&mut [u8]> = parity.iter_mut().map(|node| &mut node[..]).collect();
    geometry.code.encode(rows.start.into(), &data, &mut parity);
    nodes
}

impl Store {
    /// Keeps count of writes that nobody waits for. `wait_for_disks` bounds them.
    pub(super) fn write_behind(&self, tickets: impl IntoIterator<Item = Ticket<()>>, bytes: usize) {
        let mut behind = self.behind.lock();
        behind.writes.push_back((tickets.into_iter().collect(), bytes));
        behind.bytes += bytes;
        while let Some((_, bytes)) = behind.writes.pop_front_if(|(tickets, _)| tickets.iter().all(Ticket::is_done)) {
            behind.bytes -= bytes;
        }
    }

    pub(super) fn wait_for_disks(&self) {
        loop {
            let mut behind = self.behind.lock();
            let is_far = behind.bytes as u64 > self.group_bytes_max / 2;
            let Some((tickets, bytes)) = behind.writes.pop_front_if(|_| is_far) else { return };
            behind.bytes -= bytes;
            drop(behind);
            wait_for_all(tickets);
        }
    }

    /// Queues the creation of the chunk's files, unless that has been done.
    pub(super) fn create_files(&self, chunk: &Chunk, pending: &mut Pending) {
        if std::mem::replace(&mut pending.has_files, true) {
            return;
        }
        for (node, place) in pending.layout.places.iter().enumerate() {
            let (shard, under_way) = (chunk.shard(node), chunk.write_under_way());
            if let Some(disk) = self.disk(place.slot) {
                drop(disk.submit(Lane::Write, move |disk| (disk.create_shard(&shard), drop(under_way)).0));
            }
        }
    }

    /// Queues the writing of `rows`, given for every node, straight to their place.
    pub(super) fn write_fresh(&self, chunk: &Chunk, places: &[Place], rows: Range<u32>, nodes: Vec<Buffer>) {
        let blocks = Ranges::from(rows).scaled(chunk.geometry.row_blocks);
        let total_bytes = nodes.iter().map(|bytes| bytes.len()).sum();
        let start = |(node, bytes): (usize, Buffer)| {
            let (shard, blocks, under_way) = (chunk.shard(node), blocks.clone(), chunk.write_under_way());
            Some(self.disk(places[node].slot)?.submit(Lane::Write, move |disk| {
                let _under_way = under_way;
                disk.write_blocks(&shard, &blocks, &bytes, &Ranges::default())
            }))
        };
        self.write_behind(nodes.into_iter().enumerate().filter_map(start).collect::<Vec<_>>(), total_bytes);
    }

    /// Sends off the whole new rows of the chunk's latest run of writes, if there are
    /// enough. It may wait for the disks, so the caller should hold no lock.
    pub fn stream(&self, chunk: &Chunk) {
        let geometry = &chunk.geometry;
        let step = geometry.rows_for(STEP_BYTES.min(self.group_bytes_max as usize / 8 / geometry.nodes));
        let ready = |run: &Range<u64>| {
            let rows = geometry.rows_within(run);
            rows.start..if run.end == self.chunk_bytes { rows.end } else { rows.end / step * step }
        };
        if ready(&chunk.pending.lock().run).is_empty() {
            return;
        }
        // The rows can as well wait for the commit, so nobody is waited for here.
        let Some(mut stored) = chunk.stored.try_write() else { return };
        let Some(allowed) = self.streaming.try_read() else { return };
        let mut guard = chunk.pending.lock();
        let pending = &mut *guard;
        let rows = ready(&pending.run);
        if rows.is_empty() || self.check_writable().is_err() {
            return;
        }
        pending.run.start = u64::from(rows.end) * geometry.row_data_bytes();
        let fresh = Ranges::from(rows).minus(&pending.occupied);
        for rows in fresh.pieces(step) {
            self.create_files(chunk, pending);
            let nodes = encode_rows(geometry, &pending.open.blocks, rows.clone());
            let blocks = rows.start * geometry.row_data_blocks()..rows.end * geometry.row_data_blocks();
            pending.open.blocks.extract_if(blocks, |_, _| true).for_each(drop);
            self.write_fresh(chunk, &stored.places, rows, nodes);
        }
        pending.open.voided.subtract(&fresh);
        for set in [&mut pending.open.streamed, &mut pending.occupied, &mut stored.rows] {
            set.add(&fresh);
        }
        pending.note_stored_change(&fresh);
        let bytes = (geometry.node_bytes(fresh.count()) * geometry.nodes) as u64;
        let _ = self.open_cost_bytes.fetch_update(SeqCst, SeqCst, |cost| Some(cost.saturating_sub(bytes)));
        self.streamed_bytes.fetch_add(bytes, Relaxed);
        drop((guard, allowed, stored));
        self.wait_for_disks();
    }
}
