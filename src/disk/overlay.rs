//! The journal's changes, held in memory until a checkpoint writes them in place.
//!
//! Readers see the shard files through the overlay. So a commit costs one write and
//! one sync on each disk, a page that changes in many groups goes to its place once,
//! and a pool that crashed can be read without writing to it.

use std::collections::{BTreeMap, BTreeSet};

use super::table::Sums;
use crate::base::ranges::Ranges;
use crate::format::{Change, ChunkId, Group, NewBlock, Shard};

/// The sum of the changes that lead one shard from `base` to `stamp`.
#[derive(Clone)]
pub struct Patch {
    pub shard: Shard,
    pub base: Group,
    pub stamp: Group,
    pub punch: Ranges,
    pub allocate: Ranges,
    /// Of blocks that are in their place already.
    pub sums: Sums,
    /// Newer than any of `sums`.
    pub blocks: BTreeMap<u32, NewBlock>,
}

impl Patch {
    fn empty(shard: Shard, stamp: Group) -> Self {
        let (punch, allocate) = Default::default();
        Self { shard, base: stamp, stamp, punch, allocate, sums: Sums::new(), blocks: BTreeMap::new() }
    }
}

/// What the overlay knows of some blocks in one version of a shard.
#[derive(Default)]
pub struct Known {
    /// The stamp of the file to which this must be added, if that is an older one.
    pub base: Option<Group>,
    pub blocks: Vec<NewBlock>,
    /// Of blocks that are in the file, while their checksums are not.
    pub sums: Sums,
}

#[derive(Default)]
pub struct Overlay {
    pub patches: BTreeMap<ChunkId, Patch>,
    pub removals: BTreeSet<ChunkId>,
    /// The checksums of fresh blocks whose group is not committed yet.
    uncommitted: BTreeMap<ChunkId, Sums>,
}

fn among<'a, T>(map: &'a BTreeMap<u32, T>, keys: &'a Ranges) -> impl Iterator<Item = (&'a u32, &'a T)> {
    keys.runs().flat_map(|run| map.range(run))
}

impl Overlay {
    pub fn note_fresh(&mut self, chunk: ChunkId, sums: Sums) {
        self.uncommitted.entry(chunk).or_default().extend(sums);
    }

    /// Gives a change the checksums of its fresh blocks. Those that it leaves out were not
    /// written here as such, but as part of a rebuilt shard, whose table has them.
    pub fn add_fresh_sums(&self, change: &mut Change) {
        let sums = self.uncommitted.get(&change.shard.chunk).into_iter().flat_map(|sums| among(sums, &change.fresh));
        let (indexes, sums): (Vec<u32>, Vec<u32>) = sums.unzip();
        change.fresh = indexes.into_iter().collect();
        change.fresh_sums = sums;
    }

    pub fn install(&mut self, group: Group, change: &Change) {
        let chunk = change.shard.chunk;
        let patch = self.patches.entry(chunk).or_insert_with(|| Patch::empty(change.shard, change.previous));
        if (patch.shard, patch.stamp) != (change.shard, change.previous) {
            *patch = Patch::empty(change.shard, change.previous);
        }
        patch.stamp = group;

        // They come with a record that was read, and from memory for one that was just written.
        patch.sums.extend(change.fresh.values().zip(change.fresh_sums.iter().copied()));
        if let Some(sums) = self.uncommitted.get_mut(&chunk) {
            for run in change.fresh.runs() {
                patch.sums.extend(sums.extract_if(run, |_, _| true));
            }
            if sums.is_empty() {
                self.uncommitted.remove(&chunk);
            }
        }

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
        self.uncommitted.remove(&chunk);
    }

    /// Forgets all that the journal holds.
    pub fn clear_committed(&mut self) {
        self.patches.clear();
        self.removals.clear();
    }

    /// How many checksums wait for a checkpoint.
    pub fn sum_count(&self) -> usize {
        self.patches.values().map(|patch| patch.sums.len()).sum()
    }

    pub fn view(&self, chunk: ChunkId, stamp: Group, blocks: &Ranges) -> Known {
        let mut known = Known::default();
        if let Some(patch) = self.patches.get(&chunk).filter(|patch| patch.stamp == stamp) {
            known.base = Some(patch.base);
            known.blocks = among(&patch.blocks, blocks).map(|(_, block)| block.clone()).collect();
            known.sums.extend(among(&patch.sums, blocks));
        }
        if let Some(sums) = self.uncommitted.get(&chunk) {
            known.sums.extend(among(sums, blocks));
        }
        known
    }
}
