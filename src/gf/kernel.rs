//! The loops over buffers, for any instruction set.
//!
//! They go piece by piece and keep the sums in registers, so each source is read
//! once and each output is written once. Where bounds checks in the inner loop
//! would be felt, all lengths are checked on entry instead.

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
        let mut pass = Pass::<L, OUTPUTS, LAST_IS_XOR> {
            lanes,
            outputs: [ptr::null_mut(); OUTPUTS],
            start: self.range.start,
            accumulate: self.mode.accumulate,
        };
        for (pointer, output) in pass.outputs.iter_mut().zip(self.outputs) {
            *pointer = output[self.range.clone()].as_mut_ptr().cast();
        }
        // SAFETY: every term and every output was just checked to have `pieces` pieces,
        // and the outputs stay borrowed until this function returns.
        unsafe {
            // Few outputs leave registers for several pieces, which share the cost of finding a term.
            let done = match (self.terms, OUTPUTS) {
                // An update. With a copy of the one term, its fields stay in registers.
                (&[term], _) => pass.run::<T, 1>(&[term], 0..pieces),
                (terms, 1 | 2) => pass.run::<T, 2>(terms, 0..pieces),
                _ => 0,
            };
            pass.run::<T, 1>(self.terms, done..pieces);
        }
    }
}

/// A multiplication whose lengths have been checked.
#[derive(Clone, Copy)]
struct Pass<L, const OUTPUTS: usize, const LAST_IS_XOR: bool> {
    lanes: L,
    /// Piece 0 of each output.
    outputs: [*mut Piece; OUTPUTS],
    /// The offset of piece 0 in each term.
    start: usize,
    accumulate: bool,
}

impl<L: Lanes, const OUTPUTS: usize, const LAST_IS_XOR: bool> Pass<L, OUTPUTS, LAST_IS_XOR> {
    const PRODUCTS: usize = OUTPUTS - LAST_IS_XOR as usize;

    /// Does `pieces`, `WIDTH` at a time, and returns the first that is left over.
    ///
    /// # Safety
    /// All terms and outputs must have those pieces, and the terms factors for them.
    #[inline(always)]
    unsafe fn run<T: Term, const WIDTH: usize>(self, terms: &[T], pieces: Range<usize>) -> usize {
        let mut first = pieces.start;
        while first + WIDTH <= pieces.end {
            let mut sums = [[self.lanes.load(&[0; PIECE_BYTES]); OUTPUTS]; WIDTH];
            for term in terms {
                for (sums, piece) in sums.iter_mut().zip(first..) {
                    // SAFETY: the piece is among `pieces`.
                    unsafe { self.add(sums, term, piece) };
                }
            }
            for (sums, piece) in sums.iter_mut().zip(first..) {
                self.finish(sums);
                for (output, &sum) in self.outputs.iter().zip(&*sums) {
                    // SAFETY: the piece is among `pieces`, and nothing else refers to it.
                    put(self.lanes, unsafe { &mut *output.add(piece) }, sum, self.accumulate);
                }
            }
            first += WIDTH;
        }
        first
    }

    /// # Safety
    /// The term must have `piece` and factors for it.
    #[inline(always)]
    unsafe fn add(self, sums: &mut [L::Vector; OUTPUTS], term: &impl Term, piece: usize) {
        let lanes = self.lanes;
        // SAFETY: the caller vouches for the piece.
        let vector = lanes.load(unsafe { piece_at(term.bytes(), self.start + piece * PIECE_BYTES) });
        if LAST_IS_XOR {
            sums[OUTPUTS - 1] = lanes.xor(sums[OUTPUTS - 1], vector);
        }
        let prepared = lanes.prepare(vector);
        #[allow(clippy::needless_range_loop, reason = "constant indexes keep the sums in registers")]
        for index in 0..Self::PRODUCTS {
            // SAFETY: the caller vouches for the factors.
            let factor = unsafe { term.factor(piece, index) };
            sums[index] = lanes.xor(sums[index], lanes.multiply(prepared, factor));
        }
    }

    #[inline(always)]
    fn finish(self, sums: &mut [L::Vector; OUTPUTS]) {
        if LAST_IS_XOR {
            for index in 0..Self::PRODUCTS {
                sums[OUTPUTS - 1] = self.lanes.xor(sums[OUTPUTS - 1], sums[index]);
            }
        }
    }
}

/// The XOR of some stripes of each span, for stripes too short to be worth a call each.
pub struct XorStripes<'a> {
    pub target: &'a mut [u8],
    pub source: &'a [u8],
    pub stripe_bytes: usize,
    pub sums: &'a [Vec<usize>],
}

impl Job for XorStripes<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self, lanes: L) {
        let size = self.stripe_bytes / PIECE_BYTES;
        let span_stripes: usize = self.sums.iter().map(Vec::len).sum();
        assert!(self.stripe_bytes.is_multiple_of(PIECE_BYTES));
        assert!(self.source.len().is_multiple_of(span_stripes * self.stripe_bytes));
        assert_eq!(self.target.len(), self.source.len() / span_stripes * self.sums.len());
        let mut targets = self.target.as_chunks_mut().0.chunks_exact_mut(size);
        for span in self.source.as_chunks().0.chunks_exact(span_stripes * size) {
            for (stripes, target) in self.sums.iter().zip(&mut targets) {
                for (index, piece) in target.iter_mut().enumerate() {
                    let mut sum = lanes.load(&[0; PIECE_BYTES]);
                    for stripe in stripes {
                        sum = lanes.xor(sum, lanes.load(&span[stripe * size + index]));
                    }
                    lanes.store(piece, sum);
                }
            }
        }
    }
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
