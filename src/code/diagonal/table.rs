//! The factors by which one known symbol goes into the wanted ones.
//!
//! By Lagrange interpolation, the unknown at point p takes the known symbol at
//! point x times the product, over the other unknowns q, of (x - q) / (p - q).
//! That depends on just a few digits of the element's index, so a table has an
//! entry for every value of those digits. An entry's place is a sum over the
//! digits, so it splits in two: the high digits pick a palette for a whole *run*
//! of elements, and the low ones pick within the palette.

use std::ops::Range;

use crate::code::cache::Footprint;
use crate::gf::{self, Factors, Listed, Term, Varying};

/// The kernel picks from a palette with one byte, which bounds a run.
pub const PALETTE_ENTRIES: usize = 256;

/// A symbol's evaluation point, as a function of the element's index.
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
        let sums = digit_sums(base, positions.iter().map(weight)).into_iter();
        sums.map(|sum| (self.least + sum) as u8).collect()
    }
}

/// For each number in turn, the sum of its digits, lowest first, times `weights`.
fn digit_sums(base: usize, weights: impl Iterator<Item = usize>) -> Vec<usize> {
    weights.fold(vec![0], |lower, weight| {
        let with_digit = |digit| lower.iter().map(move |sum| sum + digit * weight);
        (0..base).flat_map(with_digit).collect()
    })
}

fn lagrange(known: u8, wanted: u8, unknown: impl Iterator<Item = u8>) -> u8 {
    let others = unknown.filter(|&other| other != wanted);
    let ratios = others.map(|other| gf::product(known ^ other, gf::inverse(wanted ^ other)));
    ratios.fold(1, gf::product)
}

/// How an index's digits split. The factors repeat after `period_digits`.
#[derive(Clone, Copy)]
pub struct Layout {
    pub base: usize,
    pub run_digits: usize,
    pub period_digits: usize,
}

pub trait Table: Footprint {
    /// `bytes` with the factors of a run of the period, from `element` of the run on.
    fn term<'a>(&'a self, bytes: &'a [u8], run: usize, element: usize) -> impl Term;
}

pub struct Palettes {
    /// Padded, so that a whole palette follows every start.
    entries: Vec<Factors>,
    /// For each run of a period, where its palette starts.
    starts: Vec<u16>,
    /// For each element of a run, its entry in the palette.
    choices: Vec<u8>,
}

impl Palettes {
    /// `wanted` holds indices into `unknown`.
    pub fn new(layout: Layout, known: &Point, unknown: &[Point], wanted: &[usize]) -> Self {
        let base = layout.base;
        let digits = unknown.iter().chain([known]).flat_map(|point| &point.digits);
        let mut positions: Vec<usize> = digits.map(|&(position, _)| position).collect();
        positions.sort_unstable();
        positions.dedup();
        let values = |point: &Point| point.values(base, &positions);
        let (known, unknown) = (values(known), Vec::from_iter(unknown.iter().map(values)));
        let mut entries = vec![Factors::default(); known.len() + PALETTE_ENTRIES];
        for (place, (factors, known)) in entries.iter_mut().zip(known).enumerate() {
            for (factor, &rank) in factors.iter_mut().zip(wanted) {
                let points = unknown.iter().map(|values| values[place]);
                *factor = lagrange(known, unknown[rank][place], points);
            }
        }
        let rank = |position| positions.binary_search(&position);
        let weight = |position| rank(position).map_or(0, |rank| base.pow(rank as u32));
        let places = |digits: Range<usize>| digit_sums(base, digits.map(weight)).into_iter();
        let (low, high) = (0..layout.run_digits, layout.run_digits..layout.period_digits);
        Self {
            entries,
            starts: places(high).map(|place| place as u16).collect(),
            choices: places(low).map(|place| place as u8).collect(),
        }
    }
}

impl Table for Palettes {
    #[inline]
    fn term<'a>(&'a self, bytes: &'a [u8], run: usize, element: usize) -> impl Term {
        let entries = &self.entries[self.starts[run].into()..];
        Varying {
            bytes,
            palette: entries.first_chunk().expect("the table is padded"),
            choices: &self.choices[element..],
        }
    }
}

impl Footprint for Palettes {
    fn footprint_bytes(&self) -> usize {
        size_of_val(&self.entries[..]) + size_of_val(&self.starts[..]) + self.choices.len()
    }
}

/// The first output's factors, written out for each distinct run. That saves the
/// kernel a look-up per piece, and is small if there are at most two unknowns.
pub struct Lists {
    factors: Vec<u8>,
    /// For each run of a period, where its factors start.
    starts: Vec<u16>,
}

impl From<Palettes> for Lists {
    fn from(palettes: Palettes) -> Self {
        let mut distinct = palettes.starts.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let mut factors = Vec::with_capacity(distinct.len() * palettes.choices.len());
        for &start in &distinct {
            let palette = &palettes.entries[start.into()..];
            factors.extend(palettes.choices.iter().map(|&choice| palette[usize::from(choice)][0]));
        }
        let moved = |start| distinct.partition_point(|other| other < start) * palettes.choices.len();
        let starts = palettes.starts.iter().map(|start| moved(start) as u16).collect();
        Self { factors, starts }
    }
}

impl Table for Lists {
    #[inline]
    fn term<'a>(&'a self, bytes: &'a [u8], run: usize, element: usize) -> impl Term {
        let factors = &self.factors[usize::from(self.starts[run]) + element..];
        Listed { bytes, factors }
    }
}

impl Footprint for Lists {
    fn footprint_bytes(&self) -> usize {
        self.factors.len() + size_of_val(&self.starts[..])
    }
}
