//! A journal record: what one group does to one disk.

use serde::{Deserialize, Serialize};

use super::{Block, ChunkId, ChunkSummary, FORMAT_VERSION, Group, LOST_SUM, Shard, Summer, v1};
use crate::base::frame::{Frame, FrameError};
use crate::base::id::Id;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;

/// What one group does to one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub shard: Shard,
    /// The stamp that the shard must have for the change to apply.
    pub previous: Group,
    /// Rows whose space is given back.
    pub punch: Ranges,
    /// Rows whose space is taken ahead of their contents.
    pub allocate: Ranges,
    /// Blocks that went straight to their place.
    pub fresh: Ranges,
    /// Their checksums, which the disk fills in.
    pub fresh_sums: Vec<u32>,
    /// In ascending order of index.
    pub blocks: Vec<NewBlock>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewBlock {
    pub index: u32,
    pub sum: u32,
    /// Follows the frame.
    #[serde(skip)]
    pub bytes: Block,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub salt: Id,
    pub group: Group,
    pub previous: Group,
    /// The store's account of the whole group, the same on every disk.
    #[serde(with = "serde_bytes")]
    pub summary: Vec<u8>,
    pub changes: Vec<Change>,
    /// Shards to delete.
    pub removals: Vec<ChunkId>,
}

impl NewBlock {
    /// Without `contents` it marks the block as unknown.
    pub fn new(summer: Summer, index: u32, contents: Option<Block>) -> Self {
        match contents {
            Some(bytes) => Self { index, sum: summer.sum(index, &bytes), bytes },
            None => Self { index, sum: LOST_SUM, bytes: Block::from([0; BLOCK_BYTES]) },
        }
    }
}

impl Change {
    /// A change of nothing but the stamp.
    pub fn none(shard: Shard, previous: Group) -> Self {
        let (punch, allocate, fresh) = Default::default();
        Self { shard, previous, punch, allocate, fresh, fresh_sums: Vec::new(), blocks: Vec::new() }
    }

    /// One shard's part of what a group did to its chunk.
    pub fn new(shard: Shard, summary: &ChunkSummary, blocks: Vec<NewBlock>) -> Self {
        Self {
            punch: summary.punch.clone(),
            allocate: summary.allocate.clone(),
            fresh: shard.blocks_of(&summary.fresh),
            blocks,
            ..Self::none(shard, summary.previous[usize::from(shard.node)])
        }
    }

    pub fn is_valid(&self) -> bool {
        self.shard.is_valid()
            && self.punch.end().max(self.allocate.end()) <= self.shard.rows_max
            && self.fresh.end() <= self.shard.blocks_max()
            && self.fresh.count() as usize == self.fresh_sums.len()
            && self.blocks.is_sorted_by(|left, right| left.index < right.index)
            && self.blocks.last().is_none_or(|block| block.index < self.shard.blocks_max())
    }
}

impl Record {
    pub const FRAME: Frame = Frame { magic: b"mendfsJR", version: FORMAT_VERSION, body_bytes_max: 64 << 20 };
    /// The journal's first block, which is as it was in the first version.
    pub const HEAD: Frame = Frame { magic: b"mendfsJH", version: 1, body_bytes_max: 256 };

    /// Decodes a frame of this version or an older one.
    pub fn open(frame: &[u8]) -> Result<Self, FrameError> {
        match Self::FRAME.open(frame) {
            Err(FrameError::Version(v1::VERSION)) => v1::record(frame),
            opened => opened,
        }
    }
}
