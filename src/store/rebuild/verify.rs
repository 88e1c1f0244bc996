//! Scrubbing one chunk: every block against its checksum, and every row against its parity.
//!
//! Windows are first checked without a lock, several at a time. Anything that looks
//! wrong is looked at again under the lock, and only that second look counts or heals.

use std::collections::VecDeque;
use std::ops::Range;

use super::helping::{Question, Task, ask};
use super::{Helpers, Pace, Rebuilder, Tally};
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::disk::{Blocks, wait_for_all};
use crate::store::chunk::{Chunk, Decoded, Effort, Geometry, NodeSet, View};

const WINDOW_BYTES: usize = 2 << 20;
const WINDOWS_ASKED_MAX: usize = 2;

struct Window {
    rows: Range<u32>,
    questions: Vec<Question>,
}

impl Rebuilder<'_> {
    /// Checks and heals a chunk, and returns whether all of it can be read. Shards that
    /// are missing or old as a whole are left to the disk's catch-up.
    pub fn verify(&self, chunk: &Chunk, helpers: &dyn Helpers, pace: &dyn Pace, tally: &mut Tally) -> Result<bool> {
        self.roster.check_writable()?;
        let trims = self.chunks.view(chunk).trim_shards();
        wait_for_all(trims);
        check_empty_shards(&self.chunks.view(chunk));

        let all_rows = self.chunks.view(chunk).rows().clone();
        let mut unasked = all_rows.pieces(chunk.geometry.rows_for(WINDOW_BYTES));
        let mut queue: VecDeque<Window> = VecDeque::new();
        let mut is_whole = true;
        loop {
            for rows in unasked.by_ref().take(WINDOWS_ASKED_MAX - queue.len()) {
                queue.push_back(self.ask_all_nodes(chunk, helpers, rows));
            }
            let Some(Window { rows, questions }) = queue.pop_front() else { return Ok(is_whole) };

            let node_bytes = chunk.geometry.node_bytes(rows.len() as u32) as u64;
            tally.bytes_verified += node_bytes * questions.len() as u64;
            let is_right = check_answers(&chunk.geometry, &rows, questions, tally);
            if !is_right {
                is_whole &= mend(&self.chunks.view(chunk), rows, tally);
            }
            pace.advance(node_bytes * chunk.geometry.nodes as u64)?;
        }
    }

    fn ask_all_nodes(&self, chunk: &Chunk, helpers: &dyn Helpers, rows: Range<u32>) -> Window {
        let view = self.chunks.view(chunk);
        let asked = Ranges::from(rows.clone());
        let ask_node = |node: usize| ask(&view, helpers, node, &asked, [&Task::Send, &Task::Verify]);
        Window { rows, questions: view.online_nodes().iter().map(ask_node).collect() }
    }
}

/// A chunk without rows has no block to read, but its next write relies on its shards.
fn check_empty_shards(view: &View) {
    let is_committed = view.chunk.geometry.all_nodes().iter().all(|node| view.place(node).stamp != 0);
    if view.rows().is_empty() && !view.is_gone() && is_committed {
        let online = view.online_nodes();
        view.report_missed(online.minus(view.current_nodes(online)));
    }
}

/// The first look. Returns whether all is well.
fn check_answers(geometry: &Geometry, rows: &Range<u32>, questions: Vec<Question>, tally: &mut Tally) -> bool {
    let mut found = Decoded::new(geometry);
    let mut is_right = questions.len() >= geometry.data;
    for Question { node, slot, answer } in questions {
        let Some(reply) = answer() else {
            is_right = false;
            continue;
        };
        tally.count(slot, reply.bytes_read, reply.sent.as_ref().map_or(0, |sent| sent.len()));
        is_right &= reply.sent.is_some() && reply.bad.is_empty();
        // A helper on another host sends nothing, and so its node's parity goes unchecked.
        let sent = reply.sent.filter(|sent| !sent.is_empty());
        found.add(node, sent.map(|bytes| Blocks { bytes, bad: Ranges::default() }));
    }
    is_right && found.agree(geometry, found.read, rows.start, 0..geometry.node_bytes(rows.len() as u32))
}

/// The second look. Returns whether the rows are whole now.
fn mend(view: &View, rows: Range<u32>, tally: &mut Tally) -> bool {
    let geometry = &view.chunk.geometry;
    let rows = view.rows().within(rows);
    if view.is_gone() || rows.is_empty() {
        return true;
    }
    let found = view.decode(&rows, NodeSet::EMPTY, NodeSet::EMPTY, Effort::Thorough);
    tally.count_decoding(view, &rows, &found);

    let mut is_whole = found.lost.is_empty();
    for (row, before) in rows.values().zip(0..).filter(|(row, _)| !found.lost.contains(*row)) {
        let bytes = geometry.node_bytes(before)..geometry.node_bytes(before + 1);
        let agree = |nodes: NodeSet| found.agree(geometry, nodes, row, bytes.clone());
        if agree(found.read) {
            continue;
        }

        // A block and its checksum are both old. With two spare nodes, the odd one out can be found.
        let can_tell = found.read.len() >= geometry.data + 2;
        let odd_one = found.read.iter().find(|node| can_tell && agree(found.read.minus(NodeSet::only(*node))));
        match odd_one {
            Some(node) => tally.blocks_healed += rewrite_row(view, row, node),
            None => {
                log::error!("the parity of row {row} of chunk {:x} does not match its data", view.chunk.id);
                is_whole = false;
            }
        }
    }
    is_whole
}

/// Makes one node's part of a row anew from the other nodes. Returns how many blocks that is.
fn rewrite_row(view: &View, row: u32, node: usize) -> u64 {
    let rows = Ranges::from(row..row + 1);
    let right = view.decode(&rows, NodeSet::only(node), NodeSet::only(node), Effort::Look);
    let blocks = rows.scaled(view.chunk.geometry.row_blocks);
    view.heal(node, &blocks, &right.nodes[node], &blocks)
}
