//! The linear checks that define the code.
//!
//! Parity `p` is the sum over the data nodes of A^p times the node. With
//! t = ceil(k / r), data node u t + i has *position* i and *value* u. It looks at
//! digits `i..i + m` of a block's index, counted from the most significant, which
//! give the block a value below r too. The r blocks that differ only there form a
//! *group*. A multiplies each block of another value than u by that value's
//! eigenvalue, and the sum of the group by eigenvalue u. So only the block of
//! value u takes anything from the rest of its group.

use super::eigenvalues::{self, Eigenvalues};
use crate::code::Spec;
use crate::gf;

/// One block of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Symbol {
    pub node: usize,
    pub block: usize,
}

/// Symbols with nonzero factors. The products add up to zero.
pub type Check = Vec<(Symbol, u8)>;

/// A data node's matrix A.
#[derive(Clone, Copy)]
pub struct Encoding {
    /// r
    pub values: usize,
    /// u
    pub value: usize,
    /// The distance between the blocks of a group.
    pub stride: usize,
    pub eigenvalues: Eigenvalues,
}

impl Encoding {
    fn value_of(&self, block: usize) -> usize {
        block / self.stride % self.values
    }

    /// The block of `block`'s group that has `value`.
    fn sibling(&self, block: usize, value: usize) -> usize {
        block - self.value_of(block) * self.stride + value * self.stride
    }

    /// A value's eigenvalue in A^power.
    fn raised(&self, value: usize, power: usize) -> u8 {
        (0..power).fold(1, |raised, _| gf::product(raised, self.eigenvalues[value]))
    }

    /// The nonzero entries in one row of A^power, as (column, entry).
    pub fn row(&self, power: usize, block: usize) -> impl Iterator<Item = (usize, u8)> {
        let raised = move |value| self.raised(value, power);
        let own = self.value_of(block);
        let entry = move |value| match (value == own, own == self.value) {
            (true, _) => raised(own),
            (false, true) => raised(own) ^ raised(value),
            (false, false) => 0,
        };
        let entries = (0..self.values).map(move |value| (self.sibling(block, value), entry(value)));
        entries.filter(|&(_, entry)| entry != 0)
    }
}

pub struct Checks {
    data: Vec<Encoding>,
    parity: usize,
    elements: usize,
}

impl Checks {
    pub fn new(spec: Spec) -> Self {
        let (data, parity) = (spec.data_nodes(), spec.parity_nodes());
        let positions = data.div_ceil(parity);
        let encoding = |node| {
            let (value, position) = (node / positions, node % positions);
            Encoding {
                values: parity,
                value,
                stride: usize::from(spec.base).pow((positions - 1 - position) as u32),
                eigenvalues: eigenvalues::table(spec.shape())[position * parity + value],
            }
        };
        Self { data: (0..data).map(encoding).collect(), parity, elements: spec.elements() }
    }

    pub fn elements(&self) -> usize {
        self.elements
    }

    /// All the blocks of some nodes, in order.
    pub fn symbols(&self, nodes: impl IntoIterator<Item = usize>) -> Vec<Symbol> {
        let blocks = |node| (0..self.elements).map(move |block| Symbol { node, block });
        nodes.into_iter().flat_map(blocks).collect()
    }

    /// The checks that define the given blocks of every parity.
    pub fn on_blocks(&self, blocks: impl Iterator<Item = usize>) -> Vec<Check> {
        let checks = |block| (0..self.parity).map(move |power| self.check(power, block));
        blocks.flat_map(checks).collect()
    }

    fn check(&self, power: usize, block: usize) -> Check {
        let mut check = Check::new();
        for (node, encoding) in self.data.iter().enumerate() {
            let row = encoding.row(power, block);
            check.extend(row.map(|(block, factor)| (Symbol { node, block }, factor)));
        }
        let node = self.data.len() + power;
        check.push((Symbol { node, block }, 1));
        check
    }

    /// The blocks whose checks determine a data node: those that have its value.
    pub fn repairing_blocks(&self, node: usize) -> impl Iterator<Item = usize> {
        let encoding = self.data[node];
        (0..self.elements).filter(move |&block| encoding.value_of(block) == encoding.value)
    }

    /// The parity blocks that a data block goes into, in order, with its factor in each.
    pub fn uses(&self, symbol: Symbol) -> Vec<(Symbol, u8)> {
        assert!(symbol.block < self.elements);
        let encoding = &self.data[symbol.node];
        let own = encoding.value_of(symbol.block);
        let other = encoding.sibling(symbol.block, encoding.value);
        let mut uses = Vec::with_capacity(2 * self.parity);
        for power in 0..self.parity {
            let node = self.data.len() + power;
            let factor = encoding.raised(own, power);
            let mut pair = [(symbol.block, factor), (other, factor ^ encoding.raised(encoding.value, power))];
            pair.sort_unstable();
            let nonzero = pair.into_iter().filter(|&(_, factor)| factor != 0);
            uses.extend(nonzero.map(|(block, factor)| (Symbol { node, block }, factor)));
        }
        uses
    }

    #[cfg(test)]
    pub fn encodings(&self) -> &[Encoding] {
        &self.data
    }
}
