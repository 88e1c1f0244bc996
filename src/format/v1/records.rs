//! The records of format 1, field for field. Types that have not changed since are shared.

use serde::Deserialize;

use crate::base::id::Id;
use crate::base::ranges::Ranges;
use crate::code::Spec;
use crate::format::{ChunkId, Counters, ErrorCounts, Group, History, Identity, NewBlock, Slot, SlotSet};

#[derive(Deserialize)]
pub struct Label {
    pub identity: Identity,
    pub sequence: u64,
    pub checkpoint: Group,
    pub decided: Group,
    pub behind_since: Option<Group>,
    pub clean: bool,
    pub journal_salt: Id,
    #[serde(with = "serde_bytes")]
    pub state: Vec<u8>,
}

#[derive(Deserialize)]
pub struct State {
    pub history: History,
    pub config: Config,
    pub counters: Counters,
    pub catalog: Vec<Layout>,
}

#[derive(Deserialize)]
pub struct Config {
    pub spec: Spec,
    pub chunk_bytes: u64,
    pub members: Vec<Option<Member>>,
    pub sweep_due: bool,
    pub notes: String,
}

#[derive(Deserialize)]
pub struct Member {
    pub id: Id,
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    pub journal_bytes: u64,
    pub draining: bool,
    pub errors: ErrorCounts,
}

#[derive(Deserialize)]
pub struct Layout {
    pub id: ChunkId,
    pub spec: Spec,
    /// Each node's disk and stamp.
    pub places: Vec<(Slot, Group)>,
    pub rows: Ranges,
    pub held: Ranges,
}

#[derive(Deserialize)]
pub struct Record {
    pub salt: Id,
    pub group: Group,
    pub previous: Group,
    #[serde(with = "serde_bytes")]
    pub summary: Vec<u8>,
    pub changes: Vec<Change>,
    pub removals: Vec<ChunkId>,
}

#[derive(Deserialize)]
pub struct Change {
    pub chunk: ChunkId,
    pub node: u8,
    pub row_blocks: u16,
    pub band_rows: u16,
    pub rows_max: u32,
    pub previous: Group,
    pub punch: Ranges,
    pub allocate: Ranges,
    pub blocks: Vec<NewBlock>,
}

#[derive(Deserialize)]
pub struct Summary {
    pub participants: SlotSet,
    pub config: Option<Config>,
    pub counters: Counters,
    pub catalog: Option<Vec<ChunkId>>,
    pub chunks: Vec<ChunkSummary>,
    pub removals: Vec<(ChunkId, SlotSet)>,
}

#[derive(Deserialize)]
pub struct ChunkSummary {
    pub layout: Layout,
    pub previous: Vec<Group>,
    pub fresh: Ranges,
    pub journaled: Ranges,
    pub punch: Ranges,
    pub allocate: Ranges,
}
