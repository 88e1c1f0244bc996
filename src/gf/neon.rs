//! The lanes of AArch64 with NEON: a piece is four registers, multiplied by nibbles.

#![allow(unsafe_code)]

use std::arch::aarch64::{
    uint8x16_t, uint8x16x4_t, vandq_u8, vdupq_n_u8, veorq_u8, vld1q_u8, vld1q_u8_x4, vqtbl1q_u8, vshrq_n_u8,
    vst1q_u8_x4,
};
use std::arch::is_aarch64_feature_detected;

use super::lanes::{Job, Lanes, Piece};
use super::nibbles::NIBBLE_PRODUCTS;

/// Proof that the processor has NEON.
#[derive(Clone, Copy, Debug)]
pub struct Neon(());

impl Neon {
    pub fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    #[inline]
    pub fn run(self, job: impl Job) {
        #[target_feature(enable = "neon")]
        fn enabled(lanes: Neon, job: impl Job) {
            job.run(lanes);
        }
        // SAFETY: `self` proves that the processor has NEON.
        unsafe { enabled(self, job) }
    }

    #[inline(always)]
    fn look_up(self, table: &[u8; 16], nibbles: uint8x16x4_t) -> uint8x16x4_t {
        // SAFETY: `self` proves NEON, and the load covers just `table`.
        unsafe {
            let table = vld1q_u8(table.as_ptr());
            each(nibbles, |nibbles| vqtbl1q_u8(table, nibbles))
        }
    }
}

#[inline(always)]
fn each(vector: uint8x16x4_t, change: impl Fn(uint8x16_t) -> uint8x16_t) -> uint8x16x4_t {
    let uint8x16x4_t(first, second, third, fourth) = vector;
    uint8x16x4_t(change(first), change(second), change(third), change(fourth))
}

impl Lanes for Neon {
    type Vector = uint8x16x4_t;
    /// The low nibbles and the high nibbles.
    type Prepared = [Self::Vector; 2];

    #[inline(always)]
    fn load(self, piece: &Piece) -> Self::Vector {
        // SAFETY: `self` proves NEON, and the load covers just `piece`.
        unsafe { vld1q_u8_x4(piece.as_ptr()) }
    }

    #[inline(always)]
    fn store(self, piece: &mut Piece, vector: Self::Vector) {
        // SAFETY: `self` proves NEON, and the store covers just `piece`.
        unsafe { vst1q_u8_x4(piece.as_mut_ptr(), vector) }
    }

    #[inline(always)]
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector {
        // SAFETY: `self` proves NEON.
        unsafe {
            uint8x16x4_t(
                veorq_u8(left.0, right.0),
                veorq_u8(left.1, right.1),
                veorq_u8(left.2, right.2),
                veorq_u8(left.3, right.3),
            )
        }
    }

    #[inline(always)]
    fn prepare(self, vector: Self::Vector) -> Self::Prepared {
        // SAFETY: `self` proves NEON.
        unsafe { [each(vector, |bytes| vandq_u8(bytes, vdupq_n_u8(0x0f))), each(vector, |bytes| vshrq_n_u8(bytes, 4))] }
    }

    #[inline(always)]
    fn multiply(self, [low, high]: Self::Prepared, factor: u8) -> Self::Vector {
        let products = &NIBBLE_PRODUCTS[usize::from(factor)];
        self.xor(self.look_up(&products.low, low), self.look_up(&products.high, high))
    }
}
