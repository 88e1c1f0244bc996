//! The journal's changes, held in memory until a checkpoint writes them in place.
//!
//! Readers see the shard files through the overlay. So a commit costs one write and
//! one sync on each disk, a page that changes in many groups goes to its place once,
//! and a pool that crashed can be read without writing to it.

use std::collections::{BTreeMap, BTreeSet};

use super::journal::{Change, NewBlock};
use super::shard::Shard;
use crate::base::ranges::Ranges;
use crate::format::{ChunkId, Group};

/// The sum of the changes that lead one shard from `base` to `stamp`.
#[derive(Clone)]
pub struct Patch {
    pub shard: Shard,
    pub base: Group,
    pub stamp: Group,
    pub punch: Ranges,
    pub allocate: Ranges,
    pub blocks: BTreeMap<u32, NewBlock>,
}

#[derive(Clone, Default)]
pub struct Overlay {
    pub patches: BTreeMap<ChunkId, Patch>,
    pub removals: BTreeSet<ChunkId>,
}

impl Overlay {
    pub fn install(&mut self, group: Group, change: &Change) {
        let fresh = || Patch {
            shard: change.shard,
            base: change.previous,
            stamp: change.previous,
            punch: Ranges::default(),
            allocate: Ranges::default(),
            blocks: BTreeMap::new(),
        };
        let patch = self.patches.entry(change.shard.chunk).or_insert_with(fresh);
        if (patch.shard, patch.stamp) != (change.shard, change.previous) {
            *patch = fresh();
        }
        patch.stamp = group;
        for run in change.shard.blocks_of(&change.punch).runs() {
            patch.blocks.extract_if(run, |_, _| true).for_each(drop);
        }
        patch.punch.add(&change.punch);
        patch.allocate.subtract(&change.punch);
        patch.allocate.add(&change.allocate);
        patch.blocks.extend(change.blocks.iter().map(|block| (block.index, block.clone())));
    }

    pub fn remove(&mut self, chunk: ChunkId) {
        self.forget(chunk);
        self.removals.insert(chunk);
    }

    pub fn forget(&mut self, chunk: ChunkId) {
        self.patches.remove(&chunk);
    }

    /// If a patch leads to `stamp`: the stamp that it starts from, and its part of `blocks`.
    pub fn view(&self, chunk: ChunkId, stamp: Group, blocks: &Ranges) -> Option<(Group, Vec<NewBlock>)> {
        let patch = self.patches.get(&chunk).filter(|patch| patch.stamp == stamp)?;
        let found = blocks.runs().flat_map(|run| patch.blocks.range(run));
        Some((patch.base, found.map(|(_, block)| block.clone()).collect()))
    }
}
