//! The root file: the one sequence of chunks whose records are in the labels.
//! The catalog lives in it, and keeps the records of all other chunks.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::chunk::Chunk;
use super::space::Claim;
use crate::base::error::Result;

/// Cuts a byte range of a file at its chunks' borders: (chunk's index, offset in it, bytes of the range).
pub fn split_at_chunks(range: Range<u64>, chunk_bytes: u64) -> impl Iterator<Item = (u64, u64, Range<usize>)> {
    let indexes = range.start / chunk_bytes..if range.is_empty() { 0 } else { range.end.div_ceil(chunk_bytes) };
    indexes.map(move |index| {
        let (start, end) = (range.start.max(index * chunk_bytes), range.end.min((index + 1) * chunk_bytes));
        (index, start % chunk_bytes, (start - range.start) as usize..(end - range.start) as usize)
    })
}

impl Store {
    pub fn root_file_bytes(&self) -> u64 {
        self.open.lock().counters.root_file_bytes
    }

    pub fn root_file_chunks(&self) -> Vec<Arc<Chunk>> {
        self.open.lock().root_file.clone()
    }

    fn root_file_chunk(&self, index: u64) -> Option<Arc<Chunk>> {
        self.open.lock().root_file.get(index as usize).cloned()
    }

    /// Past its end the file reads as zeros.
    pub fn read_root_file(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        for (index, offset, part) in split_at_chunks(offset..offset + bytes.len() as u64, self.chunk_bytes) {
            match self.root_file_chunk(index) {
                Some(chunk) => self.read(&chunk, offset, &mut bytes[part])?,
                None => bytes[part].fill(0),
            }
        }
        Ok(())
    }

    /// Never fails for lack of space: the caller asks `check_root_file_room` before it starts a change that it could refuse.
    pub fn write_root_file(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset + bytes.len() as u64;
        for (index, offset, part) in split_at_chunks(offset..end, self.chunk_bytes) {
            let chunk = loop {
                if let Some(chunk) = self.root_file_chunk(index) {
                    break chunk;
                }
                let chunk = self.create_chunk(Claim::Always)?;
                let mut open = self.open.lock();
                open.root_file.push(chunk);
                open.root_file_changed = true;
            };
            self.write(&chunk, offset, &bytes[part], Claim::Always)?;
        }
        let counters = &mut self.open.lock().counters;
        counters.root_file_bytes = counters.root_file_bytes.max(end);
        Ok(())
    }

    /// Shortens the file to `length`, a whole number of blocks.
    pub fn truncate_root_file(&self, length: u64) -> Result<()> {
        if length >= self.root_file_bytes() {
            return Ok(());
        }
        if let Some(chunk) =
            self.root_file_chunk(length / self.chunk_bytes).filter(|_| !length.is_multiple_of(self.chunk_bytes))
        {
            self.clear(&chunk, length % self.chunk_bytes..self.chunk_bytes)?;
        }
        let dropped = {
            let mut open = self.open.lock();
            open.counters.root_file_bytes = length;
            let dropped = open.root_file.split_off(length.div_ceil(self.chunk_bytes) as usize);
            open.root_file_changed |= !dropped.is_empty();
            dropped
        };
        dropped.iter().for_each(|chunk| self.delete_chunk(chunk));
        Ok(())
    }

    /// Fails with `ENOSPC` unless the file can grow by about `bytes`.
    pub fn check_root_file_room(&self, bytes: u64) -> Result<()> {
        let Some(last) = self.open.lock().root_file.last().cloned() else { return Ok(()) };
        let per_disk = bytes / last.geometry.data as u64 + last.geometry.node_bytes(1) as u64;
        self.check_room(last.pending.lock().layout.places.iter().map(|place| place.slot), per_disk)
    }

    /// Puts `new` in the place of `old`, if that is one of the file's chunks.
    pub fn replace_in_root_file(&self, old: &Chunk, new: &Arc<Chunk>) -> bool {
        let open = &mut *self.open.lock();
        let Some(entry) = open.root_file.iter_mut().find(|chunk| chunk.id == old.id) else { return false };
        *entry = new.clone();
        open.root_file_changed = true;
        // Its record gets into the root by way of the group's summary.
        open.touch(new);
        true
    }
}
