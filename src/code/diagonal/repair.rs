//! Repair of any one node from sums, by Appendix B of the paper.
//!
//! A *group* is the s^m elements whose indices differ only in the lost node's
//! digits. A helper sorts a group into *classes* on which its own point is the
//! same, and sends the sum of each: one sum, unless it shares digits with the lost
//! node. Adding up a group's checks then gives checks of the usual form on those
//! sums and on the s^m lost elements, which all have different points. If
//! s^m < r, the sums of r - s^m nodes can be unknowns too, and those nodes rest.
//!
//! The lost node's digits start at position i, so a span is s^m *stripes* of s^i
//! elements, and a group has one element in each. A helper sends one stripe per
//! class for each span.

use std::ops::Range;

use super::solver::Solver;
use super::table::Point;
use super::{ELEMENT_BYTES, point};
use crate::code::cache::Footprint;
use crate::code::{NodeMask, RepairPlan, Spec, nodes};
use crate::gf;

/// How much of each symbol is solved for at a time, small enough to stay in the cache.
const BATCH_BYTES: usize = 64 * ELEMENT_BYTES;

pub struct Plan {
    helpers: Vec<usize>,
    /// For each helper and each of its classes, the stripes of a span that it sums.
    classes: Vec<Vec<Vec<usize>>>,
    stripe_bytes: usize,
    span_stripes: usize,
    /// Its elements are the groups, numbered by the digits that remain.
    solver: Solver,
}

/// A node's point on one stripe, as a function of the group's number.
fn point_on_stripe(spec: Spec, lost: usize, node: usize, stripe: usize) -> Point {
    let (base, digits) = spec.shape();
    let whole = point(spec, node);
    let mut point = Point { least: whole.least, digits: Vec::new() };
    for (position, weight) in whole.digits {
        if position < lost {
            point.digits.push((position, weight));
        } else if position < lost + digits {
            point.least += stripe / base.pow((position - lost) as u32) % base * weight;
        } else {
            point.digits.push((position - digits, weight));
        }
    }
    point
}

/// A node's classes, each as its point and its stripes.
fn classes(spec: Spec, lost: usize, node: usize) -> Vec<(Point, Vec<usize>)> {
    let mut classes: Vec<(Point, Vec<usize>)> = Vec::new();
    for stripe in 0..spec.group_elements() {
        let point = point_on_stripe(spec, lost, node, stripe);
        match classes.iter_mut().find(|(other, _)| other.least == point.least) {
            Some((_, stripes)) => stripes.push(stripe),
            None => classes.push((point, vec![stripe])),
        }
    }
    classes
}

impl Plan {
    pub fn new(spec: Spec, lost: usize, possible: NodeMask) -> Self {
        let helpers: Vec<_> = nodes::members(possible).take(nodes::helpers_needed(spec)).collect();
        let resting = (0..spec.nodes()).filter(|node| *node != lost && !helpers.contains(node));
        let points = |node| classes(spec, lost, node).into_iter().map(|(point, _)| point);
        let stripes = |node| classes(spec, lost, node).into_iter().map(|(_, stripes)| stripes);
        let known: Vec<_> = helpers.iter().copied().flat_map(points).collect();
        let unknown: Vec<_> = [lost].into_iter().chain(resting).flat_map(points).collect();
        // Nodes rest only when m = 1, and then each has a single class.
        assert_eq!(unknown.len(), spec.parity_nodes());
        let wanted: Vec<_> = (0..spec.group_elements()).collect();
        let base = usize::from(spec.base);
        Self {
            classes: helpers.iter().map(|&node| stripes(node).collect()).collect(),
            helpers,
            stripe_bytes: base.pow(lost as u32) * ELEMENT_BYTES,
            span_stripes: wanted.len(),
            solver: Solver::new(base, &known, &unknown, &wanted),
        }
    }

    fn classes_of(&self, helper: usize) -> &[Vec<usize>] {
        &self.classes[nodes::helper_rank(&self.helpers, helper)]
    }

    /// Finds a batch of one symbol in a buffer where it has stripe `stripe` of
    /// every `stripes`. Each part is given as its bytes in the batch and in the buffer.
    fn parts(
        &self,
        batch: Range<usize>,
        stripe: usize,
        stripes: usize,
    ) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let size = self.stripe_bytes;
        (batch.start / size..batch.end.div_ceil(size)).map(move |span| {
            let (start, end) = (batch.start.max(span * size), batch.end.min((span + 1) * size));
            let skipped = (span * (stripes - 1) + stripe) * size;
            (start - batch.start..end - batch.start, start + skipped..end + skipped)
        })
    }

    /// A batch of every known symbol. Those that share a buffer are copied to `scratch`.
    fn gather<'a>(&self, batch: &Range<usize>, sent: &[&'a [u8]], scratch: &'a mut [u8]) -> Vec<&'a [u8]> {
        let mut spaces = scratch.chunks_exact_mut(batch.len());
        let mut sources = Vec::with_capacity(sent.len() + spaces.len());
        for (sent, classes) in sent.iter().zip(&self.classes) {
            if classes.len() == 1 {
                sources.push(&sent[batch.clone()]);
                continue;
            }
            for (class, space) in (0..classes.len()).zip(&mut spaces) {
                for (to, from) in self.parts(batch.clone(), class, classes.len()) {
                    space[to].copy_from_slice(&sent[from]);
                }
                sources.push(space);
            }
        }
        sources
    }
}

impl RepairPlan for Plan {
    fn span_bytes(&self) -> usize {
        self.span_stripes * self.stripe_bytes
    }

    fn helpers(&self) -> &[usize] {
        &self.helpers
    }

    fn reads(&self, _helper: usize) -> &[usize] {
        &[0]
    }

    fn sent_bytes(&self, helper: usize, window_bytes: usize) -> usize {
        window_bytes / self.span_stripes * self.classes_of(helper).len()
    }

    fn help(&self, helper: usize, offset: u64, read: &[u8], sent: &mut [u8]) {
        nodes::spans(offset, read.len(), self.span_bytes());
        gf::xor_stripes(sent, read, self.stripe_bytes, self.classes_of(helper));
    }

    fn rebuild(&self, offset: u64, sent: &[&[u8]], window: &mut [u8]) {
        let symbol_bytes = nodes::spans_received(self, offset, sent, window.len()) * self.stripe_bytes;
        let first_group = offset / (self.span_stripes * ELEMENT_BYTES) as u64;
        let shared: usize = self.classes.iter().map(Vec::len).filter(|&count| count > 1).sum();
        let batch_bytes = BATCH_BYTES.min(symbol_bytes);
        let mut scratch = vec![0; (shared + self.span_stripes) * batch_bytes];
        let (gathered, solved) = scratch.split_at_mut(shared * batch_bytes);
        for start in (0..symbol_bytes).step_by(BATCH_BYTES) {
            let batch = start..symbol_bytes.min(start + BATCH_BYTES);
            let sources = self.gather(&batch, sent, gathered);
            let mut outputs: Vec<_> = solved.chunks_exact_mut(batch.len()).take(self.span_stripes).collect();
            self.solver.solve(first_group + (start / ELEMENT_BYTES) as u64, &sources, &mut outputs);
            for (stripe, output) in outputs.iter().enumerate() {
                for (from, to) in self.parts(batch.clone(), stripe, self.span_stripes) {
                    window[to].copy_from_slice(&output[from]);
                }
            }
        }
    }
}

impl Footprint for Plan {
    fn footprint_bytes(&self) -> usize {
        self.solver.footprint_bytes()
    }
}
