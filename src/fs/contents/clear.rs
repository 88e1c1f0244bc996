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
/// Nor does it cut or make more extents than about this.
const EXTENTS_MAX: u32 = 8192;

impl Change<'_> {
    /// Like `clear`, after the snapshots have got what they need of `range`.
    pub fn clear_live(&mut self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let mut heirs = self.keep(inode.ino)?;
        self.keep_bytes(inode, &mut heirs, &range)?;
        self.clear(inode, range)
    }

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
            if matches!(stretch.place, Place::Gathered(_) | Place::Packed(_)) {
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
            self.clear_live(inode, size..u64::MAX)?;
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

    /// If `range` has more chunks or extents than one operation may drop, this is where as many of the last begin.
    pub fn start_of_excess(&self, inode: &Inode, range: &Range<u64>) -> Result<Option<u64>> {
        if !inode.chunked {
            return Ok(None);
        }
        let chunk_bytes = self.store.chunk_bytes();
        let positions = range.start.div_ceil(chunk_bytes)..range.end.min(FILE_BYTES_MAX).div_ceil(chunk_bytes);
        let mut start = None;
        if positions.end.saturating_sub(positions.start) > DROPPED_CHUNKS_MAX.into() {
            let last_kept = self.catalog.chunk_from_end(inode.ino, positions, DROPPED_CHUNKS_MAX)?;
            start = last_kept.map(|row| (row.position + 1) * chunk_bytes);
        }
        if inode.allocated_bytes > u64::from(EXTENTS_MAX) * BLOCK {
            let last_kept = self.catalog.extent_from_end(inode.ino, range.clone(), EXTENTS_MAX)?;
            start = start.max(last_kept.map(|extent| extent.in_file().end));
        }
        Ok(start)
    }

    /// If `range` is more than one operation may clear, takes a step towards that from its end.
    /// Returns from where on it is clear.
    pub fn clear_excess(&mut self, inode: &mut Inode, range: &Range<u64>) -> Result<Option<u64>> {
        let heirs = self.keep(inode.ino)?;
        if !self.share_wanted_chunks(inode, &heirs, range, EXTENTS_MAX as usize)? {
            return Ok(Some(range.end));
        }
        let Some(start) = self.start_of_excess(inode, range)? else { return Ok(None) };
        self.clear_live(inode, start..range.end)?;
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
