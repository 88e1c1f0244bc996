//! The repair-by-transfer code: Construction 2 of the paper, over GF(2^8).
//!
//! An element is one block, so a row is l blocks. `checks` states the r l linear
//! checks on a row, and `solver` turns any sufficient set of them into a program
//! over blocks. Encoding and decoding use them all. A lost data node needs only
//! the checks on one r-th of the blocks, and those mention little else of the
//! other nodes, so helpers read just those blocks and send them as they are.

mod checks;
mod eigenvalues;
mod repair;
#[cfg(test)]
mod search;
mod solver;
mod sparse;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::checks::{Checks, Symbol};
use self::repair::Plan;
use self::solver::Solver;
use super::cache::Cache;
use super::nodes::{self, Erasure};
use super::{BLOCK_BYTES, Code, NodeMask, RepairPlan, Spec};
use crate::gf::{self, Factors, Fixed, Mode};

const BAND_ROWS_MAX: usize = 64;
const BAND_BYTES_MAX: usize = 4 << 20;

pub struct Transfer {
    spec: Spec,
    checks: Checks,
    encoder: Solver,
    decoders: Cache<Erasure, Solver>,
    plans: Cache<usize, Plan>,
}

impl Transfer {
    pub fn new(spec: Spec) -> Self {
        let checks = Checks::new(spec);
        Self {
            spec,
            encoder: decoder(&checks, Erasure::of_parity(spec)),
            checks,
            decoders: Cache::new(),
            plans: Cache::new(),
        }
    }
}

fn decoder(checks: &Checks, erasure: Erasure) -> Solver {
    let symbols = |mask| checks.symbols(nodes::members(mask));
    Solver::new(
        &checks.on_blocks(0..checks.elements()),
        &symbols(erasure.known),
        &symbols(erasure.unknown),
        &symbols(erasure.wanted),
    )
}

impl Code for Transfer {
    fn spec(&self) -> Spec {
        self.spec
    }

    fn elements(&self) -> usize {
        self.checks.elements()
    }

    fn row_blocks(&self) -> usize {
        self.elements()
    }

    fn band_rows(&self) -> usize {
        let fitting = BAND_BYTES_MAX / (self.row_blocks() * BLOCK_BYTES);
        BAND_ROWS_MAX.min(1 << fitting.ilog2())
    }

    fn encode(&self, _first_row: u64, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert!(data.len() == self.spec.data_nodes() && parity.len() == self.spec.parity_nodes());
        let row_bytes = self.row_blocks() * BLOCK_BYTES;
        let rows = nodes::common_bytes(data, parity, row_bytes) / row_bytes;
        self.encoder.solve(rows, data, parity);
    }

    fn reach(&self, node: usize, block: usize) -> Vec<(usize, usize)> {
        let uses = self.checks.uses(Symbol { node, block }).into_iter();
        uses.map(|(parity, _)| (parity.node, parity.block)).collect()
    }

    fn update(&self, _row: u64, node: usize, block: usize, delta: &[u8], parity: &mut [&mut [u8]]) {
        let uses = self.checks.uses(Symbol { node, block });
        assert_eq!(parity.len(), uses.len());
        assert_eq!(nodes::common_bytes(&[delta], parity, BLOCK_BYTES), BLOCK_BYTES);

        let mode = Mode { accumulate: true, last_is_xor: false };
        for (uses, outputs) in uses.chunks(gf::OUTPUTS_MAX).zip(parity.chunks_mut(gf::OUTPUTS_MAX)) {
            let factors: Factors = std::array::from_fn(|index| uses.get(index).map_or(0, |&(_, factor)| factor));
            gf::multiply(&[Fixed { bytes: delta, factors }], outputs, 0..BLOCK_BYTES, mode);
        }
    }

    fn decode(&self, _first_row: u64, known: &[(usize, &[u8])], wanted: &mut [(usize, &mut [u8])]) {
        let (erasure, sources, mut outputs) = Erasure::split(self.spec, known, wanted);
        let row_bytes = self.row_blocks() * BLOCK_BYTES;
        let rows = nodes::common_bytes(&sources, &outputs, row_bytes) / row_bytes;
        if !outputs.is_empty() {
            let solver = self.decoders.get_or_make(erasure, || decoder(&self.checks, erasure));
            solver.solve(rows, &sources, &mut outputs);
        }
    }

    fn repair_plan(&self, lost: usize, available: NodeMask) -> Option<Arc<dyn RepairPlan>> {
        let helpers = nodes::possible_helpers(self.spec, lost, available)?;
        if lost >= self.spec.data_nodes() {
            return None;
        }
        let make = || Plan::new(&self.checks, lost, helpers);
        nodes::if_cheaper(self.spec, self.plans.get_or_make(lost, make))
    }
}
