//! Having the disks read a part of a chunk before a program asks for it.

use std::ops::Range;

use super::striping::blocks_touched;
use super::{Chunk, Chunks, NodeSet};
use crate::base::ranges::Ranges;
use crate::disk::Lane;

impl Chunks {
    /// It waits for no disk.
    pub fn read_ahead(&self, chunk: &Chunk, ranges: impl IntoIterator<Item = Range<u64>>) {
        let view = self.view(chunk);
        let geometry = &chunk.geometry;
        let blocks: Ranges = ranges.into_iter().map(|bytes| blocks_touched(&bytes)).collect();
        let rows = chunk.pending.lock().striping.rows_of(&blocks);
        // The rows of a band are interleaved in the shard, so only whole bands make long runs.
        let band_rows = geometry.code.band_rows() as u32;
        let rows = rows.coarsened(band_rows).scaled(band_rows).intersection(view.rows());
        let nodes: NodeSet = view.preferred_nodes().iter().take(geometry.data).collect();
        for node in nodes.minus(view.shunned_nodes()).iter().filter(|_| !rows.is_empty()) {
            let Some(disk) = view.disk(node).filter(|disk| disk.takes_hints()) else { continue };
            let shard = chunk.shard(node);
            let blocks = shard.blocks_of(&rows);
            disk.queue(Lane::Ahead, move |disk| disk.prefetch_blocks(&shard, &blocks));
        }
    }

    /// Has the next reads of the chunk come from the media.
    pub fn evict(&self, chunk: &Chunk) {
        let view = self.view(chunk);
        let evict = |node: usize| {
            let shard = chunk.shard(node);
            Some(view.disk(node)?.submit(Lane::Read, move |disk| disk.evict(&shard)))
        };
        crate::disk::wait_for_all(chunk.geometry.all_nodes().iter().filter_map(evict).collect());
    }
}
