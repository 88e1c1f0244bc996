//! Reading a chunk's bytes: from memory where they have changed, else from the data
//! nodes, else by decoding.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::chunk::{Changes, Chunk, Stored};
use super::layout::{mask_of, nodes_in};
use super::recover::{Effort, good_block};
use crate::base::error::{Errno, Error, Result};
use crate::base::ranges::Ranges;
use crate::code::BLOCK_BYTES;
use crate::disk::volume::Access;

/// The caller's buffer, addressed by the chunk's block numbers.
struct Target<'a> {
    offset: u64,
    bytes: &'a mut [u8],
}

impl Target<'_> {
    fn blocks(&self) -> Range<u32> {
        let end = self.offset + self.bytes.len() as u64;
        (self.offset / BLOCK_BYTES as u64) as u32..end.div_ceil(BLOCK_BYTES as u64) as u32
    }

    fn put(&mut self, block: u32, contents: &[u8]) {
        let start = u64::from(block) * BLOCK_BYTES as u64;
        let (skip, at) = (self.offset.saturating_sub(start) as usize, start.saturating_sub(self.offset) as usize);
        let length = (BLOCK_BYTES - skip).min(self.bytes.len() - at);
        self.bytes[at..at + length].copy_from_slice(&contents[skip..skip + length]);
    }

    fn put_zeros(&mut self, blocks: &Ranges) {
        blocks.values().for_each(|block| self.put(block, &[0; BLOCK_BYTES]));
    }

    /// Takes from one layer of changes what it has of the blocks `wanted`, and returns the rest.
    fn take_from(&mut self, changes: &Changes, wanted: Ranges, row_data_blocks: u32) -> Ranges {
        let changed = wanted.runs().flat_map(|run| changes.blocks.range(run));
        let taken: Ranges = changed.map(|(block, contents)| (self.put(*block, contents), *block).1).collect();
        let rest = wanted.minus(&taken);
        let rows = self.blocks().start / row_data_blocks..self.blocks().end.div_ceil(row_data_blocks);
        let below = rest.minus(&changes.voided.within(rows).scaled(row_data_blocks));
        self.put_zeros(&rest.minus(&below));
        below
    }
}

impl Store {
    /// Fills `bytes` from `offset` of the chunk. `ESTALE` means that the chunk was
    /// deleted meanwhile, and that the caller should look again for what replaced it.
    pub fn read(&self, chunk: &Chunk, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let stored = chunk.stored.read();
        if stored.gone {
            return Err(Errno::STALE.into());
        }
        let row_data_blocks = chunk.geometry.row_data_blocks();
        let rows = chunk.geometry.rows_touched(&(offset..offset + bytes.len() as u64));
        let mut target = Target { offset, bytes };
        let mut wanted = Ranges::from(target.blocks());
        {
            let pending = chunk.pending.lock();
            wanted = target.take_from(&pending.open, wanted, row_data_blocks);
            if let Some(closing) = &pending.closing {
                wanted = target.take_from(closing, wanted, row_data_blocks);
            }
        }
        let holes = wanted.minus(&stored.rows.within(rows).scaled(row_data_blocks));
        target.put_zeros(&holes);
        let wanted = wanted.minus(&holes);
        if wanted.is_empty() {
            return Ok(());
        }
        let failed = self.read_plainly(chunk, &stored, wanted, &mut target);
        self.read_by_decoding(chunk, &stored, &failed, &mut target)
    }

    /// Reads blocks from the nodes that hold them, and returns those that must be decoded.
    fn read_plainly(&self, chunk: &Chunk, stored: &Stored, wanted: Ranges, target: &mut Target) -> Ranges {
        let geometry = &chunk.geometry;
        let mut indexes: Vec<Vec<u32>> = vec![Vec::new(); geometry.data];
        for (node, index) in wanted.values().map(|block| geometry.locate(block)) {
            indexes[node].push(index);
        }
        let nodes = mask_of((0..geometry.data).filter(|node| !indexes[*node].is_empty()));
        if nodes & (!self.online_nodes(stored) | chunk.stale_hint.load(Relaxed)) != 0 {
            // Decoding reads the other nodes anyway.
            return wanted;
        }
        let sets: Vec<Ranges> = indexes.iter().map(|indexes| indexes.iter().copied().collect()).collect();
        let asked: Vec<(usize, &Ranges)> = nodes_in(nodes).map(|node| (node, &sets[node])).collect();
        let mut failed = Ranges::default();
        for (node, found) in nodes_in(nodes).zip(self.fetch(chunk, stored, &asked, Access::Sequential)) {
            for &index in &indexes[node] {
                match good_block(&found.blocks, &indexes[node], index) {
                    Some(contents) => target.put(geometry.block_at(node, index), contents),
                    None => failed.insert_one(geometry.block_at(node, index)),
                }
            }
        }
        failed
    }

    fn read_by_decoding(&self, chunk: &Chunk, stored: &Stored, wanted: &Ranges, target: &mut Target) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let geometry = &chunk.geometry;
        let rows = wanted.coarsened(geometry.row_data_blocks());
        let nodes = mask_of(wanted.values().map(|block| geometry.locate(block).0));
        let recovered = self.recover(chunk, stored, &rows, nodes, 0, Effort::Heal);
        let indexes: Vec<u32> = rows.scaled(geometry.row_blocks).values().collect();
        for block in wanted.values() {
            let (node, index) = geometry.locate(block);
            let Some(contents) = good_block(&recovered.nodes[node], &indexes, index) else {
                let message = format!("chunk {:x} has a row with too few good blocks", chunk.id);
                return Err(Error::unavailable(message));
            };
            target.put(block, contents);
        }
        Ok(())
    }
}
