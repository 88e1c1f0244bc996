//! The erasure codes, behind one interface and with no I/O.
//!
//! A shard is a sequence of blocks. A *row* is the smallest run of blocks, the
//! same on every node, that encodes on its own. Nodes `0..k` hold data as it is
//! and nodes `k..n` hold parity. Every code is linear, so a row that is zero on
//! all nodes is valid and need not be stored.

mod cache;
mod copies;
mod diagonal;
mod nodes;
mod rs;
mod spec;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

/// The unit of checksums and of I/O.
pub const BLOCK_BYTES: usize = 4096;
/// The most nodes that a code may have.
pub const NODES_MAX: usize = 16;
/// The most parity nodes that a code may have.
pub const PARITY_MAX: usize = 4;

/// A set of nodes: bit `j` stands for node `j`.
pub type NodeMask = u32;

/// Which construction. The order of the variants is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    Diagonal,
    Transfer,
    Rs,
    /// For the catalog only.
    Copies,
}

/// Everything that identifies a code. The order of the fields is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Spec {
    pub family: Family,
    /// k
    pub data: u8,
    /// r
    pub parity: u8,
    /// s, or 1 with a single parity.
    pub base: u8,
    /// m, or 1 with a single parity.
    pub digits: u8,
}

/// Why there is no such code, and what to ask for instead.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SpecError(pub String);

/// The code that `spec` names, which is checked first and so may come from anywhere.
/// Each code is made once per process.
pub fn build(spec: Spec) -> Result<Arc<dyn Code>, SpecError> {
    static BUILT: Mutex<BTreeMap<Spec, Arc<dyn Code>>> = Mutex::new(BTreeMap::new());
    spec.validate()?;
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    let code = built.entry(spec).or_insert_with(|| match spec.family {
        Family::Diagonal => Arc::new(diagonal::Diagonal::new(spec)),
        Family::Transfer => Arc::new(transfer::Transfer::new(spec)),
        Family::Copies => Arc::new(copies::Copies(spec)),
        Family::Rs => Arc::new(rs::ReedSolomon::new(spec)),
    });
    Ok(Arc::clone(code))
}

/// A systematic MDS array code.
pub trait Code: Send + Sync {
    fn spec(&self) -> Spec;

    /// l, the elements per node in one codeword.
    fn elements(&self) -> usize;

    /// Blocks per node in one row.
    fn row_blocks(&self) -> usize;

    /// How many successive rows should lie interleaved on a disk, block 0 of each
    /// first, so that a repair that skips blocks still gets long reads. 1 for none.
    fn band_rows(&self) -> usize;

    /// Computes the r parity nodes from the k data nodes. All slices hold the same
    /// whole number of rows, starting at `first_row`.
    fn encode(&self, first_row: u64, data: &[&[u8]], parity: &mut [&mut [u8]]);

    /// The parity blocks, as (node, block in the row), that depend on one data block.
    fn reach(&self, node: usize, block: usize) -> Vec<(usize, usize)>;

    /// Adds the effect of `delta`, old XOR new of one data block, to the parity
    /// blocks that `reach` names, given in that order.
    fn update(&self, row: u64, node: usize, block: usize, delta: &[u8], parity: &mut [&mut [u8]]);

    /// Computes the `wanted` nodes, data or parity, from exactly k others. Both
    /// lists are in ascending order of node.
    fn decode(&self, first_row: u64, known: &[(usize, &[u8])], wanted: &mut [(usize, &mut [u8])]);

    /// The paper's scheme for rebuilding `lost` from some of the `available` nodes,
    /// or `None` if there is none that sends less than decoding does.
    fn repair_plan(&self, lost: usize, available: NodeMask) -> Option<Arc<dyn RepairPlan>>;
}

/// One way to rebuild one node. It works on *windows*: byte ranges of the shard
/// that start and end on multiples of `span_bytes`. A plan depends only on the
/// arguments that made it, so a helper on another host can make the same one.
pub trait RepairPlan: Send + Sync {
    /// A multiple of the row's size, except in codes whose rows are single blocks.
    fn span_bytes(&self) -> usize;

    /// The nodes that send something, in ascending order.
    fn helpers(&self) -> &[usize];

    /// The blocks of each row that `helper` must read, in ascending order.
    fn reads(&self, helper: usize) -> &[usize];

    /// The size of what `helper` sends for a window of `window_bytes`.
    fn sent_bytes(&self, helper: usize, window_bytes: usize) -> usize;

    /// The helper's side. `read` is the window at `offset` with the blocks that
    /// `reads` does not name left out.
    fn help(&self, helper: usize, offset: u64, read: &[u8], sent: &mut [u8]);

    /// The rebuilder's side. `sent` is in the order of `helpers`.
    fn rebuild(&self, offset: u64, sent: &[&[u8]], window: &mut [u8]);
}
