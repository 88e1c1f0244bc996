//! Solves as many checks as there are unknown blocks.
//!
//! Adding up the known part of each check gives its *syndrome*, and the inverse of
//! the checks' unknown part turns syndromes into the wanted blocks. Both matrices
//! are sparse. Their product is used instead when that is less work, as it is for
//! encoding and for most single losses.

use std::collections::BTreeMap;

use super::checks::{Check, Symbol};
use super::sparse::{Row, SparseMatrix};
use crate::code::BLOCK_BYTES;
use crate::code::cache::Footprint;
use crate::gf::{self, Matrix};

/// When the syndromes of whole blocks would take more, blocks are done in slices.
const SCRATCH_BYTES_MAX: usize = 512 << 10;

pub struct Solver {
    /// How many syndromes there are, and how to make them. Without, `last` takes the known blocks.
    syndromes: Option<(usize, SparseMatrix)>,
    last: SparseMatrix,
}

/// The part of a check that is among `symbols`, which are sorted.
fn restrict(check: &Check, symbols: &[Symbol]) -> Row {
    let entry = |(symbol, factor): &(Symbol, u8)| Some((symbols.binary_search(symbol).ok()?, *factor));
    check.iter().filter_map(entry).collect()
}

/// For each wanted symbol, the factor of each check's syndrome.
fn invert(checks: &[Check], unknown: &[Symbol], wanted: &[Symbol]) -> Vec<Vec<u8>> {
    let mut matrix = Matrix::zero(checks.len(), unknown.len());
    for (row, check) in checks.iter().enumerate() {
        for (column, entry) in restrict(check, unknown) {
            matrix[row][column] = entry;
        }
    }
    let inverse = matrix.inverse().expect("the code is MDS");
    let rank = |symbol| unknown.binary_search(symbol).expect("what is wanted is unknown");
    wanted.iter().map(|symbol| inverse[rank(symbol)].to_vec()).collect()
}

fn nonzero(entries: impl IntoIterator<Item = (usize, u8)>) -> Row {
    entries.into_iter().filter(|&(_, entry)| entry != 0).collect()
}

/// A row times a matrix.
fn compose(row: &Row, matrix: &[Row]) -> Row {
    let mut sums = BTreeMap::new();
    for &(inner, factor) in row {
        for &(column, entry) in &matrix[inner] {
            *sums.entry(column).or_default() ^= gf::product(factor, entry);
        }
    }
    nonzero(sums)
}

impl Solver {
    /// The three lists are sorted, and `wanted` is part of `unknown`.
    pub fn new(checks: &[Check], known: &[Symbol], unknown: &[Symbol], wanted: &[Symbol]) -> Self {
        let factors = invert(checks, unknown, wanted);
        let is_used = |&check: &usize| factors.iter().any(|row| row[check] != 0);
        let used: Vec<usize> = (0..checks.len()).filter(is_used).collect();
        let first: Vec<Row> = used.iter().map(|&check| restrict(&checks[check], known)).collect();
        let on_used = |row: &Vec<u8>| nonzero(used.iter().map(|&check| row[check]).enumerate());
        let second: Vec<Row> = factors.iter().map(on_used).collect();
        let direct: Vec<Row> = second.iter().map(|row| compose(row, &first)).collect();
        let [first, second, direct] = [first, second, direct].map(|rows| SparseMatrix::new(&rows));
        if direct.cost() <= first.cost() + second.cost() {
            Self { syndromes: None, last: direct }
        } else {
            Self { syndromes: Some((used.len(), first)), last: second }
        }
    }

    /// Each buffer holds `rows` rows of one node's known or wanted blocks.
    pub fn solve(&self, rows: usize, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let syndromes = self.syndromes.as_ref().map_or(0, |&(count, _)| count);
        let slice_bytes = BLOCK_BYTES.min(1 << (SCRATCH_BYTES_MAX / syndromes.max(1)).ilog2());
        let mut scratch = vec![0; syndromes * slice_bytes];
        for row in 0..rows {
            let part = |bytes: usize| bytes / rows * row..bytes / rows * (row + 1);
            for start in (0..BLOCK_BYTES).step_by(slice_bytes) {
                let known = sources.iter().flat_map(|source| source[part(source.len())].chunks_exact(BLOCK_BYTES));
                let known: Vec<_> = known.map(|block| &block[start..][..slice_bytes]).collect();
                let wanted = outputs.iter_mut().flat_map(|output| {
                    let part = part(output.len());
                    output[part].chunks_exact_mut(BLOCK_BYTES)
                });
                let mut wanted: Vec<_> = wanted.map(|block| &mut block[start..][..slice_bytes]).collect();
                self.solve_slices(&known, &mut wanted, &mut scratch);
            }
        }
    }

    fn solve_slices(&self, known: &[&[u8]], wanted: &mut [&mut [u8]], scratch: &mut [u8]) {
        let Some((_, first)) = &self.syndromes else {
            return self.last.apply(known, wanted);
        };
        let slice_bytes = known[0].len();
        first.apply(known, &mut Vec::from_iter(scratch.chunks_exact_mut(slice_bytes)));
        self.last.apply(&Vec::from_iter(scratch.chunks_exact(slice_bytes)), wanted);
    }
}

impl Footprint for Solver {
    fn footprint_bytes(&self) -> usize {
        let first = self.syndromes.as_ref().map(|(_, first)| first.footprint_bytes());
        first.unwrap_or(0) + self.last.footprint_bytes()
    }
}
