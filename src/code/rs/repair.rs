//! Trace repair of any one node, by Guruswami and Wootters with the paper's polynomials.
//!
//! Let the lost node's point be β^(s^i). For each a whose digits `i..i + m` are
//! zero and each z < s^m, the polynomial β^a x^z gives a check on single planes:
//! plane a + z e of a node with exponent e, over all nodes, adds up to zero. For
//! the lost node those planes are exactly `0..l`. For a helper many coincide and
//! some depend on others, so it sends only a basis of them.
//!
//! If s^m < r, each polynomial is also multiplied by x + point for r - s^m nodes,
//! which so drop out of the checks and rest. Every other node's symbol is then
//! scaled by that product, and the rebuilder divides it out at the end.

use super::exponent;
use super::field::{Divisor, Field};
use crate::code::cache::Footprint;
use crate::code::{BLOCK_BYTES, NodeMask, RepairPlan, Spec, nodes};
use crate::gf::{self, Matrix};

/// What is asked of one helper.
struct Queries {
    node: usize,
    /// The planes that it sends, in ascending order.
    basis: Vec<usize>,
    /// For each plane of the lost node, the places in `basis` that go into it.
    shares: Vec<Vec<usize>>,
}

/// Each of the first `count` planes as a sum of the l stored ones.
fn expansions(field: Field, count: usize) -> Vec<Vec<u8>> {
    let mut planes = vec![vec![0; field.degree]; count];
    for plane in 0..count {
        let (earlier, later) = planes.split_at_mut(plane);
        match plane.checked_sub(field.degree) {
            None => later[0][plane] = 1,
            Some(start) => gf::xor_sum(&mut later[0], field.taps.iter().map(|tap| &earlier[start + tap][..])),
        }
    }
    planes
}

impl Queries {
    fn new(spec: Spec, lost: usize, node: usize, expansions: &[Vec<u8>]) -> Self {
        let (degree, lost_exponent) = (spec.elements(), exponent(spec, lost));
        let query = |plane: usize| {
            let power = plane / lost_exponent % spec.group_elements();
            plane - power * lost_exponent + power * exponent(spec, node)
        };
        let mut asked: Vec<usize> = (0..degree).map(query).collect();
        asked.sort_unstable();
        asked.dedup();
        let mut matrix = Matrix::zero(degree, asked.len());
        for (column, &plane) in asked.iter().enumerate() {
            for row in (0..degree).filter(|&row| expansions[plane][row] == 1) {
                matrix[row][column] = 1;
            }
        }
        let pivots = matrix.reduce();
        let share = |plane| {
            let column = asked.partition_point(|&other| other < query(plane));
            (0..pivots.len()).filter(|&row| matrix[row][column] == 1).collect()
        };
        Self {
            node,
            shares: (0..degree).map(share).collect(),
            basis: pivots.iter().map(|&column| asked[column]).collect(),
        }
    }
}

pub struct Plan {
    spec: Spec,
    field: Field,
    helpers: Vec<usize>,
    /// The planes that each helper sends.
    bases: Vec<Vec<usize>>,
    /// For each lost plane, what to add up, counting through all helpers' planes in order.
    sums: Vec<Vec<u16>>,
    /// Each resting node's exponent, and the sum of its point and the lost node's.
    resting: Vec<(usize, Divisor)>,
    /// Every block of a row.
    reads: Vec<usize>,
}

impl Plan {
    pub fn new(spec: Spec, field: Field, lost: usize, possible: NodeMask) -> Self {
        let expansions = expansions(field, 2 * field.degree);
        let queries = |node| Queries::new(spec, lost, node, &expansions);
        let mut chosen: Vec<Queries> = nodes::members(possible).map(queries).collect();
        chosen.sort_by_key(|queries| queries.basis.len());
        chosen.truncate(nodes::helpers_needed(spec));
        chosen.sort_by_key(|queries| queries.node);
        let helpers: Vec<usize> = chosen.iter().map(|queries| queries.node).collect();
        let resting = (0..spec.nodes()).filter(|node| *node != lost && !helpers.contains(node));
        let with_divisor = |resting| (resting, Divisor::new(field, resting, exponent(spec, lost)));
        Self {
            spec,
            field,
            resting: resting.map(|node| with_divisor(exponent(spec, node))).collect(),
            helpers,
            sums: merge_shares(&chosen, field.degree),
            bases: chosen.into_iter().map(|queries| queries.basis).collect(),
            reads: (0..field.row_bytes() / BLOCK_BYTES).collect(),
        }
    }

    fn basis(&self, helper: usize) -> &[usize] {
        &self.bases[nodes::helper_rank(&self.helpers, helper)]
    }

    /// Multiplies a helper's symbol by the sum of its point and each resting node's.
    fn scale(&self, helper: usize, sequence: &mut [u8], product: &mut [u8]) {
        let own = exponent(self.spec, helper);
        for &(resting, _) in &self.resting {
            self.field.extend(sequence, own.max(resting));
            gf::xor_sum(product, [own, resting].map(|exponent| self.field.shifted(sequence, exponent)));
            sequence[..product.len()].copy_from_slice(product);
        }
    }

    fn add_planes(&self, received: &[u8], strip: &mut [u8]) {
        match self.field.plane_bytes {
            8 => add_lanes::<8>(&self.sums, received, strip),
            16 => add_lanes::<16>(&self.sums, received, strip),
            32 => add_lanes::<32>(&self.sums, received, strip),
            _ => add_lanes::<64>(&self.sums, received, strip),
        }
    }
}

fn merge_shares(chosen: &[Queries], degree: usize) -> Vec<Vec<u16>> {
    let mut sums = vec![Vec::new(); degree];
    let mut first = 0;
    for queries in chosen {
        for (sum, share) in sums.iter_mut().zip(&queries.shares) {
            sum.extend(share.iter().map(|place| (first + place) as u16));
        }
        first += queries.basis.len();
    }
    sums
}

/// Adds up scattered planes, `LANE_BYTES` of each at a time. A plane can be as
/// short as one word, which is too little for a call of a kernel.
fn add_lanes<const LANE_BYTES: usize>(sums: &[Vec<u16>], received: &[u8], strip: &mut [u8]) {
    let (sources, _) = received.as_chunks::<LANE_BYTES>();
    let (targets, _) = strip.as_chunks_mut::<LANE_BYTES>();
    let lanes = targets.len() / sums.len();
    for (plane, sum) in targets.chunks_exact_mut(lanes).zip(sums) {
        for (lane, target) in plane.iter_mut().enumerate() {
            let mut total = [0; LANE_BYTES];
            for &source in sum {
                gf::xor_short(&mut total, &sources[usize::from(source) * lanes + lane]);
            }
            *target = total;
        }
    }
}

impl RepairPlan for Plan {
    fn span_bytes(&self) -> usize {
        self.field.row_bytes()
    }

    fn helpers(&self) -> &[usize] {
        &self.helpers
    }

    fn reads(&self, _helper: usize) -> &[usize] {
        &self.reads
    }

    fn sent_bytes(&self, helper: usize, window_bytes: usize) -> usize {
        window_bytes / self.field.degree * self.basis(helper).len()
    }

    fn help(&self, helper: usize, offset: u64, read: &[u8], sent: &mut [u8]) {
        nodes::spans(offset, read.len(), self.span_bytes());
        assert_eq!(sent.len(), self.sent_bytes(helper, read.len()));
        let (field, basis) = (self.field, self.basis(helper));
        let extra = (basis[basis.len() - 1] + 1).saturating_sub(field.degree);
        let runs: Vec<_> = basis.chunk_by(|plane, next| plane + 1 == *next).collect();
        let (mut sequence, mut product) = (vec![0; field.sequence_bytes()], vec![0; field.strip_bytes()]);
        let answers = sent.chunks_exact_mut(field.bytes(basis.len()));
        for (strip, answer) in read.chunks_exact(field.strip_bytes()).zip(answers) {
            sequence[..strip.len()].copy_from_slice(strip);
            self.scale(helper, &mut sequence, &mut product);
            field.extend(&mut sequence, extra);
            let mut start = 0;
            for run in &runs {
                let bytes = field.bytes(run.len());
                answer[start..][..bytes].copy_from_slice(&sequence[field.bytes(run[0])..][..bytes]);
                start += bytes;
            }
        }
    }

    fn rebuild(&self, offset: u64, sent: &[&[u8]], window: &mut [u8]) {
        nodes::spans_received(self, offset, sent, window.len());
        let (mut received, mut scratch) = (Vec::new(), vec![0; self.field.sequence_bytes()]);
        for (index, strip) in window.chunks_exact_mut(self.field.strip_bytes()).enumerate() {
            received.clear();
            for (sent, basis) in sent.iter().zip(&self.bases) {
                let bytes = self.field.bytes(basis.len());
                received.extend_from_slice(&sent[index * bytes..][..bytes]);
            }
            self.add_planes(&received, strip);
            for (_, divisor) in &self.resting {
                divisor.divide(self.field, strip, &mut scratch);
            }
        }
    }
}

impl Footprint for Plan {
    fn footprint_bytes(&self) -> usize {
        let sums = self.sums.iter().map(|sum| size_of::<Vec<u16>>() + sum.capacity() * size_of::<u16>());
        let bases = self.bases.iter().map(|basis| size_of_val(&basis[..]));
        let divisors = self.resting.iter().map(|(_, divisor)| divisor.footprint_bytes());
        sums.chain(bases).chain(divisors).sum()
    }
}
