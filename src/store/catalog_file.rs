//! The file that the catalog lives in: the one sequence of chunks whose records are in
//! the labels. The catalog keeps the records of all other chunks.

use std::sync::Arc;

use super::{Chunk, Claim, Store};
use crate::base::error::Result;
use crate::base::ranges::split_at_multiples;

pub struct CatalogFile<'a>(pub(super) &'a Store);

impl CatalogFile<'_> {
    pub fn length(&self) -> u64 {
        self.0.groups.catalog_bytes()
    }

    pub fn chunks(&self) -> Vec<Arc<Chunk>> {
        self.0.groups.catalog_chunks()
    }

    /// Past its end the file reads as zeros.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let store = self.0;
        let chunks = self.chunks();
        for (index, offset, part) in split_at_multiples(offset..offset + bytes.len() as u64, store.chunk_bytes()) {
            match chunks.get(index as usize) {
                Some(chunk) => store.read(chunk, offset, &mut bytes[part])?,
                None => bytes[part].fill(0),
            }
        }
        Ok(())
    }

    /// Never fails for lack of space: the caller asks `check_room` before it starts a change that it could refuse.
    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let store = self.0;
        let end = offset + bytes.len() as u64;
        let mut chunks = self.chunks();
        while (chunks.len() as u64) < end.div_ceil(store.chunk_bytes()) {
            chunks.push(store.create_chunk(Claim::Always)?);
            store.groups.set_catalog_chunks(chunks.clone());
        }

        for (index, offset, part) in split_at_multiples(offset..end, store.chunk_bytes()) {
            store.write(&chunks[index as usize], offset, &bytes[part], Claim::Always)?;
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
        let chunk_bytes = store.chunk_bytes();
        let mut kept = self.chunks();
        let dropped = kept.split_off(length.div_ceil(chunk_bytes) as usize);
        if let Some(last) = kept.last().filter(|_| !length.is_multiple_of(chunk_bytes)) {
            store.clear(last, length % chunk_bytes..chunk_bytes)?;
        }

        store.groups.set_catalog_bytes(length);
        if !dropped.is_empty() {
            store.groups.set_catalog_chunks(kept);
            dropped.iter().for_each(|chunk| store.delete_chunk(chunk));
        }
        Ok(())
    }

    /// Fails with `ENOSPC` unless the file can grow by about `bytes`.
    pub fn check_room(&self, bytes: u64) -> Result<()> {
        let Some(last) = self.chunks().pop() else { return Ok(()) };
        let bytes_per_disk = bytes / last.geometry.data as u64 + last.geometry.node_bytes(1) as u64;
        self.0.space.check_room(last.slots(), bytes_per_disk)
    }

    /// Puts `new` in the place of `old`. Returns whether that is one of the file's chunks.
    pub fn replace(&self, old: &Chunk, new: &Arc<Chunk>) -> bool {
        let mut chunks = self.chunks();
        let Some(index) = chunks.iter().position(|chunk| chunk.id == old.id) else { return false };
        chunks[index] = new.clone();
        self.0.groups.set_catalog_chunks(chunks);
        true
    }
}
