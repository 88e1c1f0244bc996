//! Solves the parity checks for r unknown symbols, element after element.
//!
//! Each known symbol has a table of factors. The solver cuts the buffers into the
//! tables' runs and gives each run to the kernel, all symbols in one pass.

use std::ops::Range;

use super::ELEMENT_BYTES;
use super::table::{Layout, Lists, PALETTE_ENTRIES, Palettes, Point, Table};
use crate::code::cache::Footprint;
use crate::code::nodes;
use crate::gf::{self, Mode};

/// One table for each known symbol.
enum Tables {
    Lists(Vec<Lists>),
    Palettes(Vec<Palettes>),
}

pub struct Solver {
    tables: Tables,
    outputs: usize,
    /// The check t = 0 is a plain XOR, which gives the last unknown once the others are there.
    last_is_xor: bool,
    run_elements: usize,
    period_runs: usize,
}

impl Solver {
    /// `wanted` holds indices into `unknown`. No two points may ever be equal.
    pub fn new(base: usize, known: &[Point], unknown: &[Point], wanted: &[usize]) -> Self {
        // With a single parity no point has digits, and any base gives long runs.
        let base = base.max(2);
        let run_digits = PALETTE_ENTRIES.ilog(base) as usize;
        let digits = known.iter().chain(unknown).flat_map(|point| &point.digits);
        let period_digits = digits.map(|(position, _)| position + 1).fold(run_digits, usize::max);
        let layout = Layout { base, run_digits, period_digits };
        let palettes = known.iter().map(|point| Palettes::new(layout, point, unknown, wanted));
        Self {
            // Of two unknowns only one takes multiplications, even if both are wanted.
            tables: match unknown.len() {
                ..=2 => Tables::Lists(palettes.map(Lists::from).collect()),
                _ => Tables::Palettes(palettes.collect()),
            },
            outputs: wanted.len(),
            last_is_xor: wanted.len() == unknown.len(),
            run_elements: base.pow(run_digits as u32),
            period_runs: base.pow((period_digits - run_digits) as u32),
        }
    }

    /// Computes the wanted symbols from all the known ones, from element `first` on.
    pub fn solve(&self, first: u64, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        match &self.tables {
            Tables::Lists(tables) => self.solve_with(tables, first, sources, outputs),
            Tables::Palettes(tables) => self.solve_with(tables, first, sources, outputs),
        }
    }

    /// Adds the share of known symbol number `known` to the wanted ones.
    pub fn add_one(&self, first: u64, known: usize, source: &[u8], outputs: &mut [&mut [u8]]) {
        match &self.tables {
            Tables::Lists(tables) => self.add_with(&tables[known], first, source, outputs),
            Tables::Palettes(tables) => self.add_with(&tables[known], first, source, outputs),
        }
    }

    fn solve_with(&self, tables: &[impl Table], first: u64, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(sources.len() == tables.len() && outputs.len() == self.outputs);
        let bytes = nodes::common_bytes(sources, outputs, ELEMENT_BYTES);
        let mode = Mode { accumulate: false, last_is_xor: self.last_is_xor };
        let mut terms = Vec::with_capacity(sources.len());
        self.for_each_run(first, bytes, |run, element, range| {
            let tables = tables.iter().zip(sources);
            terms.clear();
            terms.extend(tables.map(|(table, source)| table.term(source, run, element)));
            gf::multiply(&terms, outputs, range, mode);
        });
    }

    fn add_with(&self, table: &impl Table, first: u64, source: &[u8], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs);
        let bytes = nodes::common_bytes(&[source], outputs, ELEMENT_BYTES);
        let mode = Mode { accumulate: true, last_is_xor: self.last_is_xor };
        self.for_each_run(first, bytes, |run, element, range| {
            gf::multiply(&[table.term(source, run, element)], outputs, range, mode);
        });
    }

    /// Cuts a buffer where runs end. Each part is given as its run within the
    /// period, its first element within the run, and its bytes within the buffer.
    #[inline]
    fn for_each_run(&self, first: u64, bytes: usize, mut visit: impl FnMut(usize, usize, Range<usize>)) {
        let mut run = (first / self.run_elements as u64 % self.period_runs as u64) as usize;
        let mut element = (first % self.run_elements as u64) as usize;
        let mut start = 0;
        while start < bytes {
            let end = bytes.min(start + (self.run_elements - element) * ELEMENT_BYTES);
            visit(run, element, start..end);
            run = if run + 1 == self.period_runs { 0 } else { run + 1 };
            (element, start) = (0, end);
        }
    }
}

impl Footprint for Solver {
    fn footprint_bytes(&self) -> usize {
        match &self.tables {
            Tables::Lists(tables) => tables.iter().map(Footprint::footprint_bytes).sum(),
            Tables::Palettes(tables) => tables.iter().map(Footprint::footprint_bytes).sum(),
        }
    }
}
