//! GF(2^8) one byte at a time, by tables of logarithms made at compile time.
//!
//! Bit `i` of a byte is the coefficient of x^i, and addition is XOR. The modulus
//! is part of the disk format.

/// x^8 + x^4 + x^3 + x^2 + 1, of which x is a primitive root.
const MODULUS: u16 = 0x11d;
const ORDER: usize = 255;

/// Two periods of the powers of x, so that a sum of logarithms needs no reduction.
static POWERS: [u8; 2 * ORDER] = {
    let mut powers = [0; 2 * ORDER];
    let mut value: u16 = 1;
    let mut exponent = 0;
    while exponent < powers.len() {
        powers[exponent] = value as u8;
        value <<= 1;
        if value > 0xff {
            value ^= MODULUS;
        }
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < ORDER {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

pub const fn product(left: u8, right: u8) -> u8 {
    if left == 0 || right == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[left as usize] as usize + LOGARITHMS[right as usize] as usize]
}

pub const fn inverse(value: u8) -> u8 {
    assert!(value != 0, "zero has no inverse");
    POWERS[ORDER - LOGARITHMS[value as usize] as usize]
}

/// Entry `index` is `factor` times `index * step`.
pub const fn multiples<const COUNT: usize>(factor: u8, step: usize) -> [u8; COUNT] {
    let mut multiples = [0; COUNT];
    let mut index = 0;
    while index < COUNT {
        multiples[index] = product(factor, (index * step) as u8);
        index += 1;
    }
    multiples
}
