//! Working out the new parity when only part of a row has changed.
//!
//! The old data block and the parity blocks that depend on it are read, and the
//! difference is added. No other node is touched, however wide the code is.

use std::collections::{BTreeMap, BTreeSet};

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{mask_of, nodes_in};
use super::recover::{Effort, good_block};
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, NodeMask};
use crate::disk::Block;
use crate::disk::volume::Access;
use crate::gf;

/// Blocks by node and index in the shard. `None` is a block whose contents are not known.
pub(super) type NodeBlocks = BTreeMap<(usize, u32), Option<Block>>;

impl Store {
    /// The old contents of `wanted`. They are decoded if need be, but for parity whose disk is away.
    /// A shard that looks stale may only have failed one read, and then it must get the right parity.
    fn old_blocks(&self, chunk: &Chunk, stored: &Stored, wanted: &BTreeSet<(usize, u32)>) -> NodeBlocks {
        let geometry = &chunk.geometry;
        let nodes = mask_of(wanted.iter().map(|(node, _)| *node));
        let indexes = |node: usize| wanted.range((node, 0)..(node + 1, 0)).map(|(_, index)| *index);
        let sets: Vec<Ranges> = (0..geometry.nodes).map(|node| indexes(node).collect()).collect();
        let asked: Vec<(usize, &Ranges)> = nodes_in(nodes).map(|node| (node, &sets[node])).collect();
        let (mut old, mut failed, online) = (NodeBlocks::new(), Vec::new(), self.online_nodes(stored));
        for (node, found) in nodes_in(nodes).zip(self.fetch(chunk, stored, &asked, Access::Random)) {
            let indexes: Vec<u32> = indexes(node).collect();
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
        let (code, row_blocks) = (&chunk.geometry.code, chunk.geometry.row_blocks);
        let reach = |node: usize, index: u32| -> Vec<(usize, u32)> {
            let first = index / row_blocks * row_blocks;
            let reached = code.reach(node, (index % row_blocks) as usize);
            reached.into_iter().map(|(parity, block)| (parity, first + block as u32)).collect()
        };
        let located = || changed.iter().map(|(number, block)| (chunk.geometry.locate(*number), *block));
        let wanted = located().flat_map(|((node, index), _)| reach(node, index).into_iter().chain([(node, index)]));
        let mut blocks = self.old_blocks(chunk, stored, &wanted.collect());
        for ((node, index), new) in located() {
            let old = blocks.insert((node, index), Some(new.clone())).flatten();
            let reached = reach(node, index);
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
