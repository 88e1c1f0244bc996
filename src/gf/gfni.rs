//! The lanes of x86-64 with AVX-512 and GFNI: a piece is one register, and a product one instruction.
//!
//! GFNI's own multiplication is in another field. But multiplying by a constant is linear over
//! GF(2), and GFNI can also apply any matrix of 8 by 8 bits to each byte.

#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m512i, _mm512_gf2p8affine_epi64_epi8, _mm512_loadu_si512, _mm512_set1_epi64, _mm512_storeu_si512,
    _mm512_xor_si512,
};

use super::field::product;
use super::lanes::{Job, Lanes, Piece};

/// Byte `7 - i` of the matrix says which bits of the input make up bit `i` of the product.
const fn matrix(factor: u8) -> u64 {
    let mut matrix = 0;
    let mut input_bit = 0;
    while input_bit < 8 {
        let column = product(factor, 1 << input_bit) as u64;
        let mut output_bit = 0;
        while output_bit < 8 {
            matrix |= (column >> output_bit & 1) << (8 * (7 - output_bit) + input_bit);
            output_bit += 1;
        }
        input_bit += 1;
    }
    matrix
}

static MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut factor = 0;
    while factor < table.len() {
        table[factor] = matrix(factor as u8);
        factor += 1;
    }
    table
};

/// Proof that the processor has AVX-512 and GFNI.
#[derive(Clone, Copy, Debug)]
pub struct Gfni(());

impl Gfni {
    pub fn detect() -> Option<Self> {
        let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        (has_avx512 && is_x86_feature_detected!("gfni")).then_some(Self(()))
    }

    #[inline]
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx512f,avx512bw,gfni")]
        fn enabled(lanes: Gfni, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves that the processor has all three.
        unsafe { enabled(self, job) }
    }
}

impl Lanes for Gfni {
    type Vector = __m512i;
    type Prepared = __m512i;

    #[inline(always)]
    fn load(self, piece: &Piece) -> Self::Vector {
        // SAFETY: `self` proves AVX-512, and the unaligned load covers just `piece`.
        unsafe { _mm512_loadu_si512(piece.as_ptr().cast()) }
    }

    #[inline(always)]
    fn store(self, piece: &mut Piece, vector: Self::Vector) {
        // SAFETY: `self` proves AVX-512, and the unaligned store covers just `piece`.
        unsafe { _mm512_storeu_si512(piece.as_mut_ptr().cast(), vector) }
    }

    #[inline(always)]
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_xor_si512(left, right) }
    }

    #[inline(always)]
    fn prepare(self, vector: Self::Vector) -> Self::Prepared {
        vector
    }

    #[inline(always)]
    fn multiply(self, vector: Self::Prepared, factor: u8) -> Self::Vector {
        let matrix = MATRICES[usize::from(factor)].cast_signed();
        // SAFETY: `self` proves AVX-512 and GFNI.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(vector, _mm512_set1_epi64(matrix)) }
    }
}
