//! Getting rows back from whichever nodes still have them, and healing the others.
//!
//! Erasures are counted row by row, so damage on many disks does no harm as long as
//! each row keeps k good nodes. Callers hold the chunk's `stored` lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::{Geometry, mask_of, nodes_in};
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::base::text::show;
use crate::code::{BLOCK_BYTES, NodeMask};
use crate::disk::volume::Access;
use crate::disk::{Blocks, Disk, Fetched, Lane, Ticket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// Read as few nodes as will do, and change nothing.
    Look,
    /// Read as few nodes as will do, and heal what turns out bad.
    Heal,
    /// Read all nodes from the media, and heal what turns out bad.
    Thorough,
}

/// Some rows of a chunk, on the nodes that were read or computed.
pub(super) struct Recovered {
    /// By node. What is still `bad` in them could not be recovered.
    pub nodes: Vec<Option<Blocks>>,
    /// The nodes that were read and were current.
    pub read: NodeMask,
    /// By node.
    pub bytes_read: Vec<u64>,
    /// Rows with fewer than k good nodes.
    pub lost: Ranges,
    pub blocks_healed: u64,
}

/// The block `index` out of `found`, which holds the blocks `asked`, unless it is bad.
pub(super) fn good_block<'a>(found: &'a Option<Blocks>, asked: &[u32], index: u32) -> Option<&'a [u8]> {
    let found = found.as_ref().filter(|found| !found.bad.contains(index))?;
    Some(&found.bytes[asked.binary_search(&index).ok()? * BLOCK_BYTES..][..BLOCK_BYTES])
}

impl Recovered {
    pub fn new(geometry: &Geometry) -> Self {
        let nodes = (0..geometry.nodes).map(|_| None).collect();
        Self { nodes, read: 0, bytes_read: vec![0; geometry.nodes], lost: Ranges::default(), blocks_healed: 0 }
    }

    /// Runs of rows with the same good nodes: (first row, rows before it in the buffers, length, nodes).
    fn patterns(&self, geometry: &Geometry, rows: &Ranges) -> Vec<(u32, u32, u32, NodeMask)> {
        let bad_rows: Vec<(usize, Ranges)> = nodes_in(self.read)
            .filter_map(|node| Some((node, self.nodes[node].as_ref()?.bad.coarsened(geometry.row_blocks))))
            .filter(|(_, bad)| !bad.is_empty())
            .collect();
        let mut patterns: Vec<(u32, u32, u32, NodeMask)> = Vec::new();
        for (row, before) in rows.values().zip(0..) {
            let good =
                self.read & !mask_of(bad_rows.iter().filter(|(_, bad)| bad.contains(row)).map(|(node, _)| *node));
            match patterns.last_mut() {
                Some((first, _, length, nodes)) if *first + *length == row && *nodes == good => *length += 1,
                _ => patterns.push((row, before, 1, good)),
            }
        }
        patterns
    }

    /// Fills in the `wanted` nodes and the bad blocks of those read, wherever k nodes are good.
    pub fn decode(&mut self, geometry: &Geometry, rows: &Ranges, wanted: NodeMask) {
        let patterns = self.patterns(geometry, rows);
        for node in nodes_in(wanted & !self.read) {
            let bytes = Buffer::dirty(geometry.node_bytes(rows.count()));
            self.nodes[node] = Some(Blocks { bytes, bad: rows.scaled(geometry.row_blocks) });
        }
        for (first, before, length, good) in patterns {
            let bytes = geometry.node_bytes(before)..geometry.node_bytes(before + length);
            let is_lost = (good.count_ones() as usize) < geometry.data;
            let (mut known, mut unknown) = (Vec::new(), Vec::new());
            for (node, blocks) in self.nodes.iter_mut().enumerate() {
                let Some(blocks) = blocks else { continue };
                if good >> node & 1 == 1 {
                    known.push((node, &blocks.bytes[bytes.clone()]));
                } else if !is_lost {
                    blocks.bad.remove(first * geometry.row_blocks..(first + length) * geometry.row_blocks);
                    unknown.push((node, &mut blocks.bytes[bytes.clone()]));
                } else if self.read >> node & 1 == 0 {
                    // A reused buffer may hold another file's bytes.
                    blocks.bytes[bytes.clone()].fill(0);
                }
            }
            if is_lost {
                self.lost.insert(first..first + length);
            } else if !unknown.is_empty() {
                geometry.code.decode(first.into(), &known[..geometry.data], &mut unknown);
            }
        }
    }
}

impl Store {
    pub(super) fn disk_of(&self, stored: &Stored, node: usize) -> Option<Arc<Disk>> {
        self.disk(stored.places[node].slot)
    }

    pub(super) fn online_nodes(&self, stored: &Stored) -> NodeMask {
        let online = self.online_slots();
        mask_of((0..stored.places.len()).filter(|node| online >> stored.places[*node].slot & 1 == 1))
    }

    /// Reads the given blocks of each node, all disks at once.
    pub(super) fn fetch(
        &self,
        chunk: &Chunk,
        stored: &Stored,
        asked: &[(usize, &Ranges)],
        access: Access,
    ) -> Vec<Fetched> {
        let lane = chunk.read_lane();
        let start = |&(node, blocks): &(usize, &Ranges)| {
            let (shard, stamp, blocks) = (chunk.shard(node), stored.places[node].stamp, blocks.clone());
            Some(self.disk_of(stored, node)?.submit(lane, move |disk| disk.read_blocks(&shard, stamp, &blocks, access)))
        };
        let tickets: Vec<Option<Ticket<Fetched>>> = asked.iter().map(start).collect();
        let results = tickets.into_iter().map(|ticket| ticket.and_then(Ticket::wait));
        let results: Vec<Fetched> =
            results.map(|found| found.unwrap_or(Fetched { blocks: None, bytes_read: 0 })).collect();
        for ((node, _), found) in asked.iter().zip(&results) {
            match found.blocks {
                Some(_) => chunk.stale_hint.fetch_and(!(1 << node), Relaxed),
                None => chunk.stale_hint.fetch_or(1 << node, Relaxed),
            };
        }
        results
    }

    /// Which of `nodes` are on their disks in the current version.
    pub(super) fn current_nodes(&self, chunk: &Chunk, stored: &Stored, nodes: NodeMask) -> NodeMask {
        let nothing = Ranges::default();
        let asked: Vec<(usize, &Ranges)> = nodes_in(nodes).map(|node| (node, &nothing)).collect();
        let found = self.fetch(chunk, stored, &asked, Access::Random);
        mask_of(nodes_in(nodes).zip(found).filter(|(_, found)| found.blocks.is_some()).map(|(node, _)| node))
    }

    /// Gets `rows` of the `wanted` nodes. The nodes in `avoid` are not read.
    pub(super) fn recover(
        &self,
        chunk: &Chunk,
        stored: &Stored,
        rows: &Ranges,
        wanted: NodeMask,
        avoid: NodeMask,
        effort: Effort,
    ) -> Recovered {
        let geometry = &chunk.geometry;
        let blocks = rows.scaled(geometry.row_blocks);
        let stale = chunk.stale_hint.load(Relaxed);
        let mut untried: Vec<usize> = nodes_in(self.online_nodes(stored) & !avoid).collect();
        untried.sort_by_key(|node| (stale >> node & 1, !wanted >> node & 1));
        let mut result = Recovered::new(geometry);
        let (mut short, access) = match effort {
            Effort::Thorough => (geometry.nodes, Access::Direct),
            _ => (geometry.data, Access::Sequential),
        };
        let mut tried: NodeMask = 0;
        while short > 0 && !untried.is_empty() {
            let asked: Vec<(usize, &Ranges)> =
                untried.drain(..short.min(untried.len())).map(|node| (node, &blocks)).collect();
            for (&(node, _), found) in asked.iter().zip(self.fetch(chunk, stored, &asked, access)) {
                tried |= 1 << node;
                result.read |= NodeMask::from(found.blocks.is_some()) << node;
                (result.nodes[node], result.bytes_read[node]) = (found.blocks, found.bytes_read);
            }
            let fewest = result.patterns(geometry, rows).iter().map(|pattern| pattern.3.count_ones()).min();
            short = fewest.map_or(0, |good| geometry.data.saturating_sub(good as usize));
        }
        let damage: Vec<(usize, Ranges)> =
            nodes_in(result.read).filter_map(|node| Some((node, result.nodes[node].as_ref()?.bad.clone()))).collect();
        result.decode(geometry, rows, wanted);
        if effort != Effort::Look {
            for (node, bad) in damage.iter().filter(|(_, bad)| !bad.is_empty()) {
                result.blocks_healed += self.heal(chunk, stored, *node, &blocks, &result.nodes[*node], bad);
            }
            if result.read.count_ones() as usize >= geometry.data {
                self.report_missed(stored, tried & !result.read);
            }
        }
        result
    }

    pub(super) fn report_missed(&self, stored: &Stored, nodes: NodeMask) {
        for node in nodes_in(nodes) {
            // A deleted directory is a failed disk, not a disk with shards missing.
            if let Some(disk) = self.disk_of(stored, node).filter(|disk| disk.behind_since() != Some(0)) {
                let stamp = stored.places[node].stamp;
                let _ = disk.submit(Lane::Read, move |disk| disk.probe().map(|()| disk.note_missed(stamp))).wait();
            }
        }
    }

    /// Counts the `bad` blocks of a node against its disk, and writes back those that
    /// `contents`, which holds the blocks `all`, has recovered. Returns how many.
    pub(super) fn heal(
        &self,
        chunk: &Chunk,
        stored: &Stored,
        node: usize,
        all: &Ranges,
        contents: &Option<Blocks>,
        bad: &Ranges,
    ) -> u64 {
        let Some(disk) = self.disk_of(stored, node) else { return 0 };
        disk.errors.checksum.fetch_add(bad.count().into(), Relaxed);
        let all: Vec<u32> = all.values().collect();
        let (indexes, blocks): (Vec<u32>, Vec<&[u8]>) =
            bad.values().filter_map(|index| Some((index, good_block(contents, &all, index)?))).unzip();
        log::warn!(
            "{} bad blocks in chunk {:x} on {}, {} recovered",
            bad.count(),
            chunk.id,
            show(disk.path()),
            blocks.len()
        );
        if blocks.is_empty() || self.check_writable().is_err() {
            return 0;
        }
        let (shard, bytes, under_way) = (chunk.shard(node), blocks.concat(), chunk.write_under_way());
        let healed = indexes.len() as u64;
        let ticket = disk.submit(Lane::Write, move |disk| {
            let _under_way = under_way;
            disk.write_blocks(&shard, &indexes.into_iter().collect(), &bytes, &Ranges::default())
        });
        self.write_behind([ticket], blocks.len() * BLOCK_BYTES);
        healed
    }
}
