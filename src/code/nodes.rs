//! Sets of nodes, and the checks on arguments that all three codes share.

use std::sync::Arc;

use super::{NodeMask, RepairPlan, Spec};

/// The nodes of a set, in ascending order.
pub fn members(mask: NodeMask) -> impl Iterator<Item = usize> + Clone {
    (0..NodeMask::BITS as usize).filter(move |node| mask >> node & 1 == 1)
}

/// Nodes `0..count`.
pub fn first(count: usize) -> NodeMask {
    (1 << count) - 1
}

/// What a decoder is for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Erasure {
    /// Exactly k nodes.
    pub known: NodeMask,
    /// The other r.
    pub unknown: NodeMask,
    /// Some of the unknown ones.
    pub wanted: NodeMask,
}

impl Erasure {
    /// Encoding, as the decoding of all parity from all data.
    pub fn of_parity(spec: Spec) -> Self {
        let known = first(spec.data_nodes());
        let unknown = first(spec.nodes()) & !known;
        Self { known, unknown, wanted: unknown }
    }

    /// Checks the arguments of `Code::decode` and parts the nodes from their buffers.
    pub fn split<'a>(
        spec: Spec,
        known: &[(usize, &'a [u8])],
        wanted: &'a mut [(usize, &mut [u8])],
    ) -> (Self, Vec<&'a [u8]>, Vec<&'a mut [u8]>) {
        assert_eq!(known.len(), spec.data_nodes(), "decoding takes k nodes");
        let known_mask = ascending_mask(spec, known);
        let erasure = Self {
            known: known_mask,
            unknown: first(spec.nodes()) & !known_mask,
            wanted: ascending_mask(spec, wanted),
        };
        assert_eq!(erasure.known & erasure.wanted, 0, "a wanted node is known");
        let sources = known.iter().map(|&(_, bytes)| bytes).collect();
        let outputs = wanted.iter_mut().map(|(_, bytes)| &mut **bytes).collect();
        (erasure, sources, outputs)
    }

    /// Where each wanted node stands among the unknown ones.
    pub fn wanted_ranks(&self) -> Vec<usize> {
        let rank = |node| (self.unknown & first(node)).count_ones() as usize;
        members(self.wanted).map(rank).collect()
    }
}

fn ascending_mask<T>(spec: Spec, list: &[(usize, T)]) -> NodeMask {
    list.iter().fold(0, |mask, &(node, _)| {
        assert!(node < spec.nodes() && mask >> node == 0, "node {node} is out of place");
        mask | 1 << node
    })
}

/// The length that all the buffers have, which must be a whole number of units.
pub fn common_bytes(sources: &[&[u8]], outputs: &[&mut [u8]], unit_bytes: usize) -> usize {
    let bytes = sources[0].len();
    assert!(bytes.is_multiple_of(unit_bytes), "a buffer ends within a row");
    assert!(sources.iter().all(|source| source.len() == bytes));
    assert!(outputs.iter().all(|output| output.len() == bytes));
    bytes
}

/// How many helpers a repair takes. Its scheme uses s^m of the r checks, and each
/// spare check stands in for one of the n - 1 other nodes.
pub fn helpers_needed(spec: Spec) -> usize {
    spec.data_nodes() + spec.group_elements() - 1
}

/// The nodes that could help to repair `lost`, if the request makes sense and there are enough.
pub fn possible_helpers(spec: Spec, lost: usize, available: NodeMask) -> Option<NodeMask> {
    if lost >= spec.nodes() || available > first(spec.nodes()) {
        return None;
    }
    let others = available & !(1 << lost);
    (others.count_ones() as usize >= helpers_needed(spec)).then_some(others)
}

/// The plan, if its helpers send less than the k shards of decoding.
pub fn if_cheaper(spec: Spec, plan: Arc<dyn RepairPlan>) -> Option<Arc<dyn RepairPlan>> {
    let span_bytes = plan.span_bytes();
    let sent = |&helper: &usize| plan.sent_bytes(helper, span_bytes);
    let sent_bytes: usize = plan.helpers().iter().map(sent).sum();
    (sent_bytes < spec.data_nodes() * span_bytes).then_some(plan)
}

/// The number of spans in a window, which must start and end between spans.
pub fn spans(offset: u64, window_bytes: usize, span_bytes: usize) -> usize {
    assert!(
        offset.is_multiple_of(span_bytes as u64) && window_bytes.is_multiple_of(span_bytes),
        "the window cuts a span"
    );
    window_bytes / span_bytes
}

/// The same, and checks that every helper sent the right amount for the window.
pub fn spans_received(plan: &impl RepairPlan, offset: u64, sent: &[&[u8]], window_bytes: usize) -> usize {
    let expected = plan.helpers().iter().map(|&helper| plan.sent_bytes(helper, window_bytes));
    assert!(expected.eq(sent.iter().map(|sent| sent.len())), "a helper sent the wrong amount");
    spans(offset, window_bytes, plan.span_bytes())
}

/// Where a node stands among the helpers.
pub fn helper_rank(helpers: &[usize], helper: usize) -> usize {
    helpers.binary_search(&helper).expect("the node is a helper")
}
