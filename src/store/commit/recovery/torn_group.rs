//! Finishing a group whose records reached only some of the disks.
//!
//! A disk that lacks the last record may have lost power before it was written, or
//! may have lost it afterwards, when the group had been reported as durable. The two
//! cannot be told apart. So the group is kept whenever the lacking disks' part of it
//! can be decoded from the others, and that part is put into their journals before
//! anything is written in place. If it cannot be decoded, more than R disks lack it,
//! and so it was never reported as durable.

use std::sync::Arc;

use super::damaged;
use crate::base::error::Result;
use crate::base::frame;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::{Disk, Lane};
use crate::format::{Change, ChunkSummary, Group, NewBlock, Record, Slot, SlotSet, State, Summary};
use crate::store::chunk::{Chunk, Decoded, Effort, NodeSet};
use crate::store::commit::Groups;
use crate::store::roster::{Assembly, Witness};

const BATCH_BYTES: usize = 1 << 20;

/// One chunk of the group, as far as it lies on the lacking disks.
struct Part {
    chunk: Arc<Chunk>,
    nodes: NodeSet,
    fresh: Ranges,
    changes: Vec<(Slot, Change)>,
}

pub(super) struct TornGroup {
    /// Another disk's record of the group.
    record: Record,
    summary: Summary,
    lacking: SlotSet,
    parts: Vec<Part>,
}

impl Part {
    /// Decodes `rows` of the lacking nodes, and gives `take` a batch at a time
    /// with its blocks' indexes. `None` if any row is lost.
    fn decode(&self, groups: &Groups, rows: &Ranges, mut take: impl FnMut(Ranges, Decoded)) -> Option<()> {
        let geometry = &self.chunk.geometry;
        for rows in rows.batches(geometry.rows_for(BATCH_BYTES)) {
            let decoded = groups.chunks.view(&self.chunk).decode(&rows, self.nodes, self.nodes, Effort::Look);
            if !decoded.lost.is_empty() {
                return None;
            }
            take(rows.scaled(geometry.row_blocks), decoded);
        }
        Some(())
    }

    /// Gives `take` each block of `rows` on the lacking nodes, with its node.
    fn each_block(&self, groups: &Groups, rows: &Ranges, mut take: impl FnMut(usize, NewBlock)) -> Option<()> {
        self.decode(groups, rows, |indexes, decoded| {
            for node in self.nodes.iter() {
                let summer = self.chunk.shard(node).summer(groups.roster.pool());
                let contents = decoded.nodes[node].iter().flat_map(|found| found.bytes.chunks(BLOCK_BYTES));
                for (index, bytes) in indexes.values().zip(contents) {
                    take(node, NewBlock::new(summer, index, Some(bytes.into())));
                }
            }
        })
    }

    fn plan(groups: &Groups, summary: &ChunkSummary, group: Group, lacking: SlotSet) -> Option<Self> {
        let layout = &summary.layout;
        let chunk = groups.chunks.load_apart(layout.clone()).ok()?;
        let geometry = chunk.geometry.clone();
        let rows_end = summary.punch.end().max(summary.allocate.end());
        if summary.previous.len() != geometry.nodes || rows_end > geometry.rows_max {
            return None;
        }

        let is_lacking = |node: usize| layout.places[node].stamp == group && lacking.contains(layout.places[node].slot);
        let nodes = geometry.all_nodes().filter(is_lacking);
        let mut part = Self { chunk, nodes, fresh: Ranges::default(), changes: Vec::new() };
        if nodes.is_empty() {
            return Some(part);
        }

        // The fresh rows may be many, so only their checksums are kept, and they are decoded again to be written.
        part.fresh = summary.fresh.intersection(&layout.rows);
        let mut fresh_sums: Vec<Vec<u32>> = vec![Vec::new(); geometry.nodes];
        part.each_block(groups, &part.fresh, |node, block| fresh_sums[node].push(block.sum))?;

        let mut blocks: Vec<Vec<NewBlock>> = vec![Vec::new(); geometry.nodes];
        let journaled = summary.journaled.intersection(&layout.rows);
        part.each_block(groups, &journaled, |node, block| blocks[node].push(block))?;

        for node in nodes.iter() {
            let shard = part.chunk.shard(node);
            let mut change = Change::new(shard, summary, std::mem::take(&mut blocks[node]));
            change.fresh = shard.blocks_of(&part.fresh);
            change.fresh_sums = std::mem::take(&mut fresh_sums[node]);
            part.changes.push((layout.places[node].slot, change));
        }
        Some(part)
    }

    /// Writes the fresh rows on the lacking disks, which may be old copies without them.
    fn write_fresh_rows(&self, groups: &Groups) -> Option<()> {
        let online =
            |(slot, change): &(Slot, Change)| Some((groups.roster.disk(*slot)?, change.shard, change.previous));
        let targets: Vec<_> = self.changes.iter().filter_map(online).collect();
        for (disk, shard, _) in targets.iter().filter(|(_, _, previous)| *previous == 0) {
            let shard = *shard;
            disk.submit(Lane::Write, move |disk| disk.create_shard(&shard)).wait();
        }

        self.decode(groups, &self.fresh, |indexes, mut decoded| {
            for (disk, shard, _) in &targets {
                let Some(found) = decoded.nodes[usize::from(shard.node)].take() else { continue };
                let (shard, indexes) = (*shard, indexes.clone());
                let write = move |disk: &Disk| disk.write_fresh(&shard, &indexes, found.bytes);
                disk.submit(Lane::Write, write).wait();
            }
        })
    }
}

impl TornGroup {
    /// The newest group, if it is in doubt and some disks that should have its record do not.
    pub fn find(groups: &Groups, assembly: &Assembly) -> Result<Option<Self>> {
        let newest = assembly.head().position();
        let is_certain = |witness: &Witness| witness.decided() == newest || witness.committed_beyond() == Some(newest);
        if assembly.witnesses().iter().any(is_certain) {
            return Ok(None);
        }
        let Some(record) = assembly.head().last_record() else { return Ok(None) };
        let summary: Summary = frame::decode(&record.summary).ok_or_else(damaged)?;

        let members = assembly.members(&groups.roster.config());
        let one_short = members.iter().filter(|(_, witness)| witness.tail() == record.previous);
        let one_short: SlotSet = one_short.map(|(slot, _)| *slot).collect();
        let lacking = one_short.intersection(summary.participants).intersection(groups.roster.online_slots());
        if lacking.is_empty() {
            return Ok(None);
        }

        let record = Record { changes: Vec::new(), ..record.clone() };
        Ok(Some(Self { record, summary, lacking, parts: Vec::new() }))
    }

    pub fn lacking(&self) -> SlotSet {
        self.lacking
    }

    /// The group before this one.
    pub fn previous(&self) -> Group {
        self.record.previous
    }

    /// Works out what the lacking disks' records would have held, and lets readers see it.
    /// `None` if that cannot be done. It writes nothing.
    pub fn plan(&mut self, groups: &Groups) -> Option<()> {
        for summary in &self.summary.chunks {
            self.parts.push(Part::plan(groups, summary, self.record.group, self.lacking)?);
        }
        // A lacking disk may be an old copy, without the fresh rows. Those then fail their checksums.
        for (slot, change) in self.parts.iter().flat_map(|part| &part.changes) {
            groups.roster.disk(*slot)?.install(self.record.group, change);
        }
        Some(())
    }

    /// Gives the lacking disks their part. `None` if it can no longer be decoded.
    pub fn complete(&self, groups: &Groups, assembly: &Assembly) -> Option<()> {
        let members = assembly.members(&groups.roster.config());
        let lacking: Vec<_> = members.into_iter().filter(|(slot, _)| self.lacking.contains(*slot)).collect();

        // A checkpoint just before the group leaves their journals empty, whatever a crash left in them.
        let previous = assembly.head().certain();
        let state = State { history: assembly.history().clone(), pool: assembly.head().pool_at(previous)? };
        let next_chunk = state.pool.counters.next_chunk;
        for (_, witness) in &lacking {
            let state = frame::encode(&state);
            witness.replay_through(previous).wait();
            witness.disk.submit(Lane::Write, move |disk| disk.checkpoint(previous, &state, false)).wait();
            // The group may begin an epoch, whose ids lie above those of an old copy's uncommitted shards.
            if self.summary.chunks.is_empty() {
                witness.disk.submit(Lane::Write, move |disk| disk.remove_shards_from(next_chunk)).wait();
            }
        }

        // From here on it is the order of a commit: fresh rows, a sync, and the record.
        for part in &self.parts {
            part.write_fresh_rows(groups)?;
        }
        for (slot, witness) in &lacking {
            let mut record = self.record_for(*slot);
            let finish = move |disk: &Disk| {
                disk.sync_shards()?;
                disk.write_record(&mut record)?;
                disk.replay(&[(record, disk.journal_end())])
            };
            witness.disk.submit(Lane::Write, finish).wait();
        }
        Some(())
    }

    fn record_for(&self, slot: Slot) -> Record {
        let own = self.parts.iter().flat_map(|part| &part.changes).filter(|(own, _)| *own == slot);
        let changes = own.map(|(_, change)| change.clone()).collect();
        Record { changes, removals: self.summary.removals_on(slot), ..self.record.clone() }
    }
}
