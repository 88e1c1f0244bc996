//! Scrubbing one chunk: every block against its checksum, and every row against its parity.
//!
//! Windows are first checked without a lock, several at a time. Anything that looks
//! wrong is looked at again under the lock, and only that second look counts or heals.

use std::collections::VecDeque;
use std::ops::Range;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{Geometry, Slot, nodes_in};
use super::recover::{Effort, Recovered};
use super::request::{Answer, Helpers, Pace, Tally, Task};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::code::NodeMask;
use crate::disk::{Blocks, Lane, wait_for_all};

const WINDOW_BYTES: usize = 2 << 20;
const WINDOWS_ASKED_MAX: usize = 2;

/// Whether the `nodes` of some rows, which lie at `bytes` of the buffers, are all of one codeword.
fn agree(geometry: &Geometry, found: &Recovered, nodes: NodeMask, first_row: u32, bytes: Range<usize>) -> bool {
    let contents = nodes_in(nodes).filter_map(|node| Some((node, &found.nodes[node].as_ref()?.bytes[bytes.clone()])));
    let contents: Vec<(usize, &[u8])> = contents.collect();
    let Some((known, spare)) = contents.split_at_checked(geometry.data).filter(|(_, spare)| !spare.is_empty()) else {
        return true;
    };
    let mut buffers: Vec<Buffer> = spare.iter().map(|_| Buffer::dirty(bytes.len())).collect();
    let mut wanted: Vec<(usize, &mut [u8])> =
        spare.iter().zip(&mut buffers).map(|((node, _), buffer)| (*node, &mut buffer[..])).collect();
    geometry.code.decode(first_row.into(), known, &mut wanted);
    spare.iter().zip(&buffers).all(|((_, found), computed)| **found == **computed)
}

/// Each with the node that was asked and its disk.
type Answers = Vec<(usize, Slot, Answer)>;

impl Store {
    /// Opens the chunk's files anew, and frees the rows that were streamed past their end before a crash.
    fn trim_shards(&self, chunk: &Chunk) -> Result<()> {
        self.check_writable()?;
        // A row is occupied before its write is queued, so with `pending` held no write is overtaken.
        let (stored, pending) = (chunk.stored.read(), chunk.pending.lock());
        let in_use = pending.occupied.union(&pending.layout.rows).union(&pending.layout.held);
        let trim = |node: usize| {
            let (shard, in_use) = (chunk.shard(node), in_use.clone());
            Some(self.disk_of(&stored, node)?.submit(Lane::Write, move |disk| disk.trim_shard(&shard, &in_use)))
        };
        let tickets = (0..chunk.geometry.nodes).filter_map(trim).collect();
        drop((pending, stored));
        wait_for_all(tickets);
        Ok(())
    }

    /// A chunk without rows has no block to read, but its next write relies on its shards.
    fn check_empty_shards(&self, chunk: &Chunk) {
        let stored = chunk.stored.read();
        if stored.rows.is_empty() && !stored.gone && stored.places.iter().all(|place| place.stamp != 0) {
            let online = self.online_nodes(&stored);
            self.report_missed(&stored, online & !self.current_nodes(chunk, &stored, online));
        }
    }

    /// Checks and heals a chunk, and returns whether all of it can be read. Shards that
    /// are missing or old as a whole are left to the disk's catch-up.
    pub fn verify(&self, chunk: &Chunk, helpers: &dyn Helpers, pace: &dyn Pace, tally: &mut Tally) -> Result<bool> {
        self.trim_shards(chunk)?;
        self.check_empty_shards(chunk);
        let stored = chunk.stored.read().clone();
        let mut windows = stored.rows.pieces(chunk.geometry.rows_for(WINDOW_BYTES));
        let mut queue: VecDeque<(Range<u32>, Answers)> = VecDeque::new();
        let mut is_whole = true;
        loop {
            while queue.len() < WINDOWS_ASKED_MAX
                && let Some(rows) = windows.next()
            {
                let stored = chunk.stored.read();
                let tasks = [&Task::Send, &Task::Verify];
                let ask = |node: usize| {
                    (
                        node,
                        stored.places[node].slot,
                        self.ask(helpers, chunk, &stored, node, &rows.clone().into(), tasks),
                    )
                };
                let answers = nodes_in(self.online_nodes(&stored)).map(ask).collect();
                queue.push_back((rows, answers));
            }
            let Some((rows, answers)) = queue.pop_front() else { return Ok(is_whole) };
            let node_bytes = chunk.geometry.node_bytes(rows.len() as u32) as u64;
            tally.bytes_verified += node_bytes * answers.len() as u64;
            if !looks_right(&chunk.geometry, &rows, answers, tally) {
                let stored = chunk.stored.read();
                let rows = if stored.gone { Ranges::default() } else { stored.rows.within(rows) };
                is_whole &= rows.is_empty() || self.mend(chunk, &stored, &rows, tally);
            }
            pace.advance(node_bytes * chunk.geometry.nodes as u64)?;
        }
    }

    fn mend(&self, chunk: &Chunk, stored: &Stored, rows: &Ranges, tally: &mut Tally) -> bool {
        let geometry = &chunk.geometry;
        let found = self.recover(chunk, stored, rows, 0, 0, Effort::Thorough);
        tally.blocks_healed += found.blocks_healed;
        nodes_in(found.read).for_each(|node| {
            tally.count(stored.places[node].slot, found.bytes_read[node], geometry.node_bytes(rows.count()))
        });
        let mut is_whole = found.lost.is_empty();
        for (row, before) in rows.values().zip(0..).filter(|(row, _)| !found.lost.contains(*row)) {
            let agree_without = |nodes: NodeMask| {
                agree(
                    geometry,
                    &found,
                    found.read & !nodes,
                    row,
                    geometry.node_bytes(before)..geometry.node_bytes(before + 1),
                )
            };
            if agree_without(0) {
                continue;
            }
            // A block and its checksum are both old. With two spare nodes, the odd one out can be found.
            let can_tell = found.read.count_ones() as usize >= geometry.data + 2;
            match nodes_in(found.read).find(|node| can_tell && agree_without(1 << node)) {
                Some(node) => {
                    let row = Ranges::from(row..row + 1);
                    let (right, blocks) = (
                        self.recover(chunk, stored, &row, 1 << node, 1 << node, Effort::Look),
                        row.scaled(geometry.row_blocks),
                    );
                    tally.blocks_healed += self.heal(chunk, stored, node, &blocks, &right.nodes[node], &blocks);
                }
                None => {
                    log::error!("the parity of row {row} of chunk {:x} does not match its data", chunk.id);
                    is_whole = false;
                }
            }
        }
        is_whole
    }
}

fn looks_right(geometry: &Geometry, rows: &Range<u32>, answers: Vec<(usize, Slot, Answer)>, tally: &mut Tally) -> bool {
    let mut found = Recovered::new(geometry);
    let mut is_right = answers.len() >= geometry.data;
    for (node, slot, answer) in answers {
        let Some(reply) = answer() else {
            is_right = false;
            continue;
        };
        tally.count(slot, reply.bytes_read, reply.sent.as_ref().map_or(0, |sent| sent.len()));
        is_right &= reply.sent.is_some() && reply.bad.is_empty();
        // A helper on another host sends nothing, and so its node's parity goes unchecked.
        found.nodes[node] =
            reply.sent.filter(|sent| !sent.is_empty()).map(|bytes| Blocks { bytes, bad: Ranges::default() });
    }
    is_right && agree(geometry, &found, geometry.all_nodes(), rows.start, 0..geometry.node_bytes(rows.len() as u32))
}
