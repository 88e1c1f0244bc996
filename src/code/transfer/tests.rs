//! The transfer code against the paper's definition, example and costs.

use super::search::last_node_is_mds;
use super::*;
use crate::code::tests::{Encoded, all_specs, code, full_plan, sent_shards};
use crate::code::{Family, build};

fn specs() -> impl Iterator<Item = Spec> {
    all_specs().into_iter().filter(|spec| spec.family == Family::Transfer)
}

#[test]
fn every_geometry_is_mds() {
    // One with the same t and fewer data nodes has only the first of these matrices.
    let is_longest = |spec: &Spec| spec.data.is_multiple_of(spec.parity) || spec.nodes() == crate::code::NODES_MAX;
    for spec in specs().filter(is_longest) {
        let checks = Checks::new(spec);
        for data in 1..=spec.data_nodes() {
            assert!(last_node_is_mds(&checks.encodings()[..data], spec.elements()), "{spec:?}");
        }
    }
}

#[test]
fn the_proof_rejects_bad_eigenvalues() {
    let checks = Checks::new(Spec::new(Family::Transfer, 4, 2, None).unwrap());
    let mut data = checks.encodings().to_vec();
    data[3].eigenvalues[0] = data[0].eigenvalues[1];
    assert!(!last_node_is_mds(&data, 4));
}

/// Byte `a` of every block is codeword `a`, and holds unit vector `a` on `node`.
/// So block `b` of parity `p` then starts with row `b` of A^p.
fn encode_identity(code: &Arc<dyn Code>, node: usize) -> Encoded {
    let elements = code.elements();
    let mut data = vec![vec![0; elements * BLOCK_BYTES]; code.spec().data_nodes()];
    (0..elements).for_each(|block| data[node][block * BLOCK_BYTES + block] = 1);
    Encoded::new(code, 0, data)
}

#[test]
fn the_twelve_eight_eight_code_has_the_papers_eigenspaces() {
    // For positions 0 and 1: bases of P(i, 0) to P(i, 3), and of the sums.
    let spaces: [[[&[usize]; 2]; 5]; 2] = [
        [[&[0], &[1]], [&[2], &[3]], [&[4], &[5]], [&[6], &[7]], [&[0, 2, 4, 6], &[1, 3, 5, 7]]],
        [[&[0], &[4]], [&[1], &[5]], [&[2], &[6]], [&[3], &[7]], [&[0, 1, 2, 3], &[4, 5, 6, 7]]],
    ];
    let code = code(Family::Transfer, 8, 4, (2, 2));
    for (node, value, position) in (0..8).map(|node| (node, node / 2, node % 2)) {
        let encoded = encode_identity(&code, node);
        for (space, eigenvalue) in eigenvalues::table((2, 2))[4 * position + value].into_iter().enumerate() {
            for vector in spaces[position][if space == value { 4 } else { space }] {
                let mut expected: Vec<u8> = (0..8).map(|block| vector.contains(&block).into()).collect();
                for parity in &encoded.shards[8..] {
                    let mut image = vec![0; 8];
                    gf::xor_sum(&mut image, vector.iter().map(|block| &parity[block * BLOCK_BYTES..][..8]));
                    assert_eq!(image, expected, "node {node}, vector {vector:?}");
                    expected.iter_mut().for_each(|entry| *entry = gf::product(*entry, eigenvalue));
                }
            }
        }
    }
}

#[test]
fn the_papers_example_repairs_its_first_node() {
    let code = code(Family::Transfer, 8, 4, (2, 2));
    let plan = full_plan(&*code, 0).unwrap();
    assert!(plan.helpers().iter().copied().eq(1..12));
    for &helper in plan.helpers() {
        // The paper counts from 1, and calls these two 2 and 4.
        let blocks = if helper == 1 || helper == 3 { 0..4 } else { 0..2 };
        assert!(plan.reads(helper).iter().copied().eq(blocks));
    }
    Encoded::random(&code, 0, 3).assert_repairs(&*plan, 0, 0, 3 * plan.span_bytes());
}

#[test]
fn repairs_read_what_the_paper_says() {
    for (data, parity, elements, shards) in
        [(4, 2, 4, 2.5), (6, 2, 8, 3.5), (8, 2, 16, 4.5), (6, 3, 9, 8.0 / 3.0), (4, 4, 4, 1.75), (8, 4, 8, 3.25)]
    {
        let code = build(Spec::new(Family::Transfer, data, parity, None).unwrap()).unwrap();
        assert_eq!(code.elements(), elements);
        for lost in 0..data {
            let plan = full_plan(&*code, lost).unwrap();
            let blocks: usize = plan.helpers().iter().map(|&helper| plan.reads(helper).len()).sum();
            assert_eq!(blocks as f64 / elements as f64, shards);
            assert_eq!(sent_shards(&*plan), shards);
        }
        assert!((data..data + parity).all(|lost| full_plan(&*code, lost).is_none()));
    }
}

#[test]
fn every_repair_is_within_the_papers_bound() {
    for spec in specs().filter(|spec| spec.data > 1) {
        let (code, parity, (base, digits)) = (build(spec).unwrap(), spec.parity_nodes(), spec.shape());
        let nearby: usize = (1..digits).map(|distance| parity - base.pow(distance as u32)).sum();
        let bound = (spec.nodes() - 1 + 2 * nearby) as f64 / parity as f64;
        for lost in 0..spec.data_nodes() {
            assert!(sent_shards(&*full_plan(&*code, lost).unwrap()) <= bound, "{spec:?}");
        }
    }
}

#[test]
fn a_block_reaches_one_or_two_blocks_of_each_parity() {
    for spec in specs() {
        let code = build(spec).unwrap();
        for Symbol { node, block } in Checks::new(spec).symbols(0..spec.data_nodes()) {
            let reach = code.reach(node, block);
            for parity in spec.data_nodes()..spec.nodes() {
                assert!(reach.contains(&(parity, block)));
                assert!(reach.iter().filter(|&&(node, _)| node == parity).count() <= 2);
            }
        }
    }
}
