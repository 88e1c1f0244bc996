//! A chunk's shards on the disks, held still: which are current, and reading their blocks.

use std::sync::Arc;

use parking_lot::RwLockReadGuard;

use super::state::Stored;
use super::{Chunk, Chunks, NodeSet};
use crate::base::ranges::Ranges;
use crate::disk::volume::Access;
use crate::disk::{Blocks, Disk, Fetched, Lane, Ticket};
use crate::format::Place;

/// While a view lives, no commit changes what the disks hold of its chunk.
pub struct View<'a> {
    pub(super) chunks: &'a Chunks,
    pub chunk: &'a Chunk,
    stored: RwLockReadGuard<'a, Stored>,
}

impl Chunks {
    pub fn view<'a>(&'a self, chunk: &'a Chunk) -> View<'a> {
        View { chunks: self, chunk, stored: chunk.stored.read() }
    }

    /// Whether all the chunk's disks are there and up to date. Unlike a view, it never waits.
    pub(super) fn is_all_present(&self, chunk: &Chunk) -> bool {
        let is_present = |slot| self.roster.disk(slot).is_some_and(|disk| disk.behind_since().is_none());
        chunk.slots().iter().all(is_present) && chunk.stale_hint.lock().is_empty()
    }
}

impl View<'_> {
    pub fn place(&self, node: usize) -> Place {
        self.stored.places[node]
    }

    /// The rows that the disks hold.
    pub fn rows(&self) -> &Ranges {
        &self.stored.rows
    }

    /// Whether the chunk was deleted, so that its shards may be gone.
    pub fn is_gone(&self) -> bool {
        self.stored.gone
    }

    /// The node's disk, if it is online.
    pub fn disk(&self, node: usize) -> Option<Arc<Disk>> {
        self.chunks.roster.disk(self.place(node).slot)
    }

    pub fn online_nodes(&self) -> NodeSet {
        let online = self.chunks.roster.online_slots();
        self.chunk.geometry.all_nodes().filter(|node| online.contains(self.place(node).slot))
    }

    /// The nodes that changed or arrived while their disk, which is online now, was away.
    pub fn suspect_nodes(&self) -> NodeSet {
        self.chunk.geometry.all_nodes().filter(|node| {
            let behind_since = self.disk(node).and_then(|disk| disk.behind_since());
            behind_since.is_some_and(|since| self.place(node).last_event() > since)
        })
    }

    /// The nodes that will not take a change, as far as that is known without asking their disks.
    pub fn absent_nodes(&self) -> NodeSet {
        let offline = self.chunk.geometry.all_nodes().minus(self.online_nodes());
        offline.union(self.suspect_nodes()).union(*self.chunk.stale_hint.lock())
    }

    /// Which of `nodes` are on their disks in the current version.
    pub fn current_nodes(&self, nodes: NodeSet) -> NodeSet {
        let nothing = Ranges::default();
        let asked: Vec<(usize, &Ranges)> = nodes.iter().map(|node| (node, &nothing)).collect();
        let found = self.fetch(&asked, Access::Random);
        nodes.iter().zip(found).filter(|(_, found)| found.blocks.is_some()).map(|(node, _)| node).collect()
    }

    /// Whether the chunk would keep k current nodes through a change. If it would not,
    /// changing it would make its absent shards useless when they come back.
    pub fn can_change(&self) -> bool {
        let geometry = &self.chunk.geometry;
        let online = self.online_nodes();
        online == geometry.all_nodes()
            || online.minus(self.suspect_nodes()).len() >= geometry.data
            || self.current_nodes(online).len() >= geometry.data
    }

    /// The nodes whose disks are slow, or are being waited for.
    pub fn shunned_nodes(&self) -> NodeSet {
        self.chunk.geometry.all_nodes().filter(|node| self.disk(node).is_some_and(|disk| disk.is_shunned()))
    }

    /// The nodes to read from. The shunned ones are among them only if the others are too few.
    pub(super) fn preferred_nodes(&self) -> NodeSet {
        let usable = self.online_nodes().minus(*self.chunk.stale_hint.lock());
        let prompt = usable.minus(self.shunned_nodes());
        if prompt.len() >= self.chunk.geometry.data { prompt } else { usable }
    }

    pub(super) fn sample_if_shunned(&self, node: usize, blocks: &Ranges) {
        if let Some(disk) = self.disk(node).filter(|disk| disk.is_shunned()) {
            disk.sample(self.chunk.shard(node), self.place(node).stamp, blocks);
        }
    }

    fn ask(&self, asked: &[(usize, &Ranges)], access: Access) -> Vec<Option<Ticket<Fetched>>> {
        let lane = self.chunk.read_lane(Lane::Read);
        let start = |&(node, blocks): &(usize, &Ranges)| {
            let (shard, stamp, blocks) = (self.chunk.shard(node), self.place(node).stamp, blocks.clone());
            Some(self.disk(node)?.submit(lane, move |disk| disk.read_blocks(&shard, stamp, &blocks, access)))
        };
        asked.iter().map(start).collect()
    }

    fn note_answer(&self, node: usize, answer: Option<Fetched>) -> Fetched {
        match &answer {
            Some(Fetched { blocks: Some(_), .. }) => self.chunk.stale_hint.lock().remove(node),
            // A disk that was not waited for to the end may well have the shard.
            None if self.disk(node).is_some() => {}
            _ => self.chunk.stale_hint.lock().insert(node),
        }
        answer.unwrap_or(Fetched { blocks: None, bytes_read: 0 })
    }

    /// Reads the given blocks of each node, all disks at once.
    pub(super) fn fetch(&self, asked: &[(usize, &Ranges)], access: Access) -> Vec<Fetched> {
        let answers = self.ask(asked, access).into_iter().map(|ticket| ticket?.wait());
        asked.iter().zip(answers).map(|(&(node, _), answer)| self.note_answer(node, answer)).collect()
    }

    /// Like `fetch`, but it stops waiting for a node as soon as decoding it would be quicker.
    pub(super) fn fetch_promptly(&self, asked: &[(usize, &Ranges)]) -> Vec<Fetched> {
        let mut results = Vec::new();
        for (&(node, _), ticket) in asked.iter().zip(self.ask(asked, Access::Random)) {
            let is_hopeless = |disk: &Disk| disk.is_shunned() && !self.preferred_nodes().contains(node);
            let answer = ticket.and_then(|ticket| ticket.wait_unless(is_hopeless));
            results.push(self.note_answer(node, answer));
        }
        results
    }

    /// Reads blocks of a node from any disk but its own that has its shard in the current version:
    /// one that has been replaced, an old copy of one, or a member to which the file was copied.
    pub(super) fn fetch_elsewhere(&self, node: usize, blocks: &Ranges) -> Option<Blocks> {
        let (shard, place) = (self.chunk.shard(node), self.place(node));
        let roster = &self.chunks.roster;
        let members = roster.online_disks().into_iter().filter(|(slot, _)| *slot != place.slot);
        for disk in roster.former_disks().into_iter().chain(members.map(|(_, disk)| disk)) {
            let blocks = blocks.clone();
            let read = move |disk: &Disk| disk.read_blocks(&shard, place.stamp, &blocks, Access::Sequential);
            if let Some(found) = disk.submit(Lane::Read, read).wait().and_then(|fetched| fetched.blocks) {
                return Some(found);
            }
        }
        None
    }

    /// Whether k shards can be had, from the nodes that are `current` in their places and from anywhere else.
    pub fn has_enough_with(&self, current: NodeSet) -> bool {
        let geometry = &self.chunk.geometry;
        let lacking = geometry.data.saturating_sub(current.len());
        let others = geometry.all_nodes().minus(current).iter();
        let found = others.filter_map(|node| self.fetch_elsewhere(node, &Ranges::default()));
        found.take(lacking).count() == lacking
    }

    /// Tells the disks of `nodes` that they lack these shards, so that they catch up.
    pub fn report_missed(&self, nodes: NodeSet) {
        for node in nodes.iter() {
            let Some(disk) = self.disk(node).filter(|disk| disk.behind_since() != Some(0)) else { continue };
            let stamp = self.place(node).last_event();
            let report = move |disk: &Disk| {
                // A deleted directory is a failed disk, not a disk with shards missing.
                disk.probe()?;
                disk.note_missed(stamp);
                Ok(())
            };
            disk.submit(Lane::Read, report).wait();
        }
    }

    /// Has the chunk's files opened anew, their tables mended, and rid of rows that were streamed
    /// past their end before a crash.
    pub fn tidy_shards(&self) -> Vec<Ticket<()>> {
        // A row is occupied before its write is queued, so with `pending` held no write is overtaken.
        let pending = self.chunk.pending.lock();
        let in_use = pending.occupied.union(&pending.layout.rows).union(&pending.layout.held);
        let tidy = |node: usize| {
            let (shard, in_use) = (self.chunk.shard(node), in_use.clone());
            Some(self.disk(node)?.submit(Lane::Write, move |disk| disk.tidy_shard(&shard, &in_use)))
        };
        self.chunk.geometry.all_nodes().iter().filter_map(tidy).collect()
    }
}
