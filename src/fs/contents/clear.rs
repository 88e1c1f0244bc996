//! Turning parts of files into holes: truncating, punching and deleting.

use std::ops::Range;

use super::map::Place;
use super::{BLOCK, FILE_BYTES_MAX, checked_range, regular};
use crate::base::error::Result;
use crate::code::BLOCK_BYTES;
use crate::fs::change::Change;
use crate::fs::damage::{ALL, check_known};
use crate::fs::{Fs, Ino, Inode};

/// One operation drops no more, which bounds its group's record.
const DROPPED_CHUNKS_MAX: u32 = 1024;

impl Change<'_> {
    /// Turns `range` into a hole, or into zeros where it covers only a part of a block or a row.
    pub fn clear(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(FILE_BYTES_MAX);
        if !inode.chunked {
            return self.clear_inline(inode, range);
        }

        let inner_start = range.start.next_multiple_of(BLOCK).min(range.end);
        let inner_end = (range.end / BLOCK * BLOCK).max(inner_start);
        for edge in [range.start..inner_start, inner_end..range.end] {
            self.zero_shared_edge(inode, edge)?;
        }
        if inner_start < inner_end {
            inode.allocated_bytes =
                inode.allocated_bytes.saturating_sub(self.unpack(inode.ino, inner_start..inner_end)?);
        }
        self.clear_own_chunks(inode, range)
    }

    /// Zeroes a part of one block, if that is gathered or packed.
    fn zero_shared_edge(&mut self, inode: &mut Inode, edge: Range<u64>) -> Result<()> {
        if edge.is_empty() {
            return Ok(());
        }
        for stretch in self.map().stretches(inode.ino, edge.clone())? {
            if matches!(stretch.place, Place::Gathered | Place::Packed(_)) {
                let zeros = &[0; BLOCK_BYTES][stretch.in_buffer(edge.start)];
                self.write_stretch(inode, stretch, zeros, false)?;
            }
        }
        Ok(())
    }

    fn clear_own_chunks(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let chunk_bytes = self.store.chunk_bytes();
        let mut positions = range.start / chunk_bytes..range.end.div_ceil(chunk_bytes);
        while let Some(row) = self.catalog.first_chunk(inode.ino, positions.clone())? {
            positions.start = row.position + 1;
            let base = row.position * chunk_bytes;
            let end = if range.end == FILE_BYTES_MAX { chunk_bytes } else { chunk_bytes.min(range.end - base) };
            let within = range.start.saturating_sub(base)..end;

            if within != (0..chunk_bytes) {
                let chunk = self.chunk(row.id)?;
                let edit = self.store.prepare_clear(&chunk, within, self.old_bytes)?;
                if edit.freed_bytes() < chunk.allocated_bytes() {
                    self.edit_own(inode, edit);
                    continue;
                }
            }
            inode.allocated_bytes = inode.allocated_bytes.saturating_sub(self.drop_chunk(row.id)?);
        }
        Ok(())
    }

    pub fn truncate(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        checked_range(size, 0)?;
        if size == 0 {
            self.catalog.delete_damage(inode.ino)?;
        }
        check_known(self.catalog, inode.ino, ALL)?;
        if size <= inode.size {
            self.clear(inode, size..u64::MAX)?;
            if inode.chunked
                && !self.is_large(size)
                && let Some(first) = self.catalog.first_chunk(inode.ino, 0..1)?
            {
                self.mark_untidy(first.id)?;
            }
        }
        if size == 0 {
            inode.chunked = false;
            inode.allocated_bytes = 0;
        }
        inode.size = size;
        Ok(())
    }

    /// If `range` has more chunks than one operation may drop, clears as many of the last.
    /// Returns where that began.
    pub fn clear_excess(&mut self, inode: &mut Inode, range: &Range<u64>) -> Result<Option<u64>> {
        let chunk_bytes = self.store.chunk_bytes();
        let positions = range.start.div_ceil(chunk_bytes)..range.end.min(FILE_BYTES_MAX).div_ceil(chunk_bytes);
        if !inode.chunked || positions.end.saturating_sub(positions.start) <= DROPPED_CHUNKS_MAX.into() {
            return Ok(None);
        }
        let Some(row) = self.catalog.chunk_from_end(inode.ino, positions, DROPPED_CHUNKS_MAX)? else { return Ok(None) };
        let start = (row.position + 1) * chunk_bytes;
        self.clear(inode, start..range.end)?;
        Ok(Some(start))
    }
}

impl Fs {
    /// Shortens a file in steps, until one operation can take it to `size`.
    pub(in crate::fs) fn approach_size(&self, ino: Ino, size: u64) -> Result<()> {
        let step = |change: &mut Change| {
            let mut inode = regular(change.catalog, ino)?;
            if size > inode.size {
                return Ok(false);
            }
            if size > 0 {
                check_known(change.catalog, ino, ALL)?;
            }
            let Some(end) = change.clear_excess(&mut inode, &(size..u64::MAX))? else { return Ok(false) };
            inode.size = inode.size.min(end);
            change.modified(&mut inode)?;
            Ok(true)
        };
        while self.change(step)? {}
        Ok(())
    }
}
