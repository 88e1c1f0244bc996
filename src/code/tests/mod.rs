//! What every code must do, and the fixture that each family's own tests share.

mod contract;
mod format;
mod specs;

use std::sync::Arc;

use fastrand::Rng;

use super::spec::SHAPES;
use super::*;

/// Every valid code.
pub fn all_specs() -> Vec<Spec> {
    let mut specs = Vec::new();
    for family in Family::ALL {
        for shape in SHAPES.into_iter().chain([(1, 1)]) {
            for parity in 1..=PARITY_MAX {
                let valid = |data| Spec::new(family, data, parity, Some(shape)).ok();
                specs.extend((1..NODES_MAX).map_while(valid));
            }
        }
    }
    specs
}

pub fn code(family: Family, data: usize, parity: usize, shape: (usize, usize)) -> Arc<dyn Code> {
    build(Spec::new(family, data, parity, Some(shape)).unwrap()).unwrap()
}

pub fn random_bytes(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

pub fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}

pub fn slices_mut(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

/// The plan for `lost` when all other nodes are there.
pub fn full_plan(code: &dyn Code, lost: usize) -> Option<Arc<dyn RepairPlan>> {
    code.repair_plan(lost, nodes::first(code.spec().nodes()) & !(1 << lost))
}

/// What all the helpers send, in shards.
pub fn sent_shards(plan: &dyn RepairPlan) -> f64 {
    let sent = |&helper: &usize| plan.sent_bytes(helper, plan.span_bytes());
    plan.helpers().iter().map(sent).sum::<usize>() as f64 / plan.span_bytes() as f64
}

/// Some encoded rows of all the nodes.
pub struct Encoded {
    pub code: Arc<dyn Code>,
    pub first_row: u64,
    pub shards: Vec<Vec<u8>>,
}

impl Encoded {
    pub fn new(code: &Arc<dyn Code>, first_row: u64, mut shards: Vec<Vec<u8>>) -> Self {
        let mut parity = vec![vec![0xa5; shards[0].len()]; code.spec().parity_nodes()];
        code.encode(first_row, &slices(&shards), &mut slices_mut(&mut parity));
        shards.extend(parity);
        Self { code: Arc::clone(code), first_row, shards }
    }

    pub fn random(code: &Arc<dyn Code>, first_row: u64, rows: usize) -> Self {
        let random = &mut Rng::with_seed(first_row);
        let bytes = rows * code.row_blocks() * BLOCK_BYTES;
        let data = (0..code.spec().data).map(|_| random_bytes(random, bytes));
        Self::new(code, first_row, data.collect())
    }

    /// Random rows that cover a window of a shard.
    pub fn covering(code: &Arc<dyn Code>, offset: usize, bytes: usize) -> Self {
        let row_bytes = code.row_blocks() * BLOCK_BYTES;
        let first_row = offset / row_bytes;
        Self::random(code, first_row as u64, (offset + bytes).div_ceil(row_bytes) - first_row)
    }

    pub fn window(&self, node: usize, offset: usize, bytes: usize) -> &[u8] {
        let start = self.first_row as usize * self.code.row_blocks() * BLOCK_BYTES;
        &self.shards[node][offset - start..][..bytes]
    }

    pub fn assert_decodes(&self, unknown: NodeMask, wanted: NodeMask) {
        let spec = self.code.spec();
        let known = nodes::members(nodes::first(spec.nodes()) & !unknown);
        let known: Vec<_> = known.map(|node| (node, &self.shards[node][..])).collect();
        let mut buffers = vec![vec![0xa5; self.shards[0].len()]; wanted.count_ones() as usize];
        let mut outputs: Vec<_> = nodes::members(wanted).zip(slices_mut(&mut buffers)).collect();
        self.code.decode(self.first_row, &known, &mut outputs);
        for (node, output) in outputs {
            assert!(*output == self.shards[node], "{spec:?}: node {node} of {unknown:#b}");
        }
    }

    /// What `helper` sends when it is shown only the blocks that the plan names.
    pub fn sent(&self, plan: &dyn RepairPlan, helper: usize, offset: usize, bytes: usize) -> Vec<u8> {
        let blocks = self.window(helper, offset, bytes).chunks(BLOCK_BYTES).enumerate();
        let named = |index: usize| plan.reads(helper).contains(&(index % self.code.row_blocks()));
        let read: Vec<_> = blocks.filter(|(index, _)| named(*index)).map(|(_, block)| block).collect();
        let mut sent = vec![0xa5; plan.sent_bytes(helper, bytes)];
        plan.help(helper, offset as u64, &read.concat(), &mut sent);
        sent
    }

    pub fn assert_repairs(&self, plan: &dyn RepairPlan, lost: usize, offset: usize, bytes: usize) {
        let send = |&helper: &usize| self.sent(plan, helper, offset, bytes);
        let sent: Vec<_> = plan.helpers().iter().map(send).collect();
        let mut window = vec![0xa5; bytes];
        plan.rebuild(offset as u64, &slices(&sent), &mut window);
        let spec = self.code.spec();
        assert!(window == self.window(lost, offset, bytes), "{spec:?}: node {lost} at {offset}");
    }
}
