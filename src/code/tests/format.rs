//! Known answers, so that the parity on existing disks keeps its meaning.
//!
//! A failure here is a change of the disk format. The input comes from a generator
//! defined here, so that no dependency can change it.

use super::*;

/// Knuth's 64-bit linear congruential generator, top byte of each state.
fn input(seed: usize, length: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
    let states = std::iter::successors(Some(seed as u64), next);
    states.skip(1).take(length).map(|state| (state >> 56) as u8).collect()
}

/// FNV-1a.
fn digest(bytes: impl IntoIterator<Item = u8>) -> u64 {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, mix)
}

/// Row 12345 of the parities, one after the other.
fn parity(spec: Spec) -> Vec<u8> {
    let code = build(spec).unwrap();
    let data = (0..spec.data_nodes()).map(|node| input(node, code.row_blocks() * BLOCK_BYTES));
    Encoded::new(&code, 12345, data.collect()).shards[spec.data_nodes()..].concat()
}

#[test]
fn four_plus_two_has_its_known_parity() {
    let found = Family::ALL.map(|family| {
        let parity = parity(Spec::new(family, 4, 2, None).unwrap());
        let (first, second) = parity.split_at(parity.len() / 2);
        [first, second].map(|shard| u32::from_be_bytes(*shard.first_chunk().unwrap()))
    });
    let expected = [[0xc71b_fe35, 0x673a_cd34], [0xa021_3301, 0x0ff7_aba4], [0xb1c6_54e9, 0x11e7_67e8]];
    assert_eq!(found, expected, "{found:#x?}");
}

#[test]
fn every_geometry_has_its_known_parity() {
    let found = Family::ALL.map(|family| {
        let specs = all_specs().into_iter().filter(|spec| spec.family == family);
        digest(specs.flat_map(parity))
    });
    let expected = [0x6301_760b_7005_f7d9, 0x750e_99b0_3a9c_5703, 0x9e31_1cf6_326a_7653];
    assert_eq!(found, expected, "{found:#x?}");
}
