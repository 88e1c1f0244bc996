//! Finishing a group whose records reached only some of the disks.
//!
//! A disk that lacks the last record may have lost power before it was written, or
//! may have lost it afterwards, when the group had been reported as durable. The two
//! cannot be told apart. So the group is kept whenever the lacking disks' part of it
//! can be decoded from the others, and that part is put into their journals before
//! anything is written in place. If it cannot be decoded, more than R disks lack it,
//! and so it was never reported as durable.

use std::sync::Arc;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{Geometry, Slot, mask_of, nodes_in};
use super::recover::{Effort, Recovered};
use super::root::{ChunkSummary, SlotMask, Summary};
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, NodeMask};
use crate::disk::journal::{Change, NewBlock, Record};
use crate::disk::{Group, Lane};

/// One chunk of the group, as far as it lies on the lacking disks.
struct Part {
    chunk: Arc<Chunk>,
    nodes: NodeMask,
    fresh: Ranges,
    changes: Vec<(Slot, Change)>,
}

pub(super) struct Completion {
    record: Record,
    summary: Summary,
    lacking: SlotMask,
    parts: Vec<Part>,
}

impl Store {
    /// Decodes `rows` of `nodes`, a batch at a time. `None` if any row is lost.
    fn decode_each(
        &self,
        chunk: &Chunk,
        nodes: NodeMask,
        rows: &Ranges,
        mut take: impl FnMut(Ranges, Recovered),
    ) -> Option<()> {
        let stored: Stored = chunk.stored.read().clone();
        for rows in rows.batches(chunk.geometry.rows_for(1 << 20)) {
            let recovered = self.recover(chunk, &stored, &rows, nodes, nodes, Effort::Look);
            recovered.lost.is_empty().then(|| take(rows.scaled(chunk.geometry.row_blocks), recovered))?;
        }
        Some(())
    }

    fn plan_part(&self, summary: &ChunkSummary, group: Group, lacking: SlotMask) -> Option<Part> {
        let layout = &summary.layout;
        let geometry = Geometry::of(layout, self.chunk_bytes).ok()?;
        if summary.previous.len() != geometry.nodes
            || summary.punch.end().max(summary.allocate.end()) > geometry.rows_max
        {
            return None;
        }
        let is_lacking =
            |node: &usize| layout.places[*node].stamp == group && lacking >> layout.places[*node].slot & 1 == 1;
        let nodes = mask_of((0..geometry.nodes).filter(is_lacking));
        let present =
            |rows: &Ranges| if nodes == 0 { Ranges::default() } else { rows.minus(&rows.minus(&layout.rows)) };
        let (chunk, fresh) = (Chunk::new(layout.clone(), geometry), present(&summary.fresh));
        self.decode_each(&chunk, nodes, &fresh, |_, _| {})?;
        let mut blocks: Vec<Vec<NewBlock>> = vec![Vec::new(); chunk.geometry.nodes];
        self.decode_each(&chunk, nodes, &present(&summary.journaled), |indexes, recovered| {
            for node in nodes_in(nodes) {
                let contents = recovered.nodes[node].iter().flat_map(|found| found.bytes.chunks(BLOCK_BYTES));
                let block =
                    |(index, bytes): (u32, &[u8])| self.new_block(&chunk.shard(node), index, Some(bytes.into()));
                blocks[node].extend(indexes.values().zip(contents).map(block));
            }
        })?;
        let change = |node: usize| {
            (layout.places[node].slot, summary.change(chunk.shard(node), std::mem::take(&mut blocks[node])))
        };
        Some(Part { changes: nodes_in(nodes).map(change).collect(), chunk, nodes, fresh })
    }

    /// Works out what the `lacking` disks' records would have held, if that is possible,
    /// and lets readers see it. It writes nothing.
    pub(super) fn plan_completion(&self, record: &Record, summary: Summary, lacking: SlotMask) -> Option<Completion> {
        let parts: Vec<Part> =
            summary.chunks.iter().map(|chunk| self.plan_part(chunk, record.group, lacking)).collect::<Option<_>>()?;
        // A lacking disk may be an old copy, without the fresh rows. The other disks are enough for those chunks.
        for (slot, change) in parts.iter().filter(|part| part.fresh.is_empty()).flat_map(|part| &part.changes) {
            self.disk(*slot)?.install(record.group, change);
        }
        let record = Record { changes: Vec::new(), ..record.clone() };
        Some(Completion { record, summary, lacking, parts })
    }

    pub(super) fn lacking_slots(completion: &Completion) -> SlotMask {
        completion.lacking
    }

    /// Gives the lacking disks, which must stand at a checkpoint just before the group, their part of it.
    pub(super) fn complete(&self, completion: &Completion) -> Option<()> {
        for Part { chunk, nodes, fresh, changes } in &completion.parts {
            for (slot, Change { shard, previous, .. }) in changes {
                if let Some(disk) = self.disk(*slot).filter(|_| *previous == 0) {
                    let shard = *shard;
                    disk.submit(Lane::Write, move |disk| disk.create_shard(&shard)).wait();
                }
            }
            self.decode_each(chunk, *nodes, fresh, |indexes, mut recovered| {
                for (slot, Change { shard, .. }) in changes {
                    let (shard, indexes) = (*shard, indexes.clone());
                    if let (Some(disk), Some(found)) =
                        (self.disk(*slot), recovered.nodes[usize::from(shard.node)].take())
                    {
                        disk.submit(Lane::Write, move |disk| {
                            disk.write_blocks(&shard, &indexes, &found.bytes, &found.bad)
                        })
                        .wait();
                    }
                }
            })?;
        }
        for (slot, disk) in self.online_disks().into_iter().filter(|(slot, _)| completion.lacking >> slot & 1 == 1) {
            let own = completion.parts.iter().flat_map(|part| &part.changes).filter(|(own, _)| *own == slot);
            let changes = own.map(|(_, change)| change.clone()).collect();
            let mut record =
                Record { changes, removals: completion.summary.removals_on(slot), ..completion.record.clone() };
            let job = move |disk: &crate::disk::Disk| {
                disk.sync_shards()?;
                disk.write_record(&mut record)?;
                disk.replay(&[(record, disk.journal_end())])
            };
            disk.submit(Lane::Write, job).wait();
        }
        Some(())
    }
}
