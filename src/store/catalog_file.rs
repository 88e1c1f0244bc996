//! The file that the catalog lives in: the one sequence of chunks whose records are in
//! the labels. The catalog keeps the records of all other chunks.
//!
//! Its chunks are whole copies, and as large as a chunk can be, so that one is enough for
//! millions of files. Others, in the files' code or with too few copies, are `unfit`.

use std::ops::Range;
use std::sync::Arc;

use super::chunk::SHARD_OVERHEAD_BYTES;
use super::{Chunk, Claim, OldBytes, Store};
use crate::base::error::Result;
use crate::format::{CHUNK_BYTES_MAX, Config, Layout};

/// With less than this on one of its disks, the catalog looks for others.
const ROOM_BYTES_MIN: u64 = 32 << 10;

pub struct CatalogFile<'a>(pub(super) &'a Store);

/// Some bytes of the file that lie in one chunk.
struct Part {
    chunk: Arc<Chunk>,
    /// In the chunk.
    offset: u64,
    /// Among the bytes that were asked for.
    bytes: Range<usize>,
}

fn capacity_of(chunks: &[Arc<Chunk>]) -> u64 {
    chunks.iter().map(|chunk| chunk.capacity_bytes()).sum()
}

impl CatalogFile<'_> {
    pub fn length(&self) -> u64 {
        self.0.groups.catalog_bytes()
    }

    pub fn chunks(&self) -> Vec<Arc<Chunk>> {
        self.0.groups.catalog_chunks()
    }

    fn parts(&self, range: Range<u64>) -> Vec<Part> {
        let mut parts = Vec::new();
        let mut base = 0;
        for chunk in self.chunks() {
            let next_base = base + chunk.capacity_bytes();
            let (start, end) = (range.start.max(base), range.end.min(next_base));
            if start < end {
                let bytes = (start - range.start) as usize..(end - range.start) as usize;
                parts.push(Part { chunk, offset: start - base, bytes });
            }
            base = next_base;
        }
        parts
    }

    /// Past its end the file reads as zeros.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        for part in self.parts(offset..offset + bytes.len() as u64) {
            filled = part.bytes.end;
            self.0.read(&part.chunk, part.offset, &mut bytes[part.bytes])?;
        }
        bytes[filled..].fill(0);
        Ok(())
    }

    fn create_chunk(&self, capacity_bytes: u64, claim: Claim) -> Result<Arc<Chunk>> {
        let spec = self.0.roster.with_config(Config::catalog_spec);
        self.0.groups.create_chunk(spec, Some(capacity_bytes), claim)
    }

    /// Never fails for lack of space: the caller asks `check_room` before it starts a change that it could refuse.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let store = self.0;
        let end = offset + bytes.len() as u64;
        let mut chunks = self.chunks();
        while capacity_of(&chunks) < end {
            chunks.push(self.create_chunk(CHUNK_BYTES_MAX, Claim::Always)?);
            store.groups.set_catalog_chunks(chunks.clone());
        }

        for part in self.parts(offset..end) {
            store.apply(store.prepare_write(
                &part.chunk,
                part.offset,
                &bytes[part.bytes],
                Claim::Always,
                &OldBytes::default(),
            )?);
        }
        store.groups.set_catalog_bytes(self.length().max(end));
        Ok(())
    }

    /// Shortens the file to `length`, a whole number of blocks.
    pub fn truncate(&self, length: u64) -> Result<()> {
        let store = self.0;
        if length >= self.length() {
            return Ok(());
        }
        let mut kept = self.chunks();
        for part in self.parts(length..capacity_of(&kept)) {
            if part.offset > 0 {
                store.apply(store.prepare_clear(
                    &part.chunk,
                    part.offset..part.chunk.capacity_bytes(),
                    &OldBytes::default(),
                )?);
                continue;
            }
            kept.retain(|chunk| chunk.id != part.chunk.id);
            store.groups.set_catalog_chunks(kept.clone());
            store.delete_chunk(&part.chunk);
        }
        store.groups.set_catalog_bytes(length);
        Ok(())
    }

    /// Fails with `ENOSPC` unless the file can grow by about `bytes`.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let Some(last) = self.chunks().pop() else { return Ok(()) };
        let bytes_per_disk = bytes / last.geometry.data as u64 + last.geometry.node_bytes(1) as u64;
        let checked = self.0.space.check_room(last.slots(), bytes_per_disk);
        // A single full disk must not stop a pool that has room. The catalog is about to move off it.
        if checked.is_err()
            && self.0.has_room_for_chunk(bytes, Claim::IfRoom)
            && self.0.space.has_emergency_room(last.slots(), bytes_per_disk)
        {
            return Ok(());
        }
        checked
    }

    /// Like `check_room`, for rows that a deletion may need. They can have most of the disks' margins.
    pub fn check_room_to_free(&self, bytes: u64) -> Result<()> {
        let has_margin = |last: Arc<Chunk>| self.0.space.has_room(last.slots(), bytes + ROOM_BYTES_MIN, Claim::ToFree);
        if self.chunks().pop().is_some_and(has_margin) { Ok(()) } else { self.check_room(bytes) }
    }

    /// The last chunk, if it has run out of room and other disks have plenty.
    fn cramped(&self) -> Option<Arc<Chunk>> {
        let last = self.chunks().pop()?;
        let is_full = self.0.space.check_room(last.slots(), ROOM_BYTES_MIN).is_err();
        let plenty_bytes = 2 * last.allocated_bytes() + 32 * ROOM_BYTES_MIN;
        let is_whole = self.0.away_count(&last) == 0 && !self.0.roster.lacks_shards();
        (is_full && is_whole && self.0.space.has_room_for_chunk(last.spec(), plenty_bytes, Claim::IfRoom))
            .then_some(last)
    }

    /// The first chunks that are not in the code that the catalog should have, as many as fit one new chunk.
    /// Or else one that should move off a full disk.
    pub fn unfit(&self) -> Vec<Arc<Chunk>> {
        let wanted = self.0.roster.with_config(Config::catalog_spec);
        let mut unfit = Vec::new();
        let mut capacity_bytes = 0;
        for chunk in self.chunks().into_iter().skip_while(|chunk| chunk.spec() == wanted) {
            capacity_bytes += chunk.capacity_bytes();
            if chunk.spec() == wanted || capacity_bytes > CHUNK_BYTES_MAX {
                break;
            }
            unfit.push(chunk);
        }
        if unfit.is_empty() { self.cramped().into_iter().collect() } else { unfit }
    }

    /// Whether the disks have room for a chunk that takes the place of `old`.
    pub fn has_room_to_replace(&self, old: &[Arc<Chunk>]) -> bool {
        let bytes: u64 = old.iter().map(|chunk| chunk.allocated_bytes()).sum();
        let spec = self.0.roster.with_config(Config::catalog_spec);
        self.0.space.has_room_for_chunk(spec, bytes + bytes / 64 + SHARD_OVERHEAD_BYTES, Claim::IfRoom)
    }

    /// An empty chunk that can take the place of `old`.
    pub fn create_replacement(&self, old: &[Arc<Chunk>]) -> Result<Arc<Chunk>> {
        self.create_chunk(capacity_of(old), Claim::IfRoom)
    }

    /// A chunk exactly as a record in the catalog has it, whatever has become of it since.
    pub fn recorded_chunk(&self, layout: Layout) -> Result<Arc<Chunk>> {
        self.0.chunks.load_apart(layout)
    }

    /// Whether the disks have room for a whole new file of `bytes` beside this one.
    pub fn has_room_for_another(&self, bytes: u64) -> bool {
        let spec = self.0.roster.with_config(Config::catalog_spec);
        self.0.space.has_room_for_chunk(spec, bytes + bytes / 64 + SHARD_OVERHEAD_BYTES, Claim::ToFree)
    }

    /// Puts `new` in the place of `old`. Returns whether those are still successive chunks of the file.
    pub fn replace(&self, old: &[Arc<Chunk>], new: &Arc<Chunk>) -> bool {
        let mut chunks = self.chunks();
        let is_old = |run: &[Arc<Chunk>]| run.iter().map(|chunk| chunk.id).eq(old.iter().map(|chunk| chunk.id));
        let Some(start) = chunks.windows(old.len()).position(is_old) else { return false };
        chunks.splice(start..start + old.len(), [new.clone()]);
        self.0.groups.set_catalog_chunks(chunks);
        true
    }
}
