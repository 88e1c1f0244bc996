//! Scrubbing one chunk: every block against its checksum, and every row against its parity.
//!
//! Windows are first checked without a lock, several at a time. Anything that looks
//! wrong is looked at again under the lock, and only that second look counts or heals.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::helping::{Question, Task, ask};
use super::{Helpers, Pace, Rebuilder, Tally};
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::base::text::show_all;
use crate::disk::{Blocks, Disk, Lane, Ticket, on_each, wait_for_all};
use crate::store::chunk::{Chunk, Decoded, Effort, Geometry, NodeSet, View};

const WINDOW_BYTES: usize = 2 << 20;
const WINDOWS_ASKED_MAX: usize = 6;

struct Window {
    rows: Range<u32>,
    questions: Vec<Question>,
}

/// The rows of a chunk that a scrub could not put right.
#[derive(Default)]
pub struct Damage {
    /// Too few of their blocks are good. The good ones can still be read.
    pub lost: Ranges,
    /// All their blocks pass their checksums, and yet the parity says that one is wrong.
    pub doubtful: Ranges,
}

impl Damage {
    pub fn is_none(&self) -> bool {
        self.lost.is_empty() && self.doubtful.is_empty()
    }
}

impl Rebuilder<'_> {
    /// Checks and heals a chunk. Shards that are missing or old as a whole are left to the disk's catch-up.
    pub fn verify(&self, chunk: &Chunk, helpers: &dyn Helpers, pace: &dyn Pace, tally: &mut Tally) -> Result<Damage> {
        self.roster.check_writable()?;
        let healed_before = tally.blocks_healed;
        let tidying = self.chunks.view(chunk).tidy_shards();
        wait_for_all(tidying);
        check_empty_shards(&self.chunks.view(chunk));

        let all_rows = self.chunks.view(chunk).rows().clone();
        let mut unasked = all_rows.pieces(chunk.geometry.rows_for(WINDOW_BYTES));
        let mut queue: VecDeque<Window> = VecDeque::new();
        let mut damage = Damage::default();
        loop {
            let asked_max = if pace.gives_way() { 1 } else { WINDOWS_ASKED_MAX };
            for rows in unasked.by_ref().take(asked_max.saturating_sub(queue.len())) {
                queue.push_back(self.ask_all_nodes(chunk, helpers, rows));
            }
            let Some(Window { rows, questions }) = queue.pop_front() else { break };

            let node_bytes = chunk.geometry.node_bytes(rows.len() as u32) as u64;
            tally.bytes_verified += node_bytes * questions.len() as u64;
            let is_right = check_answers(&chunk.geometry, &rows, questions, tally);
            if !is_right {
                mend(&self.chunks.view(chunk), rows, tally, &mut damage);
            }
            pace.advance(node_bytes * chunk.geometry.nodes as u64)?;
        }

        let unhealed = self.unhealed_nodes(chunk);
        if !unhealed.is_empty() {
            tally.blocks_healed = healed_before;
            self.give_up_shards(chunk, unhealed, &damage)?;
        }
        Ok(damage)
    }

    /// Waits for the chunk's heals, and returns the nodes on which one could not be written.
    fn unhealed_nodes(&self, chunk: &Chunk) -> NodeSet {
        let view = self.chunks.view(chunk);
        let id = chunk.id;
        let ask =
            |node: usize| Some((node, view.disk(node)?.submit(Lane::Write, move |disk| Ok(disk.take_unhealed(id)))));
        let tickets: Vec<(usize, Ticket<bool>)> = chunk.geometry.all_nodes().iter().filter_map(ask).collect();
        drop(view);
        tickets.into_iter().filter_map(|(node, ticket)| ticket.wait()?.then_some(node)).collect()
    }

    /// Deletes shards whose files take no writes, so that their disks catch up with new ones.
    /// That is safe only if the other shards, which have just been verified, are enough.
    fn give_up_shards(&self, chunk: &Chunk, nodes: NodeSet, damage: &Damage) -> Result<()> {
        let view = self.chunks.view(chunk);
        let others = view.current_nodes(view.online_nodes()).minus(nodes);
        let disks: Vec<Arc<Disk>> = nodes.iter().filter_map(|node| view.disk(node)).collect();
        if !damage.is_none() || others.len() < chunk.geometry.data {
            let paths = show_all(disks.iter().map(|disk| disk.path()));
            return Err(Error::failed(format!("bad blocks on {paths} cannot be written anew. Replace the disk")));
        }
        let id = chunk.id;
        on_each(&disks, Lane::Write, move |disk| {
            disk.fall_behind(0);
            disk.remove_shard(id)
        });
        Ok(())
    }

    fn ask_all_nodes(&self, chunk: &Chunk, helpers: &dyn Helpers, rows: Range<u32>) -> Window {
        let view = self.chunks.view(chunk);
        let asked = Ranges::from(rows.clone());
        // Without the chain only the parity can show a write that a disk dropped.
        let from_afar = if chunk.is_chained() { &Task::Verify } else { &Task::Send };
        let ask_node = |node: usize| ask(&view, helpers, node, &asked, [&Task::Send, from_afar]);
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
        tally.has_unchecked_parity |= reply.sent.as_ref().is_some_and(|sent| sent.is_empty());
        let sent = reply.sent.filter(|sent| !sent.is_empty());
        found.add(node, sent.map(|bytes| Blocks { bytes, bad: Ranges::default() }));
    }
    is_right && found.agree(geometry, found.read, rows.start, 0..geometry.node_bytes(rows.len() as u32))
}

/// The second look.
fn mend(view: &View, rows: Range<u32>, tally: &mut Tally, damage: &mut Damage) {
    let geometry = &view.chunk.geometry;
    let rows = view.rows().within(rows);
    if view.is_gone() || rows.is_empty() {
        return;
    }
    let found = view.decode(&rows, NodeSet::EMPTY, NodeSet::EMPTY, Effort::Thorough);
    tally.count_decoding(view, &rows, &found);

    damage.lost.add(&found.lost);

    for (row, before) in rows.values().zip(0..) {
        let bytes = geometry.node_bytes(before)..geometry.node_bytes(before + 1);
        let is_good = |node: usize| {
            found.nodes[node].as_ref().is_some_and(|blocks| {
                blocks.bad.within(row * geometry.row_blocks..(row + 1) * geometry.row_blocks).is_empty()
            })
        };
        let good = found.read.filter(is_good);
        let agree = |nodes: NodeSet| found.agree(geometry, nodes, row, bytes.clone());
        if agree(good) {
            continue;
        }

        // With two spare nodes the odd one out can be found. Only parity is put right on that evidence:
        // an odd data block may be the newest, with parity that was updated from a lost one before it.
        let suspects =
            if good.len() >= geometry.data + 2 { good.intersection(geometry.parity_nodes()) } else { NodeSet::EMPTY };
        match suspects.iter().find(|node| agree(good.minus(NodeSet::only(*node)))) {
            Some(node) => tally.blocks_healed += rewrite_row(view, row, node),
            None => {
                log::error!("the parity of row {row} of chunk {:x} does not match its data", view.chunk.id);
                damage.doubtful.insert_one(row);
            }
        }
    }
}

/// Makes one node's part of a row anew from the other nodes. Returns how many blocks that is.
fn rewrite_row(view: &View, row: u32, node: usize) -> u64 {
    let rows = Ranges::from(row..row + 1);
    let right = view.decode(&rows, NodeSet::only(node), NodeSet::only(node), Effort::Look);
    let blocks = rows.scaled(view.chunk.geometry.row_blocks);
    view.heal(node, &blocks, &right.nodes[node], &blocks)
}
