//! Arithmetic in GF(2^l) on strips of bit planes, by XOR alone.
//!
//! Plane `u` of a symbol c is the trace of β^u c. The first l planes are stored.
//! Later ones follow from them by the recurrence that β's polynomial gives, so a
//! symbol is a sequence of planes, and multiplying it by β^e drops the first e.
//! Planes lie next to each other, so all the work is XOR of shifted byte ranges.

use crate::code::BLOCK_BYTES;
use crate::gf::{self, Matrix};

/// The smallest irreducible polynomial of each degree in use, as the degree and
/// the exponents of the other terms, highest first. They are part of the disk format.
pub const POLYNOMIALS: [(usize, &[usize]); 9] = [
    (8, &[4, 3, 1, 0]),
    (16, &[5, 3, 1, 0]),
    (32, &[7, 3, 2, 0]),
    (64, &[4, 3, 1, 0]),
    (81, &[4, 0]),
    (128, &[7, 2, 1, 0]),
    (243, &[8, 5, 1, 0]),
    (256, &[10, 5, 2, 0]),
    (512, &[8, 5, 2, 0]),
];

const WORD_BYTES: usize = 8;

#[derive(Clone, Copy)]
pub struct Field {
    /// l
    pub degree: usize,
    /// Plane u + l is the XOR of the planes u + tap.
    pub taps: &'static [usize],
    /// The largest power of two with which a strip is no longer than a block.
    pub plane_bytes: usize,
}

impl Field {
    pub fn new(degree: usize) -> Self {
        let polynomial = POLYNOMIALS.iter().find(|&&(other, _)| other == degree);
        Self {
            degree,
            taps: polynomial.expect("every valid l has a polynomial").1,
            plane_bytes: BLOCK_BYTES / degree.next_power_of_two(),
        }
    }

    pub fn strip_bytes(&self) -> usize {
        self.bytes(self.degree)
    }

    /// The least common multiple of a strip and a block.
    pub fn row_bytes(&self) -> usize {
        (self.degree >> self.degree.trailing_zeros()) * BLOCK_BYTES
    }

    /// Room for any sequence that the code needs.
    pub fn sequence_bytes(&self) -> usize {
        3 * self.strip_bytes()
    }

    pub fn bytes(&self, planes: usize) -> usize {
        planes * self.plane_bytes
    }

    /// β^exponent times the symbol, from a sequence that is long enough.
    pub fn shifted<'a>(&self, sequence: &'a [u8], exponent: usize) -> &'a [u8] {
        &sequence[self.bytes(exponent)..][..self.strip_bytes()]
    }

    /// Continues a sequence from its first l planes for `extra` more.
    pub fn extend(&self, sequence: &mut [u8], extra: usize) {
        let independent = self.degree - self.taps[0];
        for start in (0..extra).step_by(independent) {
            let bytes = self.bytes(independent.min(extra - start));
            let (earlier, later) = sequence[self.bytes(start)..].split_at_mut(self.strip_bytes());
            let sources = self.taps.iter().map(|&tap| &earlier[self.bytes(tap)..][..bytes]);
            gf::xor_sum(&mut later[..bytes], sources);
        }
    }

    /// Fills in the first `missing` planes of a sequence from the l after them.
    fn extend_backwards(&self, sequence: &mut [u8], missing: usize) {
        let (words, _) = sequence.as_chunks_mut();
        let plane_words = self.plane_bytes / WORD_BYTES;
        for index in (0..missing * plane_words).rev() {
            let word = |planes: usize| u64::from_ne_bytes(words[index + planes * plane_words]);
            let taps = self.taps.iter().filter(|&&tap| tap > 0);
            words[index] = taps.fold(word(self.degree), |sum, &tap| sum ^ word(tap)).to_ne_bytes();
        }
    }

    /// The exponents of all the polynomial's terms.
    fn terms(&self) -> impl Iterator<Item = usize> {
        self.taps.iter().copied().chain([self.degree])
    }
}

/// Division by the sum of two points, β^shift (1 + β^period).
///
/// To divide z by 1 + β^period is to solve y(u + period) = y(u) + z(u), a running
/// XOR once the first `period` planes of y are known. Starting from zeros instead
/// gives y plus an error that repeats with that period. The polynomial's
/// recurrence gives zero on y, so on this trial it leaves only the error,
/// cyclically convolved with the polynomial. Undoing that yields the true start.
pub struct Divisor {
    shift: usize,
    period: usize,
    /// The terms of the polynomial's inverse modulo x^period + 1.
    rotations: Vec<usize>,
}

impl Divisor {
    /// For β^first + β^second.
    pub fn new(field: Field, first: usize, second: usize) -> Self {
        let period = first.abs_diff(second);
        let mut convolution = Matrix::zero(period, period);
        for row in 0..period {
            field.terms().for_each(|term| convolution[row][(row + term) % period] ^= 1);
        }
        let inverse = convolution.inverse().expect("the polynomial is irreducible");
        let rotations = (0..period).filter(|&term| inverse[0][term] == 1).collect();
        Self { shift: first.min(second), period, rotations }
    }

    pub fn footprint_bytes(&self) -> usize {
        self.rotations.capacity() * size_of::<usize>()
    }

    /// Divides a strip in place. `scratch` has room for a sequence.
    pub fn divide(&self, field: Field, strip: &mut [u8], scratch: &mut [u8]) {
        let (shift_bytes, period_bytes) = (field.bytes(self.shift), field.bytes(self.period));
        let (sequence, residue) = scratch.split_at_mut(shift_bytes + period_bytes + strip.len());
        let quotient = &mut sequence[shift_bytes..];
        quotient[..period_bytes].fill(0);
        running_xor(quotient, period_bytes, strip);

        // Two periods, so that every rotation is one slice.
        let terms = field.terms().map(|term| &quotient[field.bytes(term)..][..period_bytes]);
        gf::xor_sum(&mut residue[..period_bytes], terms);
        residue.copy_within(..period_bytes, period_bytes);
        let rotations = self.rotations.iter().map(|&planes| &residue[field.bytes(planes)..][..period_bytes]);
        gf::xor_sum(&mut quotient[..period_bytes], rotations);
        running_xor(&mut quotient[..strip.len()], period_bytes, strip);

        field.extend_backwards(sequence, self.shift);
        strip.copy_from_slice(&sequence[..strip.len()]);
    }
}

/// Sets each word of `sums` after the first `lag_bytes` to the XOR of the words
/// of `sums` and `steps` that far before it.
fn running_xor(sums: &mut [u8], lag_bytes: usize, steps: &[u8]) {
    match (lag_bytes | sums.len()).trailing_zeros() {
        3 => running_xor_lanes::<8>(sums, lag_bytes, steps),
        4 => running_xor_lanes::<16>(sums, lag_bytes, steps),
        5 => running_xor_lanes::<32>(sums, lag_bytes, steps),
        _ => running_xor_lanes::<64>(sums, lag_bytes, steps),
    }
}

/// Each lane of the first `lag_bytes` starts a chain, whose total stays in registers.
fn running_xor_lanes<const LANE_BYTES: usize>(sums: &mut [u8], lag_bytes: usize, steps: &[u8]) {
    let (sums, _) = sums.as_chunks_mut::<LANE_BYTES>();
    let (starts, sums) = sums.split_at_mut(lag_bytes / LANE_BYTES);
    let steps = &steps.as_chunks::<LANE_BYTES>().0[..sums.len()];
    for (mut index, mut total) in starts.iter().copied().enumerate() {
        while index < sums.len() {
            gf::xor_short(&mut total, &steps[index]);
            sums[index] = total;
            index += starts.len();
        }
    }
}
