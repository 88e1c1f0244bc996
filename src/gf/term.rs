//! The sources of a multiplication: some bytes, and the factors that they are
//! multiplied by, either the same throughout or different for each piece.

#![allow(unsafe_code)]

use super::OUTPUTS_MAX;

/// A source's factor for each output.
pub type Factors = [u8; OUTPUTS_MAX];

pub trait Term: Copy {
    /// Must be the same slice on every call, as the kernels check it only once.
    fn bytes(&self) -> &[u8];

    /// How many pieces there are factors for.
    fn pieces_max(&self) -> usize;

    /// The factor of a piece, counted from the start of the range being multiplied.
    ///
    /// # Safety
    /// `piece` must be less than `pieces_max()`.
    unsafe fn factor(&self, piece: usize, output: usize) -> u8;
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
    unsafe fn factor(&self, _piece: usize, output: usize) -> u8 {
        self.factors[output]
    }
}

/// Piece `i` is multiplied by `factors[i]`, whatever the output.
#[derive(Clone, Copy)]
pub struct Listed<'a> {
    pub bytes: &'a [u8],
    pub factors: &'a [u8],
}

impl Term for Listed<'_> {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes
    }

    #[inline(always)]
    fn pieces_max(&self) -> usize {
        self.factors.len()
    }

    #[inline(always)]
    unsafe fn factor(&self, piece: usize, _output: usize) -> u8 {
        // SAFETY: the caller keeps `piece` below the length of `factors`.
        unsafe { *self.factors.as_ptr().add(piece) }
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
    unsafe fn factor(&self, piece: usize, output: usize) -> u8 {
        // SAFETY: the caller keeps `piece` below the length of `choices`.
        let choice = unsafe { *self.choices.as_ptr().add(piece) };
        self.palette[usize::from(choice)][output]
    }
}
