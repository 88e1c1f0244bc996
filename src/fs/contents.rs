//! Reading and changing the contents of regular files.
//!
//! Whatever lies beyond a file's size is a hole or zeros, so growing a file exposes nothing.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::change::Change;
use super::small::{SMALL_BYTES_MAX, read_small};
use super::{Fs, Ino, Inode, existing};
use crate::base::buffer::Buffer;
use crate::base::error::{Errno, Result};
use crate::base::ranges::split_at_multiples;
use crate::catalog::Catalog;
use crate::store::{Chunk, Claim};

pub(super) const FILE_BYTES_MAX: u64 = 1 << 60;
const COPY_STEP_BYTES: u64 = 1 << 20;

/// Whether a write takes away the setuid and setgid bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Privileged,
    Ordinary,
}

/// What `fallocate` is to do.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// Make the range read as zeros.
    pub clear: bool,
    /// Take its space.
    pub reserve: bool,
    pub keep_size: bool,
}

pub(super) fn regular(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    match existing(catalog, ino)? {
        inode if inode.is_file() && inode.size <= FILE_BYTES_MAX => Ok(inode),
        inode if inode.is_directory() => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

fn checked_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|end| *end <= FILE_BYTES_MAX);
    Ok(offset..end.ok_or(Errno::FBIG)?)
}

impl Change<'_> {
    /// Turns `range` into a hole. It may cover a part of only one chunk, so that it is all or nothing.
    pub fn clear(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        if !inode.chunked {
            return self.clear_small(inode, range);
        }
        let chunk_bytes = self.store.chunk_bytes();
        let (mut positions, mut partial) = (range.start / chunk_bytes..range.end.div_ceil(chunk_bytes), None);
        while let Some(row) = self.catalog.first_chunk(inode.ino, positions.clone())? {
            positions.start = row.position + 1;
            let start = row.position * chunk_bytes;
            let within = range.start.saturating_sub(start)..chunk_bytes.min(range.end - start);
            if within == (0..chunk_bytes) {
                inode.allocated_bytes = inode.allocated_bytes.saturating_sub(self.drop_chunk(row)?);
            } else {
                assert!(partial.replace((self.store.chunk(row.layout)?, within)).is_none());
            }
        }
        partial.map_or(Ok(()), |(chunk, within)| self.edit(inode, &chunk, |store| store.clear(&chunk, within)))
    }

    pub fn truncate(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        checked_range(size, 0)?;
        if size <= inode.size {
            self.clear(inode, size..u64::MAX)?;
        }
        inode.chunked &= size > 0;
        inode.size = size;
        Ok(())
    }
}

impl Fs {
    /// Returns how many bytes there were before the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<usize> {
        self.transfers.fetch_add(1, Relaxed);
        loop {
            if let Some(count) = self.try_read(ino, offset, bytes)? {
                return Ok(count);
            }
        }
    }

    /// `None` if a chunk was replaced while it was being read.
    fn try_read(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<Option<usize>> {
        let mut parts: Vec<(Option<Arc<Chunk>>, u64, Range<usize>)> = Vec::new();
        let count = self.look(|catalog| {
            let inode = regular(catalog, ino)?;
            let count = inode.size.saturating_sub(offset).min(bytes.len() as u64);
            if !inode.chunked {
                return read_small(catalog, ino, offset, &mut bytes[..count as usize]).map(|()| count);
            }
            for (position, offset, part) in split_at_multiples(offset..offset + count, self.store.chunk_bytes()) {
                let row = catalog.first_chunk(ino, position..position + 1)?;
                parts.push((row.map(|row| self.store.chunk(row.layout)).transpose()?, offset, part));
            }
            Ok(count)
        })?;
        for (chunk, offset, part) in parts {
            match chunk.map(|chunk| self.store.read(&chunk, offset, &mut bytes[part.clone()])) {
                None => bytes[part].fill(0),
                Some(Err(error)) if error.is(Errno::STALE) => return Ok(None),
                Some(result) => result?,
            }
        }
        Ok(Some(count as usize))
    }

    /// Returns how many bytes were written, which is fewer only if the rest ran into an error.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], writer: Writer) -> Result<usize> {
        let range = checked_range(offset, bytes.len() as u64)?;
        self.transfers.fetch_add(1, Relaxed);
        for (position, within, part) in split_at_multiples(range, self.store.chunk_bytes()) {
            let (start, end) = (offset + part.start as u64, offset + part.end as u64);
            let result = self.change(|change| {
                let (mut inode, bytes) = (regular(change.catalog, ino)?, &bytes[part.clone()]);
                change.drop_privileges(&mut inode, writer)?;
                let mut written = None;
                if inode.chunked || end > SMALL_BYTES_MAX {
                    change.promote(&mut inode)?;
                    let chunk = written.insert(change.chunk_for_writing(ino, position)?);
                    change.edit(&mut inode, chunk, |store| store.write(chunk, within, bytes, Claim::IfRoom))?;
                } else {
                    change.write_small(&mut inode, start, bytes)?;
                }
                inode.size = inode.size.max(end);
                change.modified(&mut inode).map(|()| written)
            });
            match result {
                Ok(written) => written.into_iter().for_each(|chunk| self.store.stream(&chunk)),
                Err(_) if part.start > 0 => return Ok(part.start),
                Err(error) => return Err(error),
            }
        }
        Ok(bytes.len())
    }

    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Result<()> {
        let (range, chunk_bytes) = (checked_range(offset, length)?, self.store.chunk_bytes());
        let needed = if how.reserve { length.saturating_sub(self.inode(ino)?.allocated_bytes) } else { 0 };
        if needed > self.store.space().usable().free_bytes && needed > self.space().free_bytes {
            return Err(Errno::NOSPC.into());
        }
        let step = |work: &mut dyn FnMut(&mut Change, &mut Inode) -> Result<()>| {
            self.change(|change| {
                let mut inode = regular(change.catalog, ino)?;
                work(change, &mut inode)?;
                change.modified(&mut inode)
            })
        };
        let border = range.start.next_multiple_of(chunk_bytes).min(range.end);
        for part in [range.start..border, border..range.end].into_iter().filter(|part| how.clear && !part.is_empty()) {
            step(&mut |change, inode| change.clear(inode, part.clone()))?;
        }
        for (position, within, part) in split_at_multiples(if how.reserve { range } else { 0..0 }, chunk_bytes) {
            step(&mut |change, inode| {
                change.promote(inode)?;
                let chunk = change.chunk_for_writing(ino, position)?;
                change.edit(inode, &chunk, |store| store.allocate(&chunk, within..within + part.len() as u64))
            })?;
        }
        // Last, because the kernel takes a failed call to have left the size alone.
        match how.keep_size {
            true => Ok(()),
            false => step(&mut |_, inode| {
                inode.size = inode.size.max(offset + length);
                Ok(())
            }),
        }
    }

    /// The first stretch of data at or after `offset`, if any. Holes are whole rows or pieces.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        self.look(|catalog| {
            let (inode, chunk_bytes) = (regular(catalog, ino)?, self.store.chunk_bytes());
            let cut = |range: Range<u64>| {
                Some(range.start.max(offset)..range.end.min(inode.size)).filter(|range| !range.is_empty())
            };
            if !inode.chunked {
                return Ok(catalog.piece_ranges(ino)?.into_iter().find_map(cut));
            }
            let mut positions = offset / chunk_bytes..inode.size.div_ceil(chunk_bytes);
            while let Some(row) = catalog.first_chunk(ino, positions.clone())? {
                positions.start = row.position + 1;
                let in_file = |range: Range<u64>| {
                    row.position * chunk_bytes + range.start..row.position * chunk_bytes + range.end.min(chunk_bytes)
                };
                if let Some(data) =
                    self.store.chunk(row.layout.clone())?.data_ranges().into_iter().map(in_file).find_map(cut)
                {
                    return Ok(Some(data));
                }
            }
            Ok(None)
        })
    }

    /// `SEEK_DATA`, or with `hole` `SEEK_HOLE`.
    pub fn seek(&self, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        if offset >= self.inode(ino)?.size {
            return Err(Errno::NXIO.into());
        }
        if !hole {
            return Ok(self.next_data(ino, offset)?.ok_or(Errno::NXIO)?.start);
        }
        while let Some(data) = self.next_data(ino, offset)?.filter(|data| data.start == offset) {
            offset = data.end;
        }
        Ok(offset)
    }

    /// Copies up to `length` bytes without passing them through the kernel, and returns how many.
    pub fn copy(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        let (mut buffer, mut copied) = (Buffer::dirty(length.min(COPY_STEP_BYTES) as usize), 0);
        while copied < length {
            let step = &mut buffer[..(length - copied).min(COPY_STEP_BYTES) as usize];
            let result = self.read(from.0, from.1.saturating_add(copied), step);
            match result
                .and_then(|count| self.write(to.0, to.1.saturating_add(copied), &step[..count], Writer::Privileged))
            {
                Ok(0) => break,
                Ok(count) => copied += count as u64,
                Err(_) if copied > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(copied)
    }
}
