//! The diagonal code against the paper's equations, examples and costs.

use std::sync::Arc;

use super::*;
use crate::code::tests::{Encoded, all_specs, code, full_plan, sent_shards};
use crate::code::{Family, build};

/// The paper's running example: s = 2, m = 2, n = 10. It counts nodes from 1.
fn example() -> Arc<dyn Code> {
    code(Family::Diagonal, 6, 4, (2, 2))
}

fn element(shard: &[u8], index: usize) -> &[u8] {
    &shard[index * ELEMENT_BYTES..][..ELEMENT_BYTES]
}

/// Asserts all r checks on one element, given which of its points each node uses.
fn assert_checks(encoded: &Encoded, index: usize, choice: impl Fn(usize) -> usize) {
    let spec = encoded.code.spec();
    for byte in [0, index % ELEMENT_BYTES] {
        let mut terms: Vec<u8> = encoded.shards.iter().map(|shard| element(shard, index)[byte]).collect();
        for check in 0..spec.parity {
            let sum = terms.iter().fold(0, |sum, term| sum ^ term);
            assert_eq!(sum, 0, "{spec:?}: check {check} on element {index}");
            for (node, term) in terms.iter_mut().enumerate() {
                *term = gf::product(*term, (1 + node * spec.group_elements() + choice(node)) as u8);
            }
        }
    }
}

#[test]
fn every_geometry_satisfies_the_parity_checks() {
    for spec in all_specs().into_iter().filter(|spec| spec.family == Family::Diagonal) {
        let code = build(spec).unwrap();
        let last_row = (code.elements() / 64) as u64;
        for first_row in [last_row.saturating_sub(3), last_row * 7 / 11, 987_654_321] {
            let encoded = Encoded::random(&code, first_row, 5);
            for index in 0..5 * 64 {
                let paper_index = (first_row as usize * 64 + index) % code.elements();
                let digits_from = |node| paper_index / usize::from(spec.base).pow(node as u32);
                assert_checks(&encoded, index, |node| digits_from(node) % spec.group_elements());
            }
        }
    }
}

#[test]
fn the_papers_example_of_the_checks_holds() {
    let encoded = Encoded::random(&example(), 0, 1);
    assert_eq!(encoded.code.elements(), 1 << 11);
    for (index, choices) in [(0, [0, 0, 0]), (2, [2, 1, 0]), (4, [0, 2, 1]), (6, [2, 3, 1])] {
        assert_checks(&encoded, index, |node| choices.get(node).copied().unwrap_or(0));
    }
}

#[test]
fn helpers_send_the_sums_of_the_papers_example() {
    let encoded = Encoded::random(&example(), 0, 1);
    let plan = full_plan(&*encoded.code, 1).unwrap();
    assert_eq!(plan.span_bytes(), 8 * ELEMENT_BYTES);
    assert_eq!(plan.helpers(), [0, 2, 3, 4, 5, 6, 7, 8, 9]);
    for &helper in plan.helpers() {
        let sums: &[&[usize]] = match helper {
            0 => &[&[0, 4], &[2, 6]],
            2 => &[&[0, 2], &[4, 6]],
            _ => &[&[0, 2, 4, 6]],
        };
        // The span holds two groups, and the example is about the first.
        let sent = encoded.sent(&*plan, helper, 0, plan.span_bytes());
        assert_eq!(sent.len(), 2 * sums.len() * ELEMENT_BYTES);
        for (class, indices) in sums.iter().enumerate() {
            let mut expected = [0; ELEMENT_BYTES];
            for &index in *indices {
                gf::xor_into(&mut expected, element(&encoded.shards[helper], index));
            }
            assert_eq!(element(&sent, 2 * class), expected);
        }
    }
    encoded.assert_repairs(&*plan, 1, 0, plan.span_bytes());
}

#[test]
fn one_changed_element_changes_one_element_of_each_parity() {
    for code in [code(Family::Diagonal, 4, 2, (2, 1)), code(Family::Diagonal, 6, 3, (3, 1)), example()] {
        let data = code.spec().data_nodes();
        let before = Encoded::random(&code, 5, 2);
        for (node, index) in (0..128).map(|index| (index % data, index)) {
            let mut shards = before.shards[..data].to_vec();
            shards[node][index * ELEMENT_BYTES + 9] ^= 0x40;
            let after = Encoded::new(&code, 5, shards);
            for (old, new) in before.shards.iter().zip(&after.shards).skip(data) {
                let changed = (0..128).filter(|&index| element(old, index) != element(new, index));
                assert!(changed.eq([index]));
            }
        }
    }
}

#[test]
fn repairs_send_what_the_paper_says() {
    for (data, parity, shape, inner_shards, end_shards) in [
        (4, 2, (2, 1), 2.5, 2.5),
        (6, 2, (2, 1), 3.5, 3.5),
        (8, 2, (2, 1), 4.5, 4.5),
        (6, 3, (3, 1), 8.0 / 3.0, 8.0 / 3.0),
        (6, 3, (2, 1), 3.5, 3.5),
        (6, 4, (2, 2), 2.75, 2.5),
        (8, 4, (2, 2), 3.25, 3.0),
        (10, 4, (2, 2), 3.75, 3.5),
    ] {
        let code = code(Family::Diagonal, data, parity, shape);
        for lost in 0..data + parity {
            let plan = full_plan(&*code, lost).unwrap();
            let at_end = lost == 0 || lost == data + parity - 1;
            assert_eq!(sent_shards(&*plan), if at_end { end_shards } else { inner_shards });
            assert_eq!(plan.span_bytes(), shape.0.pow((lost + shape.1) as u32) * ELEMENT_BYTES);
        }
    }
}
