//! Working out the new parity when only part of a row has changed.
//!
//! The old data block and the parity blocks that depend on it are read, and the
//! difference is added. No other node is touched, however wide the code is.

use std::collections::BTreeMap;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{Geometry, mask_of};
use super::recover::{Effort, good_block};
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, NodeMask};
use crate::disk::volume::Access;
use crate::disk::{Block, Lane};
use crate::gf;

/// Blocks by node and index in the shard. `None` is a block whose contents are not known.
pub(super) type NodeBlocks = BTreeMap<(usize, u32), Option<Block>>;

/// The parity blocks that depend on one data block.
fn reach(geometry: &Geometry, node: usize, index: u32) -> Vec<(usize, u32)> {
    let block = index % geometry.row_blocks;
    let reached = geometry.code.reach(node, block as usize).into_iter();
    reached.map(|(parity, reached)| (parity, index - block + reached as u32)).collect()
}

/// By node, the blocks whose old contents it takes to replace the chunk's blocks `changed`.
fn needed_blocks(geometry: &Geometry, changed: impl Iterator<Item = u32>) -> Vec<Ranges> {
    let mut needed = vec![Ranges::default(); geometry.nodes];
    for (node, index) in changed.map(|block| geometry.locate(block)) {
        needed[node].insert_one(index);
        reach(geometry, node, index).into_iter().for_each(|(parity, index)| needed[parity].insert_one(index));
    }
    needed
}

impl Store {
    /// Has the disks start on what `update_blocks` will read.
    pub(super) fn prefetch_for_update(&self, chunk: &Chunk, changed: impl Iterator<Item = u32>) {
        let stored = chunk.stored.read();
        for (node, blocks) in needed_blocks(&chunk.geometry, changed).into_iter().enumerate() {
            if let Some(disk) = self.disk_of(&stored, node).filter(|_| !blocks.is_empty()) {
                let shard = chunk.shard(node);
                drop(disk.submit(Lane::Read, move |disk| disk.prefetch_blocks(&shard, &blocks)));
            }
        }
    }

    /// The old contents of `wanted`. They are decoded if need be, but for parity whose disk is away.
    /// A shard that looks stale may only have failed one read, and then it must get the right parity.
    fn old_blocks(&self, chunk: &Chunk, stored: &Stored, wanted: &[Ranges]) -> NodeBlocks {
        let geometry = &chunk.geometry;
        let (mut old, mut asked) = (NodeBlocks::new(), Vec::new());
        for (node, blocks) in wanted.iter().enumerate().filter(|(_, blocks)| !blocks.is_empty()) {
            let stamp = stored.places[node].stamp;
            match self.disk_of(stored, node).and_then(|disk| disk.journaled_blocks(chunk.id, stamp, blocks)) {
                Some(found) => old.extend(blocks.values().map(|index| (node, index)).zip(found.into_iter().map(Some))),
                None => asked.push((node, blocks)),
            }
        }
        let (mut failed, online) = (Vec::new(), self.online_nodes(stored));
        for (&(node, blocks), found) in asked.iter().zip(self.fetch(chunk, stored, &asked, Access::Random)) {
            let indexes: Vec<u32> = blocks.values().collect();
            for &index in &indexes {
                let block = good_block(&found.blocks, &indexes, index).map(Block::from);
                if block.is_none() && (node < geometry.data || online >> node & 1 == 1) {
                    failed.push((node, index));
                }
                old.insert((node, index), block);
            }
        }
        let failed_rows: Ranges = failed.iter().map(|(_, index)| index / geometry.row_blocks).collect();
        let failed_nodes: NodeMask = mask_of(failed.iter().map(|(node, _)| *node));
        for rows in failed_rows.batches(geometry.rows_for(1 << 20)) {
            let recovered = self.recover(chunk, stored, &rows, failed_nodes, 0, Effort::Heal);
            let indexes: Vec<u32> = rows.scaled(geometry.row_blocks).values().collect();
            for &(node, index) in &failed {
                if let Some(block) = good_block(&recovered.nodes[node], &indexes, index) {
                    old.insert((node, index), Some(block.into()));
                }
            }
        }
        old
    }

    /// The blocks that change on all nodes when the chunk's blocks `changed` are replaced.
    /// Where the old data is lost, so is the parity, but the new block can be read.
    pub(super) fn update_blocks(&self, chunk: &Chunk, stored: &Stored, changed: &[(u32, &Block)]) -> NodeBlocks {
        let geometry @ Geometry { code, row_blocks, .. } = &chunk.geometry;
        let needed = needed_blocks(geometry, changed.iter().map(|(number, _)| *number));
        let mut blocks = self.old_blocks(chunk, stored, &needed);
        for ((node, index), new) in changed.iter().map(|(number, block)| (geometry.locate(*number), *block)) {
            let old = blocks.insert((node, index), Some(new.clone())).flatten();
            let reached = reach(geometry, node, index);
            let mut parity: Vec<Option<Block>> = reached.iter().map(|place| blocks.remove(place).flatten()).collect();
            match old {
                Some(mut delta) => {
                    gf::xor_into(Block::make_mut(&mut delta), new);
                    let mut unknown = vec![0; parity.iter().filter(|block| block.is_none()).count() * BLOCK_BYTES];
                    let mut stand_ins = unknown.chunks_mut(BLOCK_BYTES);
                    let targets = parity
                        .iter_mut()
                        .filter_map(|block| block.as_mut().map(Block::make_mut).or_else(|| stand_ins.next()));
                    let (row, block) = (index / row_blocks, index % row_blocks);
                    code.update(row.into(), node, block as usize, &delta, &mut targets.collect::<Vec<_>>());
                }
                None => parity.fill(None),
            }
            blocks.extend(reached.into_iter().zip(parity));
        }
        blocks
    }
}
