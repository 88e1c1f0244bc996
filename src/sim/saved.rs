//! A machine between two mounts, as it is kept in `tests/fixtures/format-1-machines`.
//!
//! `tools/package/make-machines.sh` builds this file into the old simulator too, so it uses nothing of the crate.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

#[derive(Serialize, Deserialize)]
pub struct Machine {
    pub drives: Vec<Drive>,
    /// The trees that a mount may show, oldest first. A directory has no bytes.
    pub trees: Vec<BTreeMap<String, Option<ByteBuf>>>,
    pub witnesses: Vec<usize>,
    pub tolerance: usize,
    pub had_blackout: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Drive {
    /// What is sure to be on the media.
    pub synced: BTreeMap<Name, File>,
    /// What the kernel shows. After a kill that may be more.
    pub cached: BTreeMap<Name, File>,
    pub total_bytes: u64,
    pub ballast_bytes: u64,
    pub is_unplugged: bool,
    pub health: Health,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Name {
    Label(u8),
    Journal,
    Reserve,
    Shard(u64),
}

#[derive(Serialize, Deserialize)]
pub struct File {
    pub length: u64,
    /// By number. The others are holes.
    pub pages: BTreeMap<u64, ByteBuf>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Health {
    Sound,
    Stale,
    Damaged,
}
