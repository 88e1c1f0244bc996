//! The promises of `Code` and `RepairPlan`, checked on every family.

use super::*;

/// Far into a shard and on no boundary, so that every digit of an index matters.
const FAR_ROW: u64 = 0x1_2345_6ffd;

fn codes(keep: impl Fn(&Spec) -> bool) -> impl Iterator<Item = Arc<dyn Code>> {
    all_specs().into_iter().filter(move |spec| keep(spec)).map(|spec| build(spec).unwrap())
}

/// A few blocks' worth, or one row if that is more.
fn few_rows(code: &dyn Code) -> usize {
    6usize.div_ceil(code.row_blocks())
}

fn random_subset(random: &mut Rng, of: NodeMask, count: usize) -> NodeMask {
    let chosen = random.choose_multiple(nodes::members(of), count);
    chosen.into_iter().map(|node| 1 << node).sum()
}

#[test]
fn small_codes_decode_every_erasure_pattern() {
    for code in codes(|spec| spec.nodes() <= 8) {
        let spec = code.spec();
        let encoded = Encoded::random(&code, FAR_ROW, 2usize.div_ceil(code.row_blocks()));
        let patterns = (0..1 << spec.nodes()).filter(|mask: &u32| mask.count_ones() == u32::from(spec.parity));
        for unknown in patterns {
            encoded.assert_decodes(unknown, unknown);
        }
    }
}

#[test]
fn every_code_decodes_any_number_of_wanted_nodes() {
    let random = &mut Rng::with_seed(1);
    for code in codes(|_| true) {
        let spec = code.spec();
        let encoded = Encoded::random(&code, FAR_ROW, few_rows(&*code));
        for count in 0..=spec.parity_nodes() {
            let unknown = random_subset(random, nodes::first(spec.nodes()), spec.parity_nodes());
            encoded.assert_decodes(unknown, random_subset(random, unknown, count));
        }
    }
}

#[test]
fn rows_encode_on_their_own_at_any_alignment() {
    for code in codes(|spec| spec.data % 3 == 1) {
        let (data, row_bytes) = (code.spec().data_nodes(), code.row_blocks() * BLOCK_BYTES);
        let rows = few_rows(&*code) + 1;
        let whole = Encoded::random(&code, FAR_ROW, rows);
        for row in 0..rows {
            let part = |shard: &Vec<u8>| [&[0], &shard[row * row_bytes..][..row_bytes]].concat();
            let expected: Vec<_> = whole.shards.iter().map(part).collect();
            let mut parity = vec![vec![0; 1 + row_bytes]; expected.len() - data];
            let sources: Vec<_> = expected[..data].iter().map(|shard| &shard[1..]).collect();
            let mut outputs: Vec<_> = parity.iter_mut().map(|shard| &mut shard[1..]).collect();
            code.encode(FAR_ROW + row as u64, &sources, &mut outputs);
            assert!(parity == expected[data..], "{:?}", code.spec());
        }
    }
}

#[test]
fn updating_equals_encoding_again() {
    let random = &mut Rng::with_seed(2);
    for code in codes(|_| true) {
        let (data, last_block) = (code.spec().data_nodes(), code.row_blocks() - 1);
        let row = random.u64(..FAR_ROW);
        let mut shards = Encoded::random(&code, row, 1).shards;
        let bytes = |block| block * BLOCK_BYTES..(block + 1) * BLOCK_BYTES;
        for node in 0..data {
            for block in [0, random.usize(..=last_block), last_block] {
                let delta = random_bytes(random, BLOCK_BYTES);
                crate::gf::xor_into(&mut shards[node][bytes(block)], &delta);
                let reach = code.reach(node, block);
                assert!(reach.is_sorted_by(|left, right| left < right));
                let copy = |&(node, block): &(usize, usize)| shards[node][bytes(block)].to_vec();
                let mut blocks: Vec<_> = reach.iter().map(copy).collect();
                code.update(row, node, block, &delta, &mut slices_mut(&mut blocks));
                for ((node, block), updated) in reach.into_iter().zip(blocks) {
                    shards[node][bytes(block)].copy_from_slice(&updated);
                }
            }
        }
        let again = Encoded::new(&code, row, shards[..data].to_vec());
        assert!(again.shards == shards, "{:?}", code.spec());
    }
}

/// Repairs a window of about `bytes` at an arbitrary place.
fn assert_plan_works(code: &Arc<dyn Code>, plan: &dyn RepairPlan, lost: usize, bytes: usize) {
    let span_bytes = plan.span_bytes();
    assert!(code.row_blocks() == 1 || span_bytes.is_multiple_of(code.row_blocks() * BLOCK_BYTES));
    assert!(plan.helpers().is_sorted() && !plan.helpers().contains(&lost));
    assert!(sent_shards(plan) < code.spec().data.into());
    let (offset, bytes) = (1_000_003 * span_bytes, bytes.next_multiple_of(span_bytes));
    Encoded::covering(code, offset, bytes).assert_repairs(plan, lost, offset, bytes);
}

#[test]
fn every_plan_with_a_modest_span_rebuilds_its_node() {
    for code in codes(|_| true) {
        for lost in 0..code.spec().nodes() {
            if let Some(plan) = full_plan(&*code, lost).filter(|plan| plan.span_bytes() <= 128 << 10) {
                assert_plan_works(&code, &*plan, lost, 21_000);
            }
        }
    }
}

#[test]
fn the_longest_spans_are_rebuilt_too() {
    for (family, data, parity, shape, lost) in [
        (Family::Diagonal, 14, 2, (2, 1), 15),
        (Family::Diagonal, 7, 3, (3, 1), 9),
        (Family::Diagonal, 4, 4, (4, 1), 7),
        (Family::Diagonal, 12, 4, (2, 2), 15),
        (Family::Transfer, 14, 2, (2, 1), 13),
        (Family::Transfer, 13, 3, (3, 1), 12),
        (Family::Transfer, 12, 4, (4, 1), 5),
    ] {
        let code = code(family, data, parity, shape);
        assert_plan_works(&code, &*full_plan(&*code, lost).unwrap(), lost, 1);
    }
}

#[test]
fn spare_checks_stand_in_for_absent_helpers() {
    let has_spare = |spec: &Spec| spec.group_elements() < spec.parity_nodes();
    for code in codes(|spec| has_spare(spec) && spec.data >= 4 && spec.nodes() <= 8) {
        let spec = code.spec();
        for lost in 0..spec.nodes() {
            for available in (0..1 << spec.nodes()).filter(|mask| mask >> lost & 1 == 0) {
                let plan = code.repair_plan(lost, available);
                let enough = available.count_ones() as usize >= nodes::helpers_needed(spec);
                assert_eq!(plan.is_some(), enough, "{spec:?}: {lost} from {available:#b}");
                if let Some(plan) = plan {
                    assert!(plan.helpers().iter().all(|helper| available >> helper & 1 == 1));
                    assert_plan_works(&code, &*plan, lost, 5000);
                }
            }
        }
    }
}

#[test]
fn what_is_sent_does_not_depend_on_how_windows_are_cut() {
    for code in codes(|spec| (spec.data, spec.parity) == (4, 4)) {
        let plan = full_plan(&*code, 1).unwrap();
        let span_bytes = plan.span_bytes();
        let encoded = Encoded::covering(&code, 0, 3 * span_bytes);
        for &helper in plan.helpers() {
            let part = |span| encoded.sent(&*plan, helper, span * span_bytes, span_bytes);
            assert!([0, 1, 2].map(part).concat() == encoded.sent(&*plan, helper, 0, 3 * span_bytes));
        }
    }
}

#[test]
fn senseless_or_useless_repairs_have_no_plan() {
    for code in codes(|spec| spec.nodes() <= 6) {
        let spec = code.spec();
        let all = nodes::first(spec.nodes());
        for (lost, available) in [(spec.nodes(), all), (usize::MAX, all), (0, 0), (0, NodeMask::MAX)] {
            assert!(code.repair_plan(lost, available).is_none());
        }
        let only_k = nodes::first(spec.data_nodes()) << 1;
        assert!(code.repair_plan(0, only_k).is_none());
        if spec.data == 1 || spec.parity == 1 {
            assert!((0..spec.nodes()).all(|lost| full_plan(&*code, lost).is_none()));
        }
    }
}

#[test]
fn codes_and_plans_are_made_once() {
    for code in codes(|spec| (spec.data, spec.parity) == (4, 2)) {
        assert!(Arc::ptr_eq(&code, &build(code.spec()).unwrap()));
        assert!(Arc::ptr_eq(&full_plan(&*code, 0).unwrap(), &full_plan(&*code, 0).unwrap()));
    }
}
