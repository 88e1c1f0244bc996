//! Arithmetic in GF(2^8), on single bytes and on buffers.
//!
//! `field` is the scalar arithmetic. `kernel` holds the loops over buffers,
//! written once against the few vector operations that each instruction set
//! supplies. The functions here run them on the best set that the processor has.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod field;
#[cfg(target_arch = "x86_64")]
mod gfni;
mod kernel;
mod lanes;
mod matrix;
#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod nibbles;
mod portable;
mod term;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use field::{inverse, product};
pub use kernel::{Mode, xor_short};
use kernel::{Multiply, Xor, XorStripes};
use lanes::InstructionSet;
pub use matrix::Matrix;
pub use term::{Factors, Fixed, Listed, Term, Varying};

/// The kernels work on pieces of this size, and a factor holds for a whole piece.
pub const PIECE_BYTES: usize = 64;
/// The most outputs that one pass over the sources can fill.
pub const OUTPUTS_MAX: usize = 4;
/// How many sources are XORed in one pass over the target.
const XOR_BATCH: usize = 16;

/// XORs `source` into `target`, which has the same length.
pub fn xor_into(target: &mut [u8], source: &[u8]) {
    InstructionSet::best().run(Xor { target, sources: &[source], accumulate: true });
}

/// Sets `target` to the XOR of any number of `sources`, all of its length.
pub fn xor_sum<'a>(target: &mut [u8], sources: impl IntoIterator<Item = &'a [u8]>) {
    let mut batch: [&[u8]; XOR_BATCH] = [&[]; XOR_BATCH];
    let (mut count, mut accumulate) = (0, false);
    for source in sources {
        if count == XOR_BATCH {
            InstructionSet::best().run(Xor { target, sources: &batch, accumulate });
            (count, accumulate) = (0, true);
        }
        batch[count] = source;
        count += 1;
    }
    InstructionSet::best().run(Xor { target, sources: &batch[..count], accumulate });
}

/// Cuts `source` into spans of as many stripes as `sums` names in all, each a whole
/// number of pieces. For each span, `target` gets the XOR of each list of stripes.
pub fn xor_stripes(target: &mut [u8], source: &[u8], stripe_bytes: usize, sums: &[Vec<usize>]) {
    InstructionSet::best().run(XorStripes { target, source, stripe_bytes, sums });
}

/// Within `range`, a whole number of pieces, makes output `p` the sum of the
/// terms' bytes, each times its factor `p`.
pub fn multiply<T: Term>(terms: &[T], outputs: &mut [&mut [u8]], range: Range<usize>, mode: Mode) {
    InstructionSet::best().run(Multiply { terms, outputs, range, mode });
}
