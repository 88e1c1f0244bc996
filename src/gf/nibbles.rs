//! The tables of the kernels that multiply by shuffling bytes.
//!
//! Multiplication by a constant is linear, so a product is the XOR of the products
//! of a byte's two nibbles, and a shuffle looks up a whole register of those at once.

use super::field::multiples;

/// One factor's products, within one cache line.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct NibbleProducts {
    pub low: [u8; 16],
    pub high: [u8; 16],
}

pub static NIBBLE_PRODUCTS: [NibbleProducts; 256] = {
    let mut table = [NibbleProducts { low: [0; 16], high: [0; 16] }; 256];
    let mut factor = 0;
    while factor < table.len() {
        table[factor].low = multiples(factor as u8, 1);
        table[factor].high = multiples(factor as u8, 16);
        factor += 1;
    }
    table
};
