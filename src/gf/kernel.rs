//! The loops over buffers, for any instruction set.
//!
//! Both go piece by piece and keep the sums in registers, so each source is read
//! once and each output is written once. They check all lengths on entry and none
//! in the inner loop.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;

use super::lanes::{Job, Lanes, Piece};
use super::{OUTPUTS_MAX, PIECE_BYTES, Term};

#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    /// XOR the sums into the outputs, rather than overwrite them.
    pub accumulate: bool,
    /// The last sum is the XOR of all the sources and the other sums, which takes
    /// no multiplication. Its factors are ignored.
    pub last_is_xor: bool,
}

pub struct Multiply<'a, 'b, T> {
    pub terms: &'a [T],
    pub outputs: &'a mut [&'b mut [u8]],
    pub range: Range<usize>,
    pub mode: Mode,
}

impl<T: Term> Job for Multiply<'_, '_, T> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        match (self.outputs.len(), self.mode.last_is_xor) {
            (1, false) => self.run_shaped::<L, 1, false>(lanes),
            (2, false) => self.run_shaped::<L, 2, false>(lanes),
            (3, false) => self.run_shaped::<L, 3, false>(lanes),
            (4, false) => self.run_shaped::<L, 4, false>(lanes),
            (1, true) => self.run_shaped::<L, 1, true>(lanes),
            (2, true) => self.run_shaped::<L, 2, true>(lanes),
            (3, true) => self.run_shaped::<L, 3, true>(lanes),
            (4, true) => self.run_shaped::<L, 4, true>(lanes),
            (count, _) => panic!("{count} outputs, but 1 to {OUTPUTS_MAX} are possible"),
        }
    }
}

impl<T: Term> Multiply<'_, '_, T> {
    #[inline(always)]
    fn run_shaped<L: Lanes, const OUTPUTS: usize, const LAST_IS_XOR: bool>(self, lanes: L) {
        let pieces = self.range.len() / PIECE_BYTES;
        assert!(self.range.len().is_multiple_of(PIECE_BYTES));
        for term in self.terms {
            assert!(self.range.end <= term.bytes().len() && pieces <= term.pieces_max());
        }
        let mut outputs = [ptr::null_mut::<Piece>(); OUTPUTS];
        for (pointer, output) in outputs.iter_mut().zip(self.outputs) {
            *pointer = output[self.range.clone()].as_mut_ptr().cast();
        }
        let start = self.range.start;
        for piece in 0..pieces {
            // SAFETY: every term was checked to have this piece and its factors.
            let sums =
                unsafe { sum_terms::<L, T, OUTPUTS, LAST_IS_XOR>(lanes, self.terms, start, piece) };
            for index in 0..OUTPUTS {
                // SAFETY: the pointer came from a slice of `pieces` pieces, borrowed mutably.
                let output = unsafe { &mut *outputs[index].add(piece) };
                put(lanes, output, sums[index], self.mode.accumulate);
            }
        }
    }
}

/// One piece of every output.
///
/// # Safety
/// Each term must have factors for `piece`, and that piece, counted from byte `start`.
#[inline(always)]
unsafe fn sum_terms<L: Lanes, T: Term, const OUTPUTS: usize, const LAST_IS_XOR: bool>(
    lanes: L,
    terms: &[T],
    start: usize,
    piece: usize,
) -> [L::Vector; OUTPUTS] {
    let products = OUTPUTS - usize::from(LAST_IS_XOR);
    let offset = start + piece * PIECE_BYTES;
    let mut sums = [lanes.load(&[0; PIECE_BYTES]); OUTPUTS];
    for term in terms {
        // SAFETY: the caller vouches for both.
        let (source, factors) = unsafe { (piece_at(term.bytes(), offset), term.factors(piece)) };
        let vector = lanes.load(source);
        if LAST_IS_XOR {
            sums[products] = lanes.xor(sums[products], vector);
        }
        let prepared = lanes.prepare(vector);
        for index in 0..products {
            sums[index] = lanes.xor(sums[index], lanes.multiply(prepared, factors[index]));
        }
    }
    if LAST_IS_XOR {
        for index in 0..products {
            sums[products] = lanes.xor(sums[products], sums[index]);
        }
    }
    sums
}

/// The XOR of buffers of any one length.
pub struct Xor<'a> {
    pub target: &'a mut [u8],
    pub sources: &'a [&'a [u8]],
    pub accumulate: bool,
}

impl Job for Xor<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let length = self.target.len();
        for source in self.sources {
            assert_eq!(source.len(), length);
        }
        let (pieces, tail) = self.target.as_chunks_mut::<PIECE_BYTES>();
        for (index, piece) in pieces.iter_mut().enumerate() {
            let mut sum = lanes.load(&[0; PIECE_BYTES]);
            for source in self.sources {
                // SAFETY: the source is as long as the target, which has this piece.
                let source = unsafe { piece_at(source, index * PIECE_BYTES) };
                sum = lanes.xor(sum, lanes.load(source));
            }
            put(lanes, piece, sum, self.accumulate);
        }
        if tail.is_empty() {
            return;
        }
        if !self.accumulate {
            tail.fill(0);
        }
        for source in self.sources {
            xor_short(tail, &source[length - tail.len()..]);
        }
    }
}

/// XORs `source` into `target` in line, for a few words of the same length.
#[inline(always)]
pub fn xor_short(target: &mut [u8], source: &[u8]) {
    let (target_words, target_bytes) = target.as_chunks_mut();
    let (source_words, source_bytes) = source.as_chunks();
    for (target, source) in target_words.iter_mut().zip(source_words) {
        *target = (u64::from_ne_bytes(*target) ^ u64::from_ne_bytes(*source)).to_ne_bytes();
    }
    for (target, source) in target_bytes.iter_mut().zip(source_bytes) {
        *target ^= source;
    }
}

/// # Safety
/// `bytes` must hold a whole piece at `offset`.
#[inline(always)]
unsafe fn piece_at(bytes: &[u8], offset: usize) -> &Piece {
    // SAFETY: the caller vouches for the bounds, and a piece needs no alignment.
    unsafe { &*bytes.as_ptr().add(offset).cast() }
}

#[inline(always)]
fn put<L: Lanes>(lanes: L, piece: &mut Piece, mut vector: L::Vector, accumulate: bool) {
    if accumulate {
        vector = lanes.xor(vector, lanes.load(piece));
    }
    lanes.store(piece, vector);
}
