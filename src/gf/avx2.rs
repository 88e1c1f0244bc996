//! The lanes of x86-64 with AVX2: a piece is two registers, multiplied by nibbles.

#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m256i, _mm_loadu_si128, _mm256_and_si256, _mm256_broadcastsi128_si256, _mm256_loadu_si256, _mm256_set1_epi8,
    _mm256_shuffle_epi8, _mm256_srli_epi16, _mm256_storeu_si256, _mm256_xor_si256,
};

use super::lanes::{Job, Lanes, Piece};
use super::nibbles::NIBBLE_PRODUCTS;

/// Proof that the processor has AVX2.
#[derive(Clone, Copy, Debug)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    #[inline]
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "avx2")]
        fn enabled(lanes: Avx2, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves that the processor has AVX2.
        unsafe { enabled(self, job) }
    }

    #[inline(always)]
    fn look_up(self, table: &[u8; 16], nibbles: [__m256i; 2]) -> [__m256i; 2] {
        // SAFETY: `self` proves AVX2, and the unaligned load covers just `table`.
        unsafe {
            let table = _mm256_broadcastsi128_si256(_mm_loadu_si128(table.as_ptr().cast()));
            [_mm256_shuffle_epi8(table, nibbles[0]), _mm256_shuffle_epi8(table, nibbles[1])]
        }
    }
}

impl Lanes for Avx2 {
    type Vector = [__m256i; 2];
    /// The low nibbles and the high nibbles.
    type Prepared = [Self::Vector; 2];

    #[inline(always)]
    fn load(self, piece: &Piece) -> Self::Vector {
        let halves = piece.as_ptr().cast::<__m256i>();
        // SAFETY: `self` proves AVX2, and the two unaligned loads cover just `piece`.
        unsafe { [_mm256_loadu_si256(halves), _mm256_loadu_si256(halves.add(1))] }
    }

    #[inline(always)]
    fn store(self, piece: &mut Piece, vector: Self::Vector) {
        let halves = piece.as_mut_ptr().cast::<__m256i>();
        // SAFETY: `self` proves AVX2, and the two unaligned stores cover just `piece`.
        unsafe {
            _mm256_storeu_si256(halves, vector[0]);
            _mm256_storeu_si256(halves.add(1), vector[1]);
        }
    }

    #[inline(always)]
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves AVX2.
        unsafe { [_mm256_xor_si256(left[0], right[0]), _mm256_xor_si256(left[1], right[1])] }
    }

    #[inline(always)]
    fn prepare(self, [first, second]: Self::Vector) -> Self::Prepared {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            let low = [_mm256_and_si256(first, mask), _mm256_and_si256(second, mask)];
            let high = [
                _mm256_and_si256(_mm256_srli_epi16(first, 4), mask),
                _mm256_and_si256(_mm256_srli_epi16(second, 4), mask),
            ];
            [low, high]
        }
    }

    #[inline(always)]
    fn multiply(self, [low, high]: Self::Prepared, factor: u8) -> Self::Vector {
        let products = &NIBBLE_PRODUCTS[usize::from(factor)];
        self.xor(self.look_up(&products.low, low), self.look_up(&products.high, high))
    }
}
