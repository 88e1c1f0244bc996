//! The state of the pool as a whole. Labels hold all of it, and journal records what changed.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{ChunkId, DISKS_MAX, History, Layout, Slot, SlotSet, Summary};
use crate::base::frame;
use crate::base::id::Id;
use crate::code::{BLOCK_BYTES, Spec};

pub const CHUNK_BYTES_MAX: u64 = 1 << 30;
pub const UNIT_BYTES_MAX: u64 = 4 << 20;
const UNIT_BYTES_DEFAULT: u64 = 256 << 10;
pub const JOURNAL_BYTES_MAX: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub read: u64,
    /// Times that the disk dropped out.
    pub failures: u64,
    pub checksum: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: Id,
    /// Where the disk was last seen. Only messages use it.
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    pub journal_bytes: u64,
    /// Its shards are being moved away, and it gets no new ones.
    pub draining: bool,
    pub errors: ErrorCounts,
}

impl Member {
    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

/// The part of the pool's record that seldom changes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// The code of new chunks.
    pub spec: Spec,
    /// How much of a file one chunk holds.
    pub chunk_bytes: u64,
    /// How much of a new chunk lies on one disk before the next disk's turn.
    pub unit_bytes: u64,
    /// By slot.
    pub members: Vec<Option<Member>>,
    /// Work is under way that leaves unlisted shards behind if it is cut short.
    pub sweep_due: bool,
    /// Kept for the layers above.
    pub notes: String,
}

impl Config {
    /// Small shards get a smaller unit, since space is given back and moved a stripe at a time.
    pub fn default_unit_bytes(chunk_bytes: u64, spec: Spec) -> u64 {
        let shard_bytes = chunk_bytes / u64::from(spec.data.max(1));
        1 << (shard_bytes / 64).clamp(BLOCK_BYTES as u64, UNIT_BYTES_DEFAULT).ilog2()
    }

    /// The members that take new shards.
    pub fn active_slots(&self) -> SlotSet {
        self.members().filter(|(_, member)| !member.draining).map(|(slot, _)| slot).collect()
    }

    /// The code that the catalog should have: two more copies than the files have parities.
    pub fn catalog_spec(&self) -> Spec {
        Spec::copies((usize::from(self.spec.parity) + 2).min(self.active_slots().len()))
    }

    pub fn members(&self) -> impl Iterator<Item = (Slot, &Member)> {
        (0..).zip(&self.members).filter_map(|(slot, member)| Some((slot, member.as_ref()?)))
    }

    pub fn member_mut(&mut self, slot: Slot) -> Option<&mut Member> {
        self.members.get_mut(usize::from(slot))?.as_mut()
    }

    pub fn slot_of(&self, disk: Id) -> Option<Slot> {
        self.members().find(|(_, member)| member.id == disk).map(|(slot, _)| slot)
    }

    fn is_valid(&self) -> bool {
        let whole_blocks =
            |bytes: u64, max: u64| (1..=max).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES as u64);
        whole_blocks(self.chunk_bytes, CHUNK_BYTES_MAX)
            && whole_blocks(self.unit_bytes, UNIT_BYTES_MAX)
            && self.members.len() <= DISKS_MAX
            && self.members().next().is_some()
            && self.members().all(|(_, member)| whole_blocks(member.journal_bytes, 4 * JOURNAL_BYTES_MAX))
    }
}

/// The part of the pool's record that most groups change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Shards from this id on belong to no committed chunk.
    pub next_chunk: ChunkId,
    /// How many chunks each code has.
    pub census: BTreeMap<Spec, u64>,
    pub catalog_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolRecord {
    pub config: Config,
    pub counters: Counters,
    /// The chunks of the catalog, which lists all others.
    pub catalog: Vec<Layout>,
}

/// How many disks the weakest chunk can do without.
pub fn tolerance(config: &Config, counters: &Counters) -> usize {
    counters.census.keys().fold(config.spec.parity, |least, spec| least.min(spec.parity)).into()
}

/// What a label keeps for the store.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    pub history: History,
    pub pool: PoolRecord,
}

impl State {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        frame::decode::<Self>(bytes).filter(|state| state.pool.is_valid())
    }
}

impl PoolRecord {
    fn is_valid(&self) -> bool {
        let capacities =
            self.catalog.iter().map(|layout| layout.shape.capacity_bytes.unwrap_or(self.config.chunk_bytes));
        self.config.is_valid() && self.counters.catalog_bytes <= capacities.fold(0, u64::saturating_add)
    }

    /// The record after one more group; `None` if the summary makes no sense.
    pub fn advanced(mut self, summary: &Summary) -> Option<Self> {
        if let Some(config) = &summary.config {
            self.config = config.clone();
        }
        self.counters = summary.counters.clone();

        let old_ids: Vec<ChunkId> = self.catalog.iter().map(|layout| layout.id).collect();
        let changed = summary.chunks.iter().map(|chunk| &chunk.layout);
        let mut newest: BTreeMap<ChunkId, &Layout> =
            self.catalog.iter().chain(changed).map(|layout| (layout.id, layout)).collect();
        let ids = summary.catalog.as_ref().unwrap_or(&old_ids);
        self.catalog = ids.iter().map(|id| newest.remove(id).cloned()).collect::<Option<_>>()?;

        self.is_valid().then_some(self)
    }
}
