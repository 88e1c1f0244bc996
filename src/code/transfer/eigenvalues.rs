//! The eigenvalues of the data nodes, which are part of the disk format.
//!
//! The paper shows that good ones exist in a large enough field but names none.
//! These were found by `search`, and the tests prove every geometry MDS with them.
//! Entry i r + u is for the node with position i and value u, whatever k is.

use crate::code::PARITY_MAX;

/// A node's r eigenvalues, by the value that they belong to, and then zeros.
pub type Eigenvalues = [u8; PARITY_MAX];

/// The table for (s, m), long enough for every k.
#[rustfmt::skip]
pub fn table(shape: (usize, usize)) -> &'static [Eigenvalues] {
    // One line for each position.
    match shape {
        (2, 1) => &[
            [174, 230, 0, 0], [31, 85, 0, 0],
            [82, 3, 0, 0], [150, 160, 0, 0],
            [171, 97, 0, 0], [130, 164, 0, 0],
            [28, 210, 0, 0], [64, 244, 0, 0],
            [74, 5, 0, 0], [35, 120, 0, 0],
            [34, 124, 0, 0], [173, 157, 0, 0],
            [223, 45, 0, 0], [14, 252, 0, 0],
        ],
        (3, 1) => &[
            [174, 230, 94, 0], [31, 85, 219, 0], [82, 3, 28, 0],
            [150, 160, 124, 0], [171, 97, 108, 0], [130, 164, 182, 0],
            [64, 244, 111, 0], [74, 5, 59, 0], [35, 120, 165, 0],
            [173, 157, 62, 0], [223, 45, 125, 0], [14, 252, 178, 0],
            [190, 67, 156, 0], [249, 175, 218, 0], [241, 245, 218, 0],
        ],
        (2, 2) => &[
            [77, 245, 217, 187], [119, 49, 205, 251], [179, 255, 187, 217], [175, 99, 201, 95],
            [157, 107, 253, 177], [63, 33, 119, 5], [223, 255, 231, 137], [53, 131, 167, 117],
            [121, 225, 141, 125], [123, 193, 253, 121], [89, 91, 209, 247], [67, 65, 105, 97],
        ],
        (4, 1) => &[
            [77, 245, 217, 187], [119, 49, 205, 251], [179, 255, 187, 217], [175, 99, 201, 95],
            [147, 115, 121, 137], [53, 131, 167, 117], [123, 193, 253, 121], [89, 91, 209, 247],
            [125, 113, 5, 81], [33, 229, 113, 237], [67, 63, 33, 97], [113, 5, 45, 87],
        ],
        _ => unreachable!("{shape:?} is not a valid shape"),
    }
}
