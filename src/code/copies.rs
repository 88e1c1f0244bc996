//! Whole copies, as a code with one data node. The catalog is kept this way: one read
//! is one seek, and since a row is a single block, no update needs old parity.

use std::sync::Arc;

use super::{Code, Family, NodeMask, PARITY_MAX, RepairPlan, Spec};
use crate::gf;

/// The catalog outlasts one more loss than the files do.
pub const COPIES_MAX: usize = PARITY_MAX + 2;

impl Spec {
    /// `count` is brought within 2 to `COPIES_MAX`.
    pub fn copies(count: usize) -> Self {
        let parity = count.clamp(2, COPIES_MAX) as u8 - 1;
        Self { family: Family::Copies, data: 1, parity, base: 1, digits: 1 }
    }

    pub fn is_copies(&self) -> bool {
        self.family == Family::Copies
    }
}

pub(super) struct Copies(pub Spec);

impl Code for Copies {
    fn spec(&self) -> Spec {
        self.0
    }

    fn elements(&self) -> usize {
        1
    }

    fn row_blocks(&self) -> usize {
        1
    }

    fn band_rows(&self) -> usize {
        1
    }

    fn encode(&self, _: u64, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        for copy in parity {
            copy.copy_from_slice(data[0]);
        }
    }

    fn reach(&self, _: usize, block: usize) -> Vec<(usize, usize)> {
        (1..self.0.nodes()).map(|node| (node, block)).collect()
    }

    fn update(&self, _: u64, _: usize, _: usize, delta: &[u8], parity: &mut [&mut [u8]]) {
        for copy in parity {
            gf::xor_into(copy, delta);
        }
    }

    fn decode(&self, _: u64, known: &[(usize, &[u8])], wanted: &mut [(usize, &mut [u8])]) {
        for (_, copy) in wanted {
            copy.copy_from_slice(known[0].1);
        }
    }

    fn repair_plan(&self, _: usize, _: NodeMask) -> Option<Arc<dyn RepairPlan>> {
        None
    }
}
