//! The optimal-update code: Construction 1 of the paper, over GF(2^8).
//!
//! An element is 64 bytes, and element `a` of all the nodes is a Reed-Solomon
//! codeword of its own: for each t < r, the sum over nodes `j` of point^t times
//! the element is zero. Node `j`'s point is one of s^m, picked by digits
//! `j..j + m` of `a` in base s. Encoding, updating, decoding and repair all solve
//! those checks, with different symbols known; `solver` does it for all four.

mod repair;
mod solver;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::repair::Plan;
use self::solver::Solver;
use self::table::Point;
use super::cache::Cache;
use super::nodes::{self, Erasure};
use super::{BLOCK_BYTES, Code, NodeMask, RepairPlan, Spec};
use crate::gf;

const ELEMENT_BYTES: usize = gf::PIECE_BYTES;
const BLOCK_ELEMENTS: u64 = (BLOCK_BYTES / ELEMENT_BYTES) as u64;

pub struct Diagonal {
    spec: Spec,
    encoder: Solver,
    decoders: Cache<Erasure, Solver>,
    plans: Cache<(usize, NodeMask), Plan>,
}

impl Diagonal {
    pub fn new(spec: Spec) -> Self {
        Self { spec, encoder: decoder(spec, Erasure::of_parity(spec)), decoders: Cache::new(), plans: Cache::new() }
    }
}

/// Node `j`'s points are the bytes from 1 + j s^m on. They are part of the disk format.
fn point(spec: Spec, node: usize) -> Point {
    let (base, digits) = spec.shape();
    let weighted = |digit| (node + digit, base.pow(digit as u32));
    Point { least: 1 + node * spec.group_elements(), digits: (0..digits).filter(|_| base > 1).map(weighted).collect() }
}

fn decoder(spec: Spec, erasure: Erasure) -> Solver {
    let points = |mask| Vec::from_iter(nodes::members(mask).map(|node| point(spec, node)));
    let (known, unknown) = (points(erasure.known), points(erasure.unknown));
    Solver::new(spec.base.into(), &known, &unknown, &erasure.wanted_ranks())
}

impl Code for Diagonal {
    fn spec(&self) -> Spec {
        self.spec
    }

    fn elements(&self) -> usize {
        self.spec.elements()
    }

    fn row_blocks(&self) -> usize {
        1
    }

    fn band_rows(&self) -> usize {
        1
    }

    fn encode(&self, first_row: u64, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.encoder.solve(first_row * BLOCK_ELEMENTS, data, parity);
    }

    fn reach(&self, node: usize, block: usize) -> Vec<(usize, usize)> {
        assert!(node < self.spec.data_nodes() && block == 0);
        let parity = self.spec.data_nodes()..self.spec.nodes();
        parity.map(|node| (node, 0)).collect()
    }

    fn update(&self, row: u64, node: usize, block: usize, delta: &[u8], parity: &mut [&mut [u8]]) {
        assert!(block == 0 && delta.len() == BLOCK_BYTES);
        self.encoder.add_one(row * BLOCK_ELEMENTS, node, delta, parity);
    }

    fn decode(&self, first_row: u64, known: &[(usize, &[u8])], wanted: &mut [(usize, &mut [u8])]) {
        let (erasure, sources, mut outputs) = Erasure::split(self.spec, known, wanted);
        if !outputs.is_empty() {
            let solver = self.decoders.get_or_make(erasure, || decoder(self.spec, erasure));
            solver.solve(first_row * BLOCK_ELEMENTS, &sources, &mut outputs);
        }
    }

    fn repair_plan(&self, lost: usize, available: NodeMask) -> Option<Arc<dyn RepairPlan>> {
        let possible = nodes::possible_helpers(self.spec, lost, available)?;
        let make = || Plan::new(self.spec, lost, possible);
        nodes::if_cheaper(self.spec, self.plans.get_or_make((lost, possible), make))
    }
}
