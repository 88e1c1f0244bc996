//! The records that mendfs keeps on its disks, as plain data. Nothing here does I/O.
//!
//! The order and the types of their fields are the disk format, which `docs/format.md` describes.

mod history;
mod layout;
mod pool;
mod summary;

pub use self::history::{COUNTER_BITS, History, Kinship, epoch_of};
pub use self::layout::{Layout, Place};
pub use self::pool::{
    CHUNK_BYTES_MAX, Config, Counters, ErrorCounts, JOURNAL_BYTES_MAX, Member, PoolRecord, State, tolerance,
};
pub use self::summary::{ChunkSummary, Summary};
use crate::base::small_set::SmallSet;

pub const DISKS_MAX: usize = 64;

pub type ChunkId = u64;
/// The number of a transaction group. Later groups have larger numbers.
pub type Group = u64;
/// A disk's place in the pool's list of members.
pub type Slot = u8;
/// A set of disks.
pub type SlotSet = SmallSet<Slot>;
