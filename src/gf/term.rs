//! The sources of a multiplication: some bytes, and the factors that they are
//! multiplied by, either the same throughout or different for each piece.

#![allow(unsafe_code)]

use super::OUTPUTS_MAX;

/// A source's factor for each output.
pub type Factors = [u8; OUTPUTS_MAX];

pub trait Term: Copy {
    fn bytes(&self) -> &[u8];

    /// How many pieces there are factors for.
    fn pieces_max(&self) -> usize;

    /// The factors for a piece, counted from the start of the range being multiplied.
    ///
    /// # Safety
    /// `piece` must be less than `pieces_max()`.
    unsafe fn factors(&self, piece: usize) -> &Factors;
}

/// Every piece is multiplied by `factors`.
#[derive(Clone, Copy)]
pub struct Fixed<'a> {
    pub bytes: &'a [u8],
    pub factors: Factors,
}

impl Term for Fixed<'_> {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes
    }

    #[inline(always)]
    fn pieces_max(&self) -> usize {
        usize::MAX
    }

    #[inline(always)]
    unsafe fn factors(&self, _piece: usize) -> &Factors {
        &self.factors
    }
}

/// Piece `i` is multiplied by `palette[choices[i]]`.
#[derive(Clone, Copy)]
pub struct Varying<'a> {
    pub bytes: &'a [u8],
    pub palette: &'a [Factors; 256],
    pub choices: &'a [u8],
}

impl Term for Varying<'_> {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes
    }

    #[inline(always)]
    fn pieces_max(&self) -> usize {
        self.choices.len()
    }

    #[inline(always)]
    unsafe fn factors(&self, piece: usize) -> &Factors {
        // SAFETY: the caller keeps `piece` below the length of `choices`.
        let choice = unsafe { *self.choices.as_ptr().add(piece) };
        &self.palette[usize::from(choice)]
    }
}
