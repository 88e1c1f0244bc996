//! Long work on chunks that stay in use: giving them new shards, verifying them and recoding them.
//!
//! It keeps no state of its own between calls. What a job needs is in the values that it is handed.

mod fill;
mod helping;
mod new_shards;
mod recode;
mod schedule;
mod verify;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::helping::{Answer, Helpers, NoHelpers, Reply, Request, answer};
pub use self::new_shards::{Method, Order, Rebuild};
pub use self::recode::Recoding;
pub use self::verify::Damage;
use super::chunk::{Chunks, Decoded, View};
use super::commit::Groups;
use super::roster::Roster;
use super::space::Space;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::format::Slot;

pub struct Rebuilder<'a> {
    roster: &'a Roster,
    space: &'a Arc<Space>,
    chunks: &'a Chunks,
    groups: &'a Groups,
}

impl<'a> Rebuilder<'a> {
    pub(super) fn new(roster: &'a Roster, space: &'a Arc<Space>, chunks: &'a Chunks, groups: &'a Groups) -> Self {
        Self { roster, space, chunks, groups }
    }
}

/// Follows long work, and may slow it down or call it off.
pub trait Pace {
    fn advance(&self, bytes: u64) -> Result<()>;

    /// Whether programs are using the pool, so that the disks' queues should be kept short.
    fn gives_way(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_sent: u64,
}

/// What a repair or a scrub has done so far.
#[derive(Debug, Default)]
pub struct Tally {
    pub helpers: BTreeMap<Slot, Traffic>,
    pub bytes_rebuilt: u64,
    /// What decoding the same rows from k nodes takes.
    pub bytes_conventional: u64,
    pub blocks_healed: u64,
    pub bytes_verified: u64,
    /// Helpers checked their blocks and did not send them.
    pub has_unchecked_parity: bool,
}

impl Tally {
    fn count(&mut self, slot: Slot, bytes_read: u64, bytes_sent: usize) {
        let traffic = self.helpers.entry(slot).or_default();
        traffic.bytes_read += bytes_read;
        traffic.bytes_sent += bytes_sent as u64;
    }

    fn count_decoding(&mut self, view: &View, rows: &Ranges, decoded: &Decoded) {
        self.blocks_healed += decoded.blocks_healed;
        let bytes_sent = view.chunk.geometry.node_bytes(rows.count());
        for node in decoded.read.iter() {
            self.count(view.place(node).slot, decoded.bytes_read[node], bytes_sent);
        }
    }
}
