//! Repair of a data node by transfer, as in Appendix C of the paper.
//!
//! The checks on the l / r blocks that have the lost node's value are enough to
//! solve for all of it. Each helper reads the blocks that those checks mention:
//! the same l / r, and some more if it shares only part of the lost node's digits.

use super::checks::{Checks, Symbol};
use super::solver::Solver;
use crate::code::cache::Footprint;
use crate::code::{BLOCK_BYTES, NodeMask, RepairPlan, nodes};

pub struct Plan {
    row_bytes: usize,
    helpers: Vec<usize>,
    /// In the order of `helpers`.
    reads: Vec<Vec<usize>>,
    solver: Solver,
}

impl Plan {
    pub fn new(checks: &Checks, lost: usize, helpers: NodeMask) -> Self {
        let used = checks.on_blocks(checks.repairing_blocks(lost));
        let mentioned = used.iter().flatten().map(|&(symbol, _)| symbol);
        let mut known: Vec<Symbol> = mentioned.filter(|symbol| symbol.node != lost).collect();
        known.sort_unstable();
        known.dedup();
        let blocks_of = |node| {
            let own = known.iter().filter(|symbol| symbol.node == node);
            own.map(|symbol| symbol.block).collect()
        };
        let unknown = checks.symbols([lost]);
        Self {
            row_bytes: checks.elements() * BLOCK_BYTES,
            helpers: nodes::members(helpers).collect(),
            reads: nodes::members(helpers).map(blocks_of).collect(),
            solver: Solver::new(&used, &known, &unknown, &unknown),
        }
    }
}

impl RepairPlan for Plan {
    fn span_bytes(&self) -> usize {
        self.row_bytes
    }

    fn helpers(&self) -> &[usize] {
        &self.helpers
    }

    fn reads(&self, helper: usize) -> &[usize] {
        &self.reads[nodes::helper_rank(&self.helpers, helper)]
    }

    fn sent_bytes(&self, helper: usize, window_bytes: usize) -> usize {
        window_bytes / self.row_bytes * self.reads(helper).len() * BLOCK_BYTES
    }

    fn help(&self, _helper: usize, _offset: u64, read: &[u8], sent: &mut [u8]) {
        sent.copy_from_slice(read);
    }

    fn rebuild(&self, offset: u64, sent: &[&[u8]], window: &mut [u8]) {
        let rows = nodes::spans_received(self, offset, sent, window.len());
        self.solver.solve(rows, sent, &mut [window]);
    }
}

impl Footprint for Plan {
    fn footprint_bytes(&self) -> usize {
        let reads = self.reads.iter().map(|blocks| size_of_val(&blocks[..]));
        self.solver.footprint_bytes() + reads.sum::<usize>()
    }
}
