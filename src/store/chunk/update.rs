//! Working out the new parity when only part of a row has changed.
//!
//! The old data block and the parity blocks that depend on it are read, and the
//! difference is added. No other node is touched, however wide the code is.

use std::collections::BTreeMap;

use super::decode::good_block;
use super::{Effort, Geometry, NodeSet, View};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::Lane;
use crate::disk::volume::Access;
use crate::format::Block;
use crate::gf;

/// A node, and a block's index in its shard.
pub(super) type Address = (usize, u32);
/// `None` is a block whose contents are not known.
pub(super) type NodeBlocks = BTreeMap<Address, Option<Block>>;

/// The parity blocks that depend on one data block.
fn reach(geometry: &Geometry, (node, index): Address) -> Vec<Address> {
    let block = index % geometry.row_blocks;
    let reached = geometry.code.reach(node, block as usize).into_iter();
    reached.map(|(parity, reached)| (parity, index - block + reached as u32)).collect()
}

/// By node, the blocks whose old contents it takes to replace the data blocks `changed`.
fn needed_blocks(geometry: &Geometry, changed: &[(Address, &Block)]) -> Vec<Ranges> {
    let mut needed = vec![Ranges::default(); geometry.nodes];
    for (address, _) in changed {
        for (node, index) in reach(geometry, *address).into_iter().chain([*address]) {
            needed[node].insert_one(index);
        }
    }
    needed
}

/// Adds the difference between `old` and `new` to those of the reached `parity` blocks that are known.
fn update_parity(geometry: &Geometry, (node, index): Address, old: Block, new: &Block, parity: &mut [Option<Block>]) {
    let mut delta = old;
    gf::xor_into(Block::make_mut(&mut delta), new);

    let unknown_count = parity.iter().filter(|block| block.is_none()).count();
    let mut scratch = vec![0; unknown_count * BLOCK_BYTES];
    let mut stand_ins = scratch.chunks_mut(BLOCK_BYTES);
    let mut targets: Vec<&mut [u8]> = Vec::new();
    for block in parity {
        match block {
            Some(block) => targets.push(Block::make_mut(block)),
            None => targets.extend(stand_ins.next()),
        }
    }

    let row = index / geometry.row_blocks;
    let block = index % geometry.row_blocks;
    geometry.code.update(row.into(), node, block as usize, &delta, &mut targets);
}

impl View<'_> {
    /// Has the disks start on what `update_blocks` will read.
    pub(super) fn prefetch_for_update(&self, changed: &[(Address, &Block)]) {
        for (node, blocks) in needed_blocks(&self.chunk.geometry, changed).into_iter().enumerate() {
            if let Some(disk) = self.disk(node).filter(|_| !blocks.is_empty()) {
                let shard = self.chunk.shard(node);
                disk.queue(Lane::Read, move |disk| disk.prefetch_blocks(&shard, &blocks));
            }
        }
    }

    /// The old contents of `wanted`, as far as their own disks have them.
    fn read_old_blocks(&self, wanted: &[Ranges]) -> NodeBlocks {
        let mut old = NodeBlocks::new();
        let mut asked = Vec::new();
        for (node, blocks) in wanted.iter().enumerate().filter(|(_, blocks)| !blocks.is_empty()) {
            let stamp = self.place(node).stamp;
            match self.disk(node).and_then(|disk| disk.journaled_blocks(self.chunk.id, stamp, blocks)) {
                Some(found) => {
                    old.extend(blocks.values().zip(found).map(|(index, block)| ((node, index), Some(block))))
                }
                None => asked.push((node, blocks)),
            }
        }

        for (&(node, blocks), found) in asked.iter().zip(self.fetch(&asked, Access::Random)) {
            let indexes: Vec<u32> = blocks.values().collect();
            for &index in &indexes {
                old.insert((node, index), good_block(&found.blocks, &indexes, index).map(Block::from));
            }
        }
        old
    }

    /// Decodes the blocks that could not be read, but for parity whose disk is away.
    /// A shard that looks stale may only have failed one read, and then it must get the right parity.
    fn decode_old_blocks(&self, old: &mut NodeBlocks) {
        let geometry = &self.chunk.geometry;
        let needless = geometry.parity_nodes().minus(self.online_nodes());
        let unknown = old.iter().filter(|((node, _), block)| block.is_none() && !needless.contains(*node));
        let failed: Vec<Address> = unknown.map(|(address, _)| *address).collect();
        let failed_rows: Ranges = failed.iter().map(|(_, index)| index / geometry.row_blocks).collect();
        let failed_nodes: NodeSet = failed.iter().map(|(node, _)| *node).collect();

        for rows in failed_rows.batches(geometry.rows_for(1 << 20)) {
            let decoded = self.decode(&rows, failed_nodes, NodeSet::EMPTY, Effort::Heal);
            let indexes: Vec<u32> = rows.scaled(geometry.row_blocks).values().collect();
            for &(node, index) in &failed {
                if let Some(block) = good_block(&decoded.nodes[node], &indexes, index) {
                    old.insert((node, index), Some(block.into()));
                }
            }
        }
    }

    /// The blocks that change on all nodes when the data blocks `changed` are replaced.
    /// Where the old data is lost, so is the parity, and only its own node has the new block.
    pub(super) fn update_blocks(&self, changed: &[(Address, &Block)]) -> NodeBlocks {
        let geometry = &self.chunk.geometry;
        let mut blocks = self.read_old_blocks(&needed_blocks(geometry, changed));
        self.decode_old_blocks(&mut blocks);

        for &(address, new) in changed {
            let old = blocks.insert(address, Some(new.clone())).flatten();
            let reached = reach(geometry, address);
            let mut parity: Vec<Option<Block>> = reached.iter().map(|place| blocks.remove(place).flatten()).collect();
            match old {
                Some(old) => update_parity(geometry, address, old, new, &mut parity),
                None => parity.fill(None),
            }
            blocks.extend(reached.into_iter().zip(parity));
        }
        blocks
    }
}
