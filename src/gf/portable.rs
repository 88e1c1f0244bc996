//! The lanes of any processor: XOR by machine words, and multiplication by one
//! look-up per byte in the full table of products.

use std::array;

use super::PIECE_BYTES;
use super::field::multiples;
use super::lanes::{Job, Lanes, Piece};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut factor = 0;
    while factor < table.len() {
        table[factor] = multiples(factor as u8, 1);
        factor += 1;
    }
    table
};

#[derive(Clone, Copy, Debug)]
pub struct Portable;

impl Portable {
    #[inline(never)]
    pub fn run(self, job: impl Job) {
        job.run(self);
    }
}

impl Lanes for Portable {
    type Vector = [u64; PIECE_BYTES / 8];
    type Prepared = Self::Vector;

    #[inline(always)]
    fn load(self, piece: &Piece) -> Self::Vector {
        let (words, _) = piece.as_chunks();
        array::from_fn(|index| u64::from_ne_bytes(words[index]))
    }

    #[inline(always)]
    fn store(self, piece: &mut Piece, vector: Self::Vector) {
        for (bytes, word) in piece.as_chunks_mut().0.iter_mut().zip(vector) {
            *bytes = word.to_ne_bytes();
        }
    }

    #[inline(always)]
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector {
        array::from_fn(|index| left[index] ^ right[index])
    }

    #[inline(always)]
    fn prepare(self, vector: Self::Vector) -> Self::Prepared {
        vector
    }

    #[inline]
    fn multiply(self, prepared: Self::Prepared, factor: u8) -> Self::Vector {
        let products = &PRODUCTS[usize::from(factor)];
        let times_factor = |byte| products[usize::from(byte)];
        prepared.map(|word| u64::from_ne_bytes(word.to_ne_bytes().map(times_factor)))
    }
}
