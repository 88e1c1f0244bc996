//! Getting rows back from whichever nodes still have them, and healing the others.
//!
//! Erasures are counted row by row, so damage on many disks does no harm as long as
//! each row keeps k good nodes.
//!
//! Without the chain of checksums a block may pass and yet be old, and decoding from it
//! would give bytes that nobody wrote. So there a spare node is read too, and must agree.

use std::ops::Range;

use super::{Geometry, NodeSet, View};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::volume::Access;
use crate::disk::{Blocks, Lane};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Read as few nodes as will do, and change nothing.
    Look,
    /// Read as few nodes as will do, and heal what turns out bad.
    Heal,
    /// Read all nodes from the media, and heal what turns out bad.
    Thorough,
}

/// Some rows of a chunk, on the nodes that were read or computed.
pub struct Decoded {
    /// By node. What is still `bad` in them could not be recovered.
    pub nodes: Vec<Option<Blocks>>,
    /// The nodes that were read and were current.
    pub read: NodeSet,
    /// By node.
    pub bytes_read: Vec<u64>,
    /// Rows with fewer than k good nodes.
    pub lost: Ranges,
    pub blocks_healed: u64,
}

/// Successive rows with the same good nodes.
struct Stretch {
    rows: Range<u32>,
    /// How many rows come before them in the buffers.
    rows_before: u32,
    good: NodeSet,
}

/// The block `index` out of `found`, which holds the blocks `asked`, unless it is bad.
pub(super) fn good_block<'a>(found: &'a Option<Blocks>, asked: &[u32], index: u32) -> Option<&'a [u8]> {
    let found = found.as_ref().filter(|found| !found.bad.contains(index))?;
    let position = asked.binary_search(&index).ok()?;
    Some(&found.bytes[position * BLOCK_BYTES..][..BLOCK_BYTES])
}

impl Decoded {
    pub fn new(geometry: &Geometry) -> Self {
        Self {
            nodes: (0..geometry.nodes).map(|_| None).collect(),
            read: NodeSet::EMPTY,
            bytes_read: vec![0; geometry.nodes],
            lost: Ranges::default(),
            blocks_healed: 0,
        }
    }

    /// Takes what was read of a node; `None` if its shard is not current.
    pub fn add(&mut self, node: usize, blocks: Option<Blocks>) {
        if blocks.is_some() {
            self.read.insert(node);
        }
        self.nodes[node] = blocks;
    }

    /// The bad blocks of each node that was read and has any.
    fn damage(&self) -> Vec<(usize, Ranges)> {
        let bad_of = |node: usize| Some((node, self.nodes[node].as_ref()?.bad.clone()));
        self.read.iter().filter_map(bad_of).filter(|(_, bad)| !bad.is_empty()).collect()
    }

    fn stretches(&self, geometry: &Geometry, rows: &Ranges) -> Vec<Stretch> {
        let damage = self.damage().into_iter();
        let bad_rows: Vec<(usize, Ranges)> =
            damage.map(|(node, bad)| (node, bad.coarsened(geometry.row_blocks))).collect();

        let mut stretches: Vec<Stretch> = Vec::new();
        for (row, rows_before) in rows.values().zip(0..) {
            let bad: NodeSet = bad_rows.iter().filter(|(_, bad)| bad.contains(row)).map(|(node, _)| *node).collect();
            let good = self.read.minus(bad);
            match stretches.last_mut() {
                Some(last) if last.rows.end == row && last.good == good => last.rows.end += 1,
                _ => stretches.push(Stretch { rows: row..row + 1, rows_before, good }),
            }
        }
        stretches
    }

    /// How many more good nodes the worst of `rows` needs to have `enough`.
    fn shortfall(&self, geometry: &Geometry, rows: &Ranges, enough: usize) -> usize {
        let fewest = self.stretches(geometry, rows).iter().map(|stretch| stretch.good.len()).min();
        fewest.map_or(0, |good| enough.saturating_sub(good))
    }

    /// Fills in the `wanted` nodes and the bad blocks of those read, wherever k nodes are good.
    pub fn solve(&mut self, geometry: &Geometry, rows: &Ranges, wanted: NodeSet) {
        let stretches = self.stretches(geometry, rows);
        for node in wanted.minus(self.read).iter() {
            let bytes = Buffer::dirty(geometry.node_bytes(rows.count()));
            self.nodes[node] = Some(Blocks { bytes, bad: rows.scaled(geometry.row_blocks) });
        }

        for stretch in stretches {
            let rows_after = stretch.rows_before + stretch.rows.len() as u32;
            let bytes = geometry.node_bytes(stretch.rows_before)..geometry.node_bytes(rows_after);
            let is_needed = !wanted.union(self.read).minus(stretch.good).is_empty();
            if stretch.good.len() < geometry.data {
                self.give_up_stretch(&stretch, bytes);
            } else if geometry.is_chained
                || !is_needed
                || self.agree(geometry, stretch.good, stretch.rows.start, bytes.clone())
            {
                self.solve_stretch(geometry, &stretch, bytes);
            } else {
                self.solve_rows_that_agree(geometry, &stretch);
            }
        }
    }

    fn solve_rows_that_agree(&mut self, geometry: &Geometry, stretch: &Stretch) {
        for (row, rows_before) in stretch.rows.clone().zip(stretch.rows_before..) {
            let single = Stretch { rows: row..row + 1, rows_before, good: stretch.good };
            let bytes = geometry.node_bytes(rows_before)..geometry.node_bytes(rows_before + 1);
            if self.agree(geometry, stretch.good, row, bytes.clone()) {
                self.solve_stretch(geometry, &single, bytes);
            } else {
                self.give_up_stretch(&single, bytes);
            }
        }
    }

    fn solve_stretch(&mut self, geometry: &Geometry, stretch: &Stretch, bytes: Range<usize>) {
        let indexes = stretch.rows.start * geometry.row_blocks..stretch.rows.end * geometry.row_blocks;
        let mut known = Vec::new();
        let mut unknown = Vec::new();
        for (node, blocks) in self.nodes.iter_mut().enumerate() {
            let Some(blocks) = blocks else { continue };
            if stretch.good.contains(node) {
                known.push((node, &blocks.bytes[bytes.clone()]));
            } else {
                blocks.bad.remove(indexes.clone());
                unknown.push((node, &mut blocks.bytes[bytes.clone()]));
            }
        }
        if !unknown.is_empty() {
            geometry.code.decode(stretch.rows.start.into(), &known[..geometry.data], &mut unknown);
        }
    }

    fn give_up_stretch(&mut self, stretch: &Stretch, bytes: Range<usize>) {
        self.lost.insert(stretch.rows.clone());
        for (node, blocks) in self.nodes.iter_mut().enumerate() {
            if let Some(blocks) = blocks.as_mut().filter(|_| !self.read.contains(node)) {
                // A reused buffer may hold another file's bytes.
                blocks.bytes[bytes.clone()].fill(0);
            }
        }
    }

    /// Whether the `nodes` of some rows, which lie at `bytes` of the buffers, are all of one codeword.
    pub fn agree(&self, geometry: &Geometry, nodes: NodeSet, first_row: u32, bytes: Range<usize>) -> bool {
        let contents_of = |node: usize| Some((node, &self.nodes[node].as_ref()?.bytes[bytes.clone()]));
        let contents: Vec<(usize, &[u8])> = nodes.iter().filter_map(contents_of).collect();
        if contents.len() <= geometry.data {
            return true;
        }

        let (known, spare) = contents.split_at(geometry.data);
        let mut buffers: Vec<Buffer> = spare.iter().map(|_| Buffer::dirty(bytes.len())).collect();
        let mut wanted: Vec<(usize, &mut [u8])> =
            spare.iter().zip(&mut buffers).map(|((node, _), buffer)| (*node, &mut buffer[..])).collect();
        geometry.code.decode(first_row.into(), known, &mut wanted);
        spare.iter().zip(&buffers).all(|((_, found), computed)| **found == **computed)
    }
}

impl View<'_> {
    /// Gets `rows` of the `wanted` nodes. The nodes in `avoid` are not read.
    pub fn decode(&self, rows: &Ranges, wanted: NodeSet, avoid: NodeSet, effort: Effort) -> Decoded {
        let geometry = &self.chunk.geometry;
        let blocks = rows.scaled(geometry.row_blocks);
        let (mut decoded, tried) = self.read_enough(rows, wanted, avoid, effort);
        let damage = decoded.damage();
        let missed = tried.minus(decoded.read);
        for node in geometry.all_nodes().minus(decoded.read).iter() {
            if decoded.shortfall(geometry, rows, geometry.data) > 0 {
                decoded.add(node, self.fetch_elsewhere(node, &blocks));
            }
        }

        decoded.solve(geometry, rows, wanted);
        if effort == Effort::Look {
            return decoded;
        }

        for (node, bad) in &damage {
            decoded.blocks_healed += self.heal(*node, &blocks, &decoded.nodes[*node], bad);
        }
        if decoded.read.len() >= geometry.data {
            self.report_missed(missed);
        }
        decoded
    }

    /// Reads nodes until each row has enough good ones or none are left. Also returns the nodes that it tried.
    fn read_enough(&self, rows: &Ranges, wanted: NodeSet, avoid: NodeSet, effort: Effort) -> (Decoded, NodeSet) {
        let geometry = &self.chunk.geometry;
        let blocks = rows.scaled(geometry.row_blocks);
        let stale = *self.chunk.stale_hint.lock();
        let mut untried: Vec<usize> = self.online_nodes().minus(avoid).iter().collect();
        let shunned = self.shunned_nodes();
        untried.sort_by_key(|node| (stale.contains(*node), shunned.contains(*node), !wanted.contains(*node)));
        let (enough, access) = match effort {
            Effort::Thorough => (geometry.nodes, Access::Direct),
            Effort::Look | Effort::Heal => (geometry.nodes_to_decode(), Access::Random),
        };

        let mut decoded = Decoded::new(geometry);
        let mut tried = NodeSet::EMPTY;
        let mut short = enough;
        while short > 0 && !untried.is_empty() {
            let next = untried.drain(..short.min(untried.len()));
            let asked: Vec<(usize, &Ranges)> = next.map(|node| (node, &blocks)).collect();
            for (&(node, _), found) in asked.iter().zip(self.fetch(&asked, access)) {
                tried.insert(node);
                decoded.bytes_read[node] = found.bytes_read;
                decoded.add(node, found.blocks);
            }
            short = decoded.shortfall(geometry, rows, enough);
        }
        (decoded, tried)
    }

    /// Counts the `bad` blocks of a node against its disk, and writes back those that
    /// `contents`, which holds the blocks `all`, has recovered. Returns how many.
    pub fn heal(&self, node: usize, all: &Ranges, contents: &Option<Blocks>, bad: &Ranges) -> u64 {
        let Some(disk) = self.disk(node) else { return 0 };
        let new_count = disk.errors.note_bad_blocks(self.chunk.id, bad);

        let all: Vec<u32> = all.values().collect();
        let (indexes, blocks): (Vec<u32>, Vec<&[u8]>) =
            bad.values().filter_map(|index| Some((index, good_block(contents, &all, index)?))).unzip();
        if self.chunks.roster.check_writable().is_err() {
            return 0;
        }
        let (chunk, path) = (self.chunk.id, disk.shown_path());
        if new_count > 0 {
            log::warn!("{} bad blocks in chunk {chunk:x} on {path}, {} recovered", bad.count(), blocks.len());
        }
        if blocks.is_empty() {
            return 0;
        }

        let stamp = self.place(node).stamp;
        let shard = self.chunk.shard(node);
        let indexes: Ranges = indexes.into_iter().collect();
        let bytes = blocks.concat();
        let under_way = self.chunk.write_under_way();
        let ticket = disk.submit(Lane::Write, move |disk| {
            let _under_way = under_way;
            disk.heal_blocks(&shard, stamp, &indexes, &bytes)
        });
        self.chunks.write_behind.add(vec![ticket], blocks.len() * BLOCK_BYTES);
        blocks.len() as u64
    }
}
