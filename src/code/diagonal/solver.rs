//! Solves the parity checks for r unknown symbols, element after element.
//!
//! By Lagrange interpolation, the unknown at point p takes the known symbol at
//! point x times the product, over the other unknowns q, of (x - q) / (p - q).
//! That depends on just a few digits of the element's index, so each known symbol
//! has a small table with an entry for every value of those digits. An entry's
//! place is a sum over the digits, so it splits in two: the high digits pick a
//! palette for a whole run of elements, and the low ones pick within the palette.

use std::ops::Range;

use super::ELEMENT_BYTES;
use crate::code::cache::Footprint;
use crate::code::nodes;
use crate::gf::{self, Factors, Mode, Varying};

/// The kernel picks from a palette with one byte, which bounds a run.
const PALETTE_ENTRIES: usize = 256;

/// A symbol's evaluation point, as a function of the element's index.
#[derive(Clone)]
pub struct Point {
    pub least: usize,
    /// The (position, weight) of each digit that is added to `least`.
    pub digits: Vec<(usize, usize)>,
}

impl Point {
    /// The point for each value of the digits at `positions`, which include its own.
    fn values(&self, base: usize, positions: &[usize]) -> Vec<u8> {
        let weight = |position: &usize| {
            let own = self.digits.iter().find(|(own, _)| own == position);
            own.map_or(0, |&(_, weight)| weight)
        };
        let sums = digit_sums(base, positions.iter().map(weight));
        sums.into_iter()
            .map(|sum| (self.least + sum) as u8)
            .collect()
    }
}

/// For each number in turn, the sum of its digits, lowest first, times `weights`.
fn digit_sums(base: usize, weights: impl Iterator<Item = usize>) -> Vec<usize> {
    weights.fold(vec![0], |lower, weight| {
        let with_digit = |digit| lower.iter().map(move |sum| sum + digit * weight);
        (0..base).flat_map(with_digit).collect()
    })
}

/// The factors of one known symbol.
struct Table {
    /// Padded, so that a whole palette follows every start.
    entries: Vec<Factors>,
    /// For each run of a period, where its palette starts.
    starts: Vec<u16>,
    /// For each element of a run, its entry in the palette.
    choices: Vec<u8>,
}

impl Table {
    fn new(layout: Layout, known: &Point, unknown: &[Point], wanted: &[usize]) -> Self {
        let base = layout.base;
        let digits = unknown
            .iter()
            .chain([known])
            .flat_map(|point| &point.digits);
        let mut positions: Vec<usize> = digits.map(|&(position, _)| position).collect();
        positions.sort_unstable();
        positions.dedup();
        let unknown: Vec<_> = unknown
            .iter()
            .map(|point| point.values(base, &positions))
            .collect();
        let mut entries = Vec::new();
        for (entry, known) in known.values(base, &positions).into_iter().enumerate() {
            let mut factors = Factors::default();
            for (factor, &rank) in factors.iter_mut().zip(wanted) {
                *factor = lagrange(
                    known,
                    unknown[rank][entry],
                    unknown.iter().map(|values| values[entry]),
                );
            }
            entries.push(factors);
        }
        entries.resize(entries.len() + PALETTE_ENTRIES, Factors::default());
        entries.shrink_to_fit();
        let weight = |position| {
            positions
                .binary_search(&position)
                .map_or(0, |rank| base.pow(rank as u32))
        };
        let places = |digits: Range<usize>| digit_sums(base, digits.map(weight)).into_iter();
        Self {
            entries,
            starts: places(layout.run_digits..layout.period_digits)
                .map(|place| place as u16)
                .collect(),
            choices: places(0..layout.run_digits)
                .map(|place| place as u8)
                .collect(),
        }
    }

    #[inline]
    fn term<'a>(&'a self, bytes: &'a [u8], run: usize, element: usize) -> Varying<'a> {
        let entries = &self.entries[self.starts[run].into()..];
        Varying {
            bytes,
            palette: entries.first_chunk().expect("the table is padded"),
            choices: &self.choices[element..],
        }
    }
}

fn lagrange(known: u8, wanted: u8, unknown: impl Iterator<Item = u8>) -> u8 {
    unknown
        .filter(|&other| other != wanted)
        .fold(1, |factor, other| {
            gf::product(
                factor,
                gf::product(known ^ other, gf::inverse(wanted ^ other)),
            )
        })
}

/// How an index's digits split. The factors repeat after `period_digits`.
#[derive(Clone, Copy)]
struct Layout {
    base: usize,
    run_digits: usize,
    period_digits: usize,
}

pub struct Solver {
    tables: Vec<Table>,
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
        let period_digits = digits
            .map(|(position, _)| position + 1)
            .fold(run_digits, usize::max);
        let layout = Layout {
            base,
            run_digits,
            period_digits,
        };
        Self {
            tables: known
                .iter()
                .map(|point| Table::new(layout, point, unknown, wanted))
                .collect(),
            outputs: wanted.len(),
            last_is_xor: wanted.len() == unknown.len(),
            run_elements: base.pow(run_digits as u32),
            period_runs: base.pow((period_digits - run_digits) as u32),
        }
    }

    /// Computes the wanted symbols from all the known ones, from element `first` on.
    pub fn solve(&self, first: u64, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(sources.len() == self.tables.len() && outputs.len() == self.outputs);
        let bytes = nodes::common_bytes(sources, outputs, ELEMENT_BYTES);
        let mode = Mode {
            accumulate: false,
            last_is_xor: self.last_is_xor,
        };
        let mut terms = Vec::with_capacity(sources.len());
        self.for_each_run(first, bytes, |run, element, range| {
            let tables = self.tables.iter().zip(sources);
            terms.clear();
            terms.extend(tables.map(|(table, source)| table.term(source, run, element)));
            gf::multiply(&terms, outputs, range, mode);
        });
    }

    /// Adds the share of known symbol number `known` to the wanted ones.
    pub fn add_one(&self, first: u64, known: usize, source: &[u8], outputs: &mut [&mut [u8]]) {
        assert_eq!(outputs.len(), self.outputs);
        let bytes = nodes::common_bytes(&[source], outputs, ELEMENT_BYTES);
        let mode = Mode {
            accumulate: true,
            last_is_xor: self.last_is_xor,
        };
        self.for_each_run(first, bytes, |run, element, range| {
            gf::multiply(
                &[self.tables[known].term(source, run, element)],
                outputs,
                range,
                mode,
            );
        });
    }

    /// Cuts a buffer where runs end. Each part is given as its run within the
    /// period, its first element within the run, and its bytes within the buffer.
    #[inline]
    fn for_each_run(
        &self,
        first: u64,
        bytes: usize,
        mut visit: impl FnMut(usize, usize, Range<usize>),
    ) {
        let mut run = (first / self.run_elements as u64 % self.period_runs as u64) as usize;
        let mut element = (first % self.run_elements as u64) as usize;
        let mut start = 0;
        while start < bytes {
            let end = bytes.min(start + (self.run_elements - element) * ELEMENT_BYTES);
            visit(run, element, start..end);
            run = if run + 1 == self.period_runs {
                0
            } else {
                run + 1
            };
            (element, start) = (0, end);
        }
    }
}

impl Footprint for Solver {
    fn footprint_bytes(&self) -> usize {
        let table_bytes = |table: &Table| {
            size_of_val(&table.entries[..]) + size_of_val(&table.starts[..]) + table.choices.len()
        };
        self.tables.iter().map(table_bytes).sum()
    }
}
