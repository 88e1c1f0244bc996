//! The blocks that wait in memory for their place in a pack, and which files' turn has come.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;

use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::fs::Ino;

const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Default)]
struct File {
    /// By their offset in the file.
    blocks: BTreeMap<u64, Block>,
    /// The clock at its last write.
    last_write: u64,
    /// How much has been put, the same blocks again included.
    written_bytes: u64,
    /// How much of that were the zeros of a reservation, which a program is about to overwrite.
    reserved_bytes: u64,
}

impl File {
    fn bytes(&self) -> u64 {
        self.blocks.len() as u64 * BLOCK
    }
}

#[derive(Default)]
pub struct Gathered {
    files: BTreeMap<Ino, File>,
    bytes: u64,
    /// Counts all bytes ever put. A simulation must not depend on the time of day.
    clock: u64,
    clock_at_last_look: u64,
}

impl Gathered {
    /// The block that stands for space that was reserved and not written.
    pub fn zeros() -> Block {
        static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::from([0; BLOCK_BYTES]));
        ZEROS.clone()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn files(&self) -> Vec<Ino> {
        self.files.keys().copied().collect()
    }

    pub fn block(&self, ino: Ino, offset: u64) -> Option<&Block> {
        self.files.get(&ino)?.blocks.get(&offset)
    }

    fn offsets(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = u64> {
        let start = range.start / BLOCK * BLOCK;
        let blocks =
            self.files.get(&ino).into_iter().flat_map(move |file| file.blocks.range(start..range.end.max(start)));
        blocks.map(|(offset, _)| *offset)
    }

    /// The stretches of whole blocks that overlap `range`.
    pub fn runs(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for offset in self.offsets(ino, range) {
            match runs.last_mut() {
                Some(last) if last.end == offset => last.end += BLOCK,
                _ => runs.push(offset..offset + BLOCK),
            }
        }
        runs
    }

    /// The first stretch of blocks that reaches beyond `offset`.
    pub fn next_run(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        let start = self.offsets(ino, offset..u64::MAX).next()?;
        let expected = (start..).step_by(BLOCK_BYTES);
        let count = self.offsets(ino, start..u64::MAX).zip(expected).take_while(|(found, next)| found == next).count();
        Some(start..start + count as u64 * BLOCK)
    }

    pub fn put(&mut self, ino: Ino, offset: u64, block: Block) {
        let file = self.files.entry(ino).or_default();
        self.clock += BLOCK;
        file.last_write = self.clock;
        file.written_bytes += BLOCK;
        if Block::ptr_eq(&block, &Self::zeros()) {
            file.reserved_bytes += BLOCK;
        }
        if file.blocks.insert(offset, block).is_none() {
            self.bytes += BLOCK;
        }
    }

    pub fn forget(&mut self, ino: Ino, range: Range<u64>) {
        let Some(file) = self.files.get_mut(&ino) else { return };
        self.bytes -= file.blocks.extract_if(range, |_, _| true).count() as u64 * BLOCK;
        if file.blocks.is_empty() {
            self.files.remove(&ino);
        }
    }

    /// Removes a file's blocks, in order.
    pub fn take(&mut self, ino: Ino) -> Vec<Block> {
        let Some(file) = self.files.remove(&ino) else { return Vec::new() };
        self.bytes -= file.bytes();
        file.blocks.into_values().collect()
    }

    /// The files that should be placed now, if no more than about `bytes_max` are to wait.
    pub fn take_stock(&mut self, bytes_max: u64) -> Vec<Ino> {
        if self.clock - self.clock_at_last_look < bytes_max / 32 {
            return Vec::new();
        }
        self.clock_at_last_look = self.clock;

        let is_long = |file: &File| file.bytes() >= bytes_max / 8 && file.written_bytes >= 2 * file.reserved_bytes;
        let is_left_alone = |file: &File| self.clock - file.last_write >= bytes_max / 2;
        let (mut ripe, mut others): (Vec<_>, Vec<_>) =
            self.files.iter().partition(|(_, file)| is_long(file) || is_left_alone(file));

        // Beyond the bound, the largest make the longest extents.
        let mut waiting_bytes: u64 = others.iter().map(|(_, file)| file.bytes()).sum();
        others.sort_by_key(|(_, file)| file.bytes());
        while waiting_bytes > bytes_max
            && let Some(largest) = others.pop()
        {
            waiting_bytes -= largest.1.bytes();
            ripe.push(largest);
        }
        ripe.into_iter().map(|(ino, _)| *ino).collect()
    }
}
