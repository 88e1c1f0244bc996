//! The Reed-Solomon code of the paper's Section 3, over GF(2^l).
//!
//! Node `j` has the point β^(s^(n - 1 - j)), and for each t < r the sum over the
//! nodes of point^t times the node's symbol is zero. The parities so get the
//! lowest powers of β, which makes encoding cheap. A *strip* of a shard is l bit
//! planes and holds as many symbols as a plane has bits. `field` does arithmetic
//! on whole strips with XOR alone, and `solver` and `repair` are built on it.

mod field;
mod repair;
mod solver;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use self::field::Field;
use self::repair::Plan;
use self::solver::Solver;
use super::cache::Cache;
use super::nodes::{self, Erasure};
use super::{BLOCK_BYTES, Code, NodeMask, RepairPlan, Spec};
use crate::gf;

pub struct ReedSolomon {
    spec: Spec,
    field: Field,
    encoder: Solver,
    decoders: Cache<Erasure, Solver>,
    plans: Cache<(usize, NodeMask), Plan>,
}

/// The power of β that is a node's point. It is part of the disk format.
fn exponent(spec: Spec, node: usize) -> usize {
    usize::from(spec.base).pow((spec.nodes() - 1 - node) as u32)
}

/// The units of `unit_bytes` that some bytes overlap.
fn overlapped(bytes: Range<usize>, unit_bytes: usize) -> Range<usize> {
    bytes.start / unit_bytes..bytes.end.div_ceil(unit_bytes)
}

/// The bytes of some units of `unit_bytes`.
fn bytes_of(units: Range<usize>, unit_bytes: usize) -> Range<usize> {
    units.start * unit_bytes..units.end * unit_bytes
}

impl ReedSolomon {
    pub fn new(spec: Spec) -> Self {
        let field = Field::new(spec.elements());
        Self {
            spec,
            field,
            encoder: Solver::new(spec, field, Erasure::of_parity(spec)),
            decoders: Cache::new(),
            plans: Cache::new(),
        }
    }

    /// The bytes of a row that share a strip with a block.
    fn affected_bytes(&self, block: usize) -> Range<usize> {
        assert!(block < self.row_blocks());
        let strip_bytes = self.field.strip_bytes();
        let strips = overlapped(bytes_of(block..block + 1, BLOCK_BYTES), strip_bytes);
        bytes_of(strips, strip_bytes)
    }
}

impl Code for ReedSolomon {
    fn spec(&self) -> Spec {
        self.spec
    }

    fn elements(&self) -> usize {
        self.field.degree
    }

    fn row_blocks(&self) -> usize {
        self.field.row_bytes() / BLOCK_BYTES
    }

    fn band_rows(&self) -> usize {
        1
    }

    fn encode(&self, _first_row: u64, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.encoder.solve(data, parity);
    }

    fn reach(&self, node: usize, block: usize) -> Vec<(usize, usize)> {
        assert!(node < self.spec.data_nodes());
        let blocks = overlapped(self.affected_bytes(block), BLOCK_BYTES);
        let parity = self.spec.data_nodes()..self.spec.nodes();
        parity.flat_map(|node| blocks.clone().map(move |block| (node, block))).collect()
    }

    fn update(&self, _row: u64, node: usize, block: usize, delta: &[u8], parity: &mut [&mut [u8]]) {
        let affected = self.affected_bytes(block);
        let mut padded = vec![0; affected.len()];
        padded[block * BLOCK_BYTES - affected.start..][..BLOCK_BYTES].copy_from_slice(delta);
        // Each parity's change is placed within the whole blocks that it overlaps.
        let reached_bytes = overlapped(affected.clone(), BLOCK_BYTES).len() * BLOCK_BYTES;
        let mut changes = vec![0; self.spec.parity_nodes() * reached_bytes];
        let placed = changes
            .chunks_exact_mut(reached_bytes)
            .map(|change| &mut change[affected.start % BLOCK_BYTES..][..affected.len()]);
        self.encoder.solve_one(node, &padded, &mut Vec::from_iter(placed));
        assert_eq!(parity.len() * BLOCK_BYTES, changes.len());
        for (block, change) in parity.iter_mut().zip(changes.chunks_exact(BLOCK_BYTES)) {
            gf::xor_into(block, change);
        }
    }

    fn decode(&self, _first_row: u64, known: &[(usize, &[u8])], wanted: &mut [(usize, &mut [u8])]) {
        let (erasure, sources, mut outputs) = Erasure::split(self.spec, known, wanted);
        if !outputs.is_empty() {
            let make = || Solver::new(self.spec, self.field, erasure);
            self.decoders.get_or_make(erasure, make).solve(&sources, &mut outputs);
        }
    }

    fn repair_plan(&self, lost: usize, available: NodeMask) -> Option<Arc<dyn RepairPlan>> {
        let possible = nodes::possible_helpers(self.spec, lost, available)?;
        let make = || Plan::new(self.spec, self.field, lost, possible);
        nodes::if_cheaper(self.spec, self.plans.get_or_make((lost, possible), make))
    }
}
