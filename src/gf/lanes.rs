//! What the kernels need of an instruction set, and the choice of one at run time.
//!
//! A value of a type that implements `Lanes` can be had only on a processor with
//! its instructions, so holding one is the proof that using them is safe.

use super::PIECE_BYTES;
#[cfg(target_arch = "x86_64")]
use super::avx2::Avx2;
#[cfg(target_arch = "x86_64")]
use super::gfni::Gfni;
#[cfg(target_arch = "aarch64")]
use super::neon::Neon;
use super::portable::Portable;

pub type Piece = [u8; PIECE_BYTES];

/// Operations on one piece. They must all be inlined into the caller.
pub trait Lanes: Copy {
    /// A piece in registers.
    type Vector: Copy;
    /// A piece after the part of a multiplication that all factors share.
    type Prepared: Copy;

    fn load(self, piece: &Piece) -> Self::Vector;
    fn store(self, piece: &mut Piece, vector: Self::Vector);
    fn xor(self, left: Self::Vector, right: Self::Vector) -> Self::Vector;
    fn prepare(self, vector: Self::Vector) -> Self::Prepared;
    fn multiply(self, prepared: Self::Prepared, factor: u8) -> Self::Vector;
}

/// A loop over buffers. `run` must be inlined, so that it is compiled anew with
/// the instructions of each set that calls it.
pub trait Job {
    fn run<L: Lanes>(self, lanes: L);
}

#[derive(Clone, Copy, Debug)]
pub enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Gfni(Gfni),
    #[cfg(target_arch = "x86_64")]
    Avx2(Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(Neon),
    Portable,
}

impl InstructionSet {
    /// The sets that this processor has, fastest first.
    #[inline]
    pub fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            Gfni::detect().map(Self::Gfni),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Self::Avx2),
            #[cfg(target_arch = "aarch64")]
            Neon::detect().map(Self::Neon),
            Some(Self::Portable),
        ]
        .into_iter()
        .flatten()
    }

    #[inline]
    pub fn best() -> Self {
        static BEST: std::sync::OnceLock<InstructionSet> = std::sync::OnceLock::new();
        *BEST.get_or_init(|| Self::available().next().unwrap_or(Self::Portable))
    }

    #[inline]
    pub fn run(self, job: impl Job) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(lanes) => lanes.run(job),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(lanes) => lanes.run(job),
            #[cfg(target_arch = "aarch64")]
            Self::Neon(lanes) => lanes.run(job),
            Self::Portable => Portable.run(job),
        }
    }
}
