//! Solves the r checks for r unknown nodes, strip by strip.
//!
//! The known nodes give the syndromes, which are the unknown symbols times a
//! Vandermonde matrix. Björck and Pereyra's elimination inverts that with nothing
//! but multiplications by a point and divisions by the sum of two, and both are
//! cheap on bit planes. It takes the smallest points first, as they are cheapest.

use super::exponent;
use super::field::{Divisor, Field};
use crate::code::Spec;
use crate::code::cache::Footprint;
use crate::code::nodes::{self, Erasure};
use crate::gf;

pub struct Solver {
    field: Field,
    /// The exponents of the known nodes, in the order of the nodes.
    known: Vec<usize>,
    /// The exponents of the unknown nodes, in ascending order.
    unknown: Vec<usize>,
    /// Indices into `unknown`, in the order of the nodes.
    wanted: Vec<usize>,
    /// For each unknown, the sum of its point with each later one's.
    divisors: Vec<Vec<Divisor>>,
}

impl Solver {
    pub fn new(spec: Spec, field: Field, erasure: Erasure) -> Self {
        let exponents = |mask| Vec::from_iter(nodes::members(mask).map(|node| exponent(spec, node)));
        let mut unknown = exponents(erasure.unknown);
        unknown.reverse();
        let with_later = |index: usize| {
            let later = unknown[index + 1..].iter();
            later.map(|&later| Divisor::new(field, unknown[index], later)).collect()
        };
        Self {
            field,
            known: exponents(erasure.known),
            wanted: erasure.wanted_ranks().iter().map(|rank| unknown.len() - 1 - rank).collect(),
            divisors: (0..unknown.len()).map(with_later).collect(),
            unknown,
        }
    }

    /// Computes whole rows of the wanted nodes from all the known ones.
    pub fn solve(&self, sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        nodes::common_bytes(sources, outputs, self.field.row_bytes());
        self.solve_from(&self.known, sources, outputs);
    }

    /// Computes whole strips of the wanted nodes as if all known ones but one were zero.
    pub fn solve_one(&self, known: usize, source: &[u8], outputs: &mut [&mut [u8]]) {
        self.solve_from(&[self.known[known]], &[source], outputs);
    }

    fn solve_from(&self, exponents: &[usize], sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert!(sources.len() == exponents.len() && outputs.len() == self.wanted.len());
        let (field, checks) = (self.field, self.unknown.len());
        let strip_bytes = field.strip_bytes();
        let mut scratch = vec![0; (checks + 1) * field.sequence_bytes()];
        let mut symbols: Vec<_> = scratch.chunks_exact_mut(field.sequence_bytes()).collect();
        let spare = symbols.pop().expect("there is one more than the checks");
        for start in (0..sources[0].len()).step_by(strip_bytes) {
            let strips = sources.iter().map(|source| &source[start..][..strip_bytes]);
            self.syndromes(exponents, strips, &mut symbols, spare);
            self.eliminate(&mut symbols);
            self.substitute(&mut symbols, spare);
            for (output, &index) in outputs.iter_mut().zip(&self.wanted) {
                output[start..][..strip_bytes].copy_from_slice(&symbols[index][..strip_bytes]);
            }
        }
    }

    /// Makes symbol t the sum of point^t times each known strip.
    fn syndromes<'a>(
        &self,
        exponents: &[usize],
        strips: impl Iterator<Item = &'a [u8]> + Clone,
        symbols: &mut [&mut [u8]],
        sequence: &mut [u8],
    ) {
        let (field, strip_bytes) = (self.field, self.field.strip_bytes());
        gf::xor_sum(&mut symbols[0][..strip_bytes], strips.clone());
        symbols[1..].iter_mut().for_each(|symbol| symbol[..strip_bytes].fill(0));
        for (strip, &exponent) in strips.zip(exponents) {
            sequence[..strip_bytes].copy_from_slice(strip);
            field.extend(sequence, (symbols.len() - 1) * exponent);
            for (power, symbol) in symbols.iter_mut().enumerate().skip(1) {
                gf::xor_into(&mut symbol[..strip_bytes], field.shifted(sequence, power * exponent));
            }
        }
    }

    /// Removes the first t unknowns from symbol t. Each other unknown is left there
    /// multiplied by the sums of its point with theirs.
    fn eliminate(&self, symbols: &mut [&mut [u8]]) {
        let (field, strip_bytes) = (self.field, self.field.strip_bytes());
        for (removed, &exponent) in self.unknown.iter().enumerate() {
            for index in (removed + 1..symbols.len()).rev() {
                let (earlier, later) = symbols.split_at_mut(index);
                field.extend(earlier[index - 1], exponent);
                gf::xor_into(&mut later[0][..strip_bytes], field.shifted(earlier[index - 1], exponent));
            }
        }
    }

    /// Divides those sums out again, the last first, until symbol t is unknown t.
    fn substitute(&self, symbols: &mut [&mut [u8]], scratch: &mut [u8]) {
        let strip_bytes = self.field.strip_bytes();
        for (index, divisors) in self.divisors.iter().enumerate().rev() {
            let (earlier, later) = symbols.split_at_mut(index + 1);
            for (symbol, divisor) in later.iter_mut().zip(divisors) {
                divisor.divide(self.field, &mut symbol[..strip_bytes], scratch);
                gf::xor_into(&mut earlier[index][..strip_bytes], &symbol[..strip_bytes]);
            }
        }
    }
}

impl Footprint for Solver {
    fn footprint_bytes(&self) -> usize {
        self.divisors.iter().flatten().map(Divisor::footprint_bytes).sum()
    }
}
