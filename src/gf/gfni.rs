//! The lanes of x86-64 with GFNI, on the registers of AVX2.
//!
//! GFNI's own multiplication has another modulus. Its affine instruction applies
//! any 8 by 8 matrix of bits to each byte, and multiplying by a factor is one.

#![allow(unsafe_code)]

use std::arch::x86_64::{_mm256_gf2p8affine_epi64_epi8, _mm256_set1_epi64x};

use super::avx2::Avx2;
use super::field::product;
use super::lanes::{Job, Lanes, Piece};

static MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut factor = 0;
    while factor < matrices.len() {
        matrices[factor] = matrix(factor as u8);
        factor += 1;
    }
    matrices
};

/// Byte 7 - i marks the bits of the input that add up to bit i of the product.
const fn matrix(factor: u8) -> i64 {
    let mut rows = [0; 8];
    let mut entry = 0;
    while entry < 64 {
        let (output, input) = (entry / 8, entry % 8);
        rows[7 - output] |= (product(factor, 1 << input) >> output & 1) << input;
        entry += 1;
    }
    i64::from_le_bytes(rows)
}

/// Proof that the processor has GFNI and AVX2.
#[derive(Clone, Copy, Debug)]
pub struct Gfni(Avx2);

impl Gfni {
    pub fn detect() -> Option<Self> {
        Avx2::detect().filter(|_| is_x86_feature_detected!("gfni")).map(Self)
    }

    #[inline]
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2,gfni")]
        fn enabled(lanes: Gfni, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves that the processor has both.
        unsafe { enabled(self, job) }
    }
}

impl Lanes for Gfni {
    type Vector = <Avx2 as Lanes>::Vector;
    type Prepared = Self::Vector;

    #[inline(always)]
    fn load(self, piece: &Piece) -> Self::Vector {
        self.0.load(piece)
    }

    #[inline(always)]
    fn store(self, piece: &mut Piece, vector: Self::Vector) {
        self.0.store(piece, vector);
    }

    #[inline(always)]
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector {
        self.0.xor(left, right)
    }

    #[inline(always)]
    fn prepare(self, vector: Self::Vector) -> Self::Prepared {
        vector
    }

    #[inline(always)]
    fn multiply(self, [first, second]: Self::Prepared, factor: u8) -> Self::Vector {
        // SAFETY: `self` proves GFNI and AVX2.
        unsafe {
            let matrix = _mm256_set1_epi64x(MATRICES[usize::from(factor)]);
            [_mm256_gf2p8affine_epi64_epi8(first, matrix, 0), _mm256_gf2p8affine_epi64_epi8(second, matrix, 0)]
        }
    }
}
