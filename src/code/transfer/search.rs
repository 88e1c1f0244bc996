//! The proof that eigenvalues are MDS, and the seeded search that found them.
//!
//! Losing some data nodes and all but as many parities leaves a square system, and
//! the code is MDS if every such system is invertible. The search adds one node at
//! a time and draws eigenvalues until all the systems with that node in them pass.
//! A position adds a digit that the earlier nodes ignore, so they stay MDS.
//!
//! To run it: `cargo test --release --lib transfer::search -- --ignored --nocapture`

use fastrand::Rng;

use super::checks::Encoding;
use super::eigenvalues::{self, Eigenvalues};
use crate::code::spec::SHAPES;
use crate::code::{NODES_MAX, NodeMask, nodes};
use crate::gf::{self, Matrix};

const DRAWS_MAX: usize = 30_000;

fn subsets(of: usize, size: usize) -> impl Iterator<Item = NodeMask> {
    (0..=nodes::first(of)).filter(move |mask| mask.count_ones() as usize == size)
}

fn is_solvable(data: &[Encoding], elements: usize, lost: NodeMask, powers: NodeMask) -> bool {
    let size = lost.count_ones() as usize * elements;
    let mut matrix = Matrix::zero(size, size);
    for (down, power) in nodes::members(powers).enumerate() {
        for (across, node) in nodes::members(lost).enumerate() {
            for block in 0..elements {
                for (column, entry) in data[node].row(power, block) {
                    matrix[down * elements + block][across * elements + column] = entry;
                }
            }
        }
    }
    matrix.reduce().len() == size
}

/// Whether every loss can be decoded in which the last of `data` is among the lost.
pub fn last_node_is_mds(data: &[Encoding], elements: usize) -> bool {
    let (last, parity) = (data.len() - 1, data[0].values);
    (1..=parity).all(|size| {
        subsets(last, size - 1)
            .all(|others| subsets(parity, size).all(|powers| is_solvable(data, elements, others | 1 << last, powers)))
    })
}

/// The bytes to draw from. With four parities, three eigenvalues of different
/// nodes must not add up to zero, nor may their inverses. Odd bytes never do.
fn candidates(parity: usize) -> Vec<u8> {
    let is_odd = |&byte: &u8| byte & gf::inverse(byte) & 1 == 1;
    (1..=255).filter(|byte| parity < 4 || is_odd(byte)).collect()
}

fn search((base, digits): (usize, usize), seed: u64) -> Option<Vec<Eigenvalues>> {
    let random = &mut Rng::with_seed(seed);
    let parity = base.pow(digits as u32);
    let mut candidates = candidates(parity);
    let mut data: Vec<Encoding> = Vec::new();
    for position in 0..(NODES_MAX - parity).div_ceil(parity) {
        let elements = parity * base.pow(position as u32);
        data.iter_mut().for_each(|encoding| encoding.stride *= base);
        for value in 0..parity {
            data.push(Encoding { values: parity, value, stride: 1, eigenvalues: Eigenvalues::default() });
            (0..DRAWS_MAX).find(|_| {
                random.shuffle(&mut candidates);
                data[position * parity + value].eigenvalues[..parity].copy_from_slice(&candidates[..parity]);
                last_node_is_mds(&data, elements)
            })?;
        }
    }
    Some(data.iter().map(|encoding| encoding.eigenvalues).collect())
}

#[test]
#[ignore = "depends on the random numbers of one release of fastrand; another test proves the table"]
fn the_search_finds_the_table() {
    for shape in SHAPES {
        let found = (1..).find_map(|seed| search(shape, seed)).unwrap();
        println!("{shape:?}: {found:?}");
        assert_eq!(found, eigenvalues::table(shape));
    }
}
