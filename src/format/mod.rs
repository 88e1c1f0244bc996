//! The records that mendfs keeps on its disks, as plain data. Nothing here does I/O.
//!
//! The order and the types of their fields are the disk format, which `docs/format.md` describes.

mod history;
mod label;
mod layout;
mod pool;
mod record;
mod shard;
mod summary;
mod table;
mod v1;

use std::sync::Arc;

pub use self::history::{COUNTER_BITS, History, Kinship, epoch_of};
pub use self::label::{Identity, Label, Owner};
pub use self::layout::{Layout, Place, Shape};
pub use self::pool::{
    CHUNK_BYTES_MAX, Config, Counters, ErrorCounts, JOURNAL_BYTES_MAX, Member, PoolRecord, State, UNIT_BYTES_MAX,
    tolerance,
};
pub use self::record::{Change, NewBlock, Record};
pub use self::shard::{LOST_SUM, Run, Shard, Summer};
pub use self::summary::{ChunkSummary, Summary};
pub use self::table::{Header, LEAF_SUMS, Leaf, SECTOR_BYTES, SUM_BYTES};
use crate::base::small_set::SmallSet;

/// The version of everything that mendfs keeps on a disk.
pub const FORMAT_VERSION: u32 = 2;
pub const DISKS_MAX: usize = 64;

pub type ChunkId = u64;
/// The number of a transaction group. Later groups have larger numbers.
pub type Group = u64;
/// A disk's place in the pool's list of members.
pub type Slot = u8;
/// A set of disks.
pub type SlotSet = SmallSet<Slot>;
/// `BLOCK_BYTES` bytes.
pub type Block = Arc<[u8]>;
