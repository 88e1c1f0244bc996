//! Writing files. Bytes that have a place are overwritten there. New ones are gathered for
//! a pack while the file is small or middling, and go to its own chunks once it is large.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::inline::stays_inline;
use super::map::{Place, Spot, Stretch};
use super::{BLOCK, changeable, checked_range, outward};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::split_at_multiples;
use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::fs::change::Change;
use crate::fs::packs::packed_bytes_max;
use crate::fs::{Fs, Ino, Inode};
use crate::store::Chunk;

const COPY_STEP_BYTES: u64 = 1 << 20;

/// Whether a write takes away the setuid and setgid bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Privileged,
    Ordinary,
}

impl Change<'_> {
    /// Whether a file that reaches `end` gets chunks of its own.
    pub(super) fn is_large(&self, end: u64) -> bool {
        end > packed_bytes_max(self.store)
    }

    pub(super) fn own_chunk_for_writing(&mut self, ino: Ino, position: u64) -> Result<Arc<Chunk>> {
        if let Some(chunk) = self.map().own_chunk(ino, position)? {
            return Ok(chunk);
        }
        self.store.catalog_file().check_room(0)?;
        let chunk = self.store.create_chunk(self.claim)?;
        self.adopt_chunk(&chunk, ino, position)?;
        Ok(chunk)
    }

    /// The blocks that `bytes` touch at `offset`, with the rest of each as it is gathered, or else zeros.
    fn blocks_to_gather(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Vec<Block> {
        let mut blocks = Vec::new();
        for (number, within, part) in split_at_multiples(offset..offset + bytes.len() as u64, BLOCK) {
            if part.len() == BLOCK_BYTES {
                blocks.push(Block::from(&bytes[part]));
                continue;
            }
            let mut merged = [0; BLOCK_BYTES];
            if let Some(old) = self.packer.gathered.block(ino, number * BLOCK) {
                merged.copy_from_slice(old);
            }
            merged[within as usize..][..part.len()].copy_from_slice(&bytes[part]);
            blocks.push(Block::from(merged));
        }
        blocks
    }

    /// Writes `bytes` to one stretch. Returns the file's own chunk, if they went there.
    pub(super) fn write_stretch(
        &mut self,
        inode: &mut Inode,
        stretch: Stretch,
        bytes: &[u8],
        is_large: bool,
    ) -> Result<Option<Arc<Chunk>>> {
        let (ino, start) = (inode.ino, stretch.range.start);
        let first_block_offset = outward(&stretch.range).start;
        let spot = match &stretch.place {
            Place::Gathered(_) => {
                self.gather_again(ino, first_block_offset, self.blocks_to_gather(ino, start, bytes));
                return Ok(None);
            }
            Place::Nowhere if !is_large => {
                let blocks = self.blocks_to_gather(ino, start, bytes);
                inode.allocated_bytes += self.gather_new(ino, first_block_offset, blocks)?;
                return Ok(None);
            }
            Place::Nowhere => {
                let chunk_bytes = self.store.chunk_bytes();
                let chunk = self.own_chunk_for_writing(ino, start / chunk_bytes)?;
                if start > chunk_bytes && !start.is_multiple_of(chunk_bytes) {
                    self.store.space().expect_to_fill(chunk.slots());
                }
                Spot { chunk, offset: start % chunk_bytes }
            }
            Place::Packed(spot) | Place::Own(spot) => spot.clone(),
        };
        let edit = self.prepare_write(&spot.chunk, spot.offset, bytes);
        match stretch.place {
            Place::Packed(_) | Place::Own(_) if self.has_room_elsewhere(&edit, stretch.bytes()) => {
                self.relocate(inode, &stretch, Some(bytes))?;
            }
            Place::Packed(_) => self.edit(edit?),
            _ => {
                self.edit_own(inode, edit?);
                return Ok(Some(spot.chunk));
            }
        }
        Ok(None)
    }

    /// Writes to a file that is not inline. Returns the last of its own chunks that this changes.
    pub(super) fn write_chunked(
        &mut self,
        inode: &mut Inode,
        offset: u64,
        bytes: &[u8],
        is_large: bool,
    ) -> Result<Option<Arc<Chunk>>> {
        let mut last_own = None;
        for stretch in self.map().stretches(inode.ino, offset..offset + bytes.len() as u64)? {
            let part = &bytes[stretch.in_buffer(offset)];
            last_own = self.write_stretch(inode, stretch, part, is_large)?.or(last_own);
        }
        Ok(last_own)
    }

    fn write(&mut self, ino: Ino, offset: u64, bytes: &[u8], writer: Writer) -> Result<Option<Arc<Chunk>>> {
        let mut inode = changeable(self.catalog, ino)?;
        let mut heirs = self.keep(ino)?;
        let end = offset + bytes.len() as u64;
        self.drop_privileges(&mut inode, writer)?;
        inode.size = inode.size.max(end);

        let mut own = None;
        if stays_inline(&inode, end) {
            self.write_inline(&mut inode, offset, bytes)?;
        } else {
            self.leave_catalog(&mut inode)?;
            // What replaces a snapshot's bytes goes to a pack, where scattered blocks cost no more than their size.
            let replaces_kept = self.keep_bytes(&mut inode, &mut heirs, &(offset..end))?;
            let is_large = self.is_large(inode.size) && !replaces_kept;
            own = self.write_chunked(&mut inode, offset, bytes, is_large)?;
        }
        self.modified(&mut inode)?;
        Ok(own)
    }
}

impl Fs {
    /// Returns how many bytes were written, which is fewer only if the rest ran into an error.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], writer: Writer) -> Result<usize> {
        let range = checked_range(offset, bytes.len() as u64)?;
        self.transfers.fetch_add(1, Relaxed);
        for (_, _, part) in split_at_multiples(range, self.store.chunk_bytes()) {
            let start = offset + part.start as u64;
            match self.change(|change| change.write(ino, start, &bytes[part.clone()], writer)) {
                Ok(Some(own)) => self.stream(&own),
                Ok(None) => {}
                Err(_) if part.start > 0 => return Ok(part.start),
                Err(error) => return Err(error),
            }
        }
        Ok(bytes.len())
    }

    /// Copies up to `length` bytes without passing them through the kernel, and returns how many.
    pub fn copy(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        let mut buffer = Buffer::dirty(length.min(COPY_STEP_BYTES) as usize);
        let mut copied = 0;
        while copied < length {
            let step = &mut buffer[..(length - copied).min(COPY_STEP_BYTES) as usize];
            let read = self.read(from.0, from.1.saturating_add(copied), step);
            let written = read
                .and_then(|count| self.write(to.0, to.1.saturating_add(copied), &step[..count], Writer::Privileged));
            match written {
                Ok(0) => break,
                Ok(count) => copied += count as u64,
                Err(_) if copied > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(copied)
    }
}
