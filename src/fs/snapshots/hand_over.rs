//! Handing a version the bytes that its file is about to overwrite or lose.
//!
//! Whole blocks change their owner where they lie, so nothing is read or copied. Only extents can
//! do that, and so a chunk of the file's own first becomes a pack in which the file has extents.
//! A block that changes in part has to be read anyway. The version gets a copy, and the file keeps its place.

use std::ops::Range;

use rangemap::RangeSet;

use super::bytes::take;
use super::heirs::Heirs;
use crate::base::error::Result;
use crate::catalog::{ChunkRow, Extent};
use crate::code::BLOCK_BYTES;
use crate::fs::Inode;
use crate::fs::change::Change;
use crate::fs::contents::{blocks_end, inward};

/// More than an extent takes in the catalog, with its index.
const EXTENT_ROWS_BYTES: u64 = 128;

impl Change<'_> {
    fn data_in(&self, inode: &Inode, row: ChunkRow) -> Result<Vec<Range<u64>>> {
        let base = row.position * self.store.chunk_bytes();
        self.data_in_own_chunk(inode.ino, base..blocks_end(inode.size).min(base + self.store.chunk_bytes()))
    }

    pub(super) fn has_room_to_share(&self, inode: &Inode, row: ChunkRow) -> Result<bool> {
        let bytes = self.data_in(inode, row)?.len() as u64 * EXTENT_ROWS_BYTES;
        Ok(self.store.catalog_file().check_room_to_free(bytes).is_ok())
    }

    /// Turns one of the file's own chunks into a pack. Returns how many extents that took.
    pub(super) fn share_chunk(&mut self, inode: &mut Inode, row: ChunkRow) -> Result<usize> {
        let (base, runs) = (row.position * self.store.chunk_bytes(), self.data_in(inode, row)?);
        if runs.is_empty() {
            inode.allocated_bytes = inode.allocated_bytes.saturating_sub(self.drop_chunk(row.id)?);
        } else {
            inode.allocated_bytes = inode.allocated_bytes.saturating_sub(self.chunk(row.id)?.allocated_bytes());
            self.catalog.make_pack_of(row.id)?;
            self.mark_untidy(row.id)?;
        }
        for run in &runs {
            let (start, length) = (run.start, run.end - run.start);
            self.catalog.add_extent(Extent { ino: inode.ino, start, length, chunk: row.id, offset: start - base })?;
            inode.allocated_bytes += length;
        }
        self.catalog.update_inode(inode)?;
        Ok(runs.len())
    }

    /// Turns into packs those own chunks that have whole blocks within `range` which the heirs want.
    /// It stops after about `extents_max` new extents, and returns whether it got to the end.
    pub fn share_wanted_chunks(
        &mut self,
        inode: &mut Inode,
        heirs: &Heirs,
        range: &Range<u64>,
        extents_max: usize,
    ) -> Result<bool> {
        let (chunk_bytes, range) = (self.store.chunk_bytes(), inward(range));
        if heirs.is_empty() || range.is_empty() {
            return Ok(true);
        }
        let mut positions = range.start / chunk_bytes..range.end.div_ceil(chunk_bytes);
        let mut extent_count = 0;
        while let Some(row) = self.catalog.first_chunk(inode.ino, positions.clone())? {
            if extent_count >= extents_max {
                return Ok(false);
            }
            positions.start = row.position + 1;
            let base = row.position * chunk_bytes;
            let within = range.start.max(base)..range.end.min(base + chunk_bytes);
            for wanted in heirs.wanted(self.catalog, &self.packer.gathered, &within)? {
                if !self.data_in_own_chunk(inode.ino, wanted)?.is_empty() {
                    extent_count += self.share_chunk(inode, row)?;
                    break;
                }
            }
        }
        Ok(true)
    }

    /// Gives `heir` the extents that `inode` has within `wanted`, and the rest of that as holes.
    /// Returns whether there were any extents.
    pub(super) fn hand_over(&self, inode: &mut Inode, heir: &mut Inode, wanted: RangeSet<u64>) -> Result<bool> {
        let mut bytes = 0;
        for range in wanted {
            let mut offset = range.start;
            for extent in self.catalog.cut_extents(inode.ino, range.clone())? {
                self.catalog.add_hole(heir.ino, offset..extent.start)?;
                self.catalog.add_extent(Extent { ino: heir.ino, ..extent })?;
                offset = extent.in_file().end;
                bytes += extent.length;
            }
            self.catalog.add_hole(heir.ino, offset..range.end)?;
        }
        if bytes > 0 {
            inode.allocated_bytes = inode.allocated_bytes.saturating_sub(bytes);
            heir.allocated_bytes += bytes;
            self.catalog.update_inode(heir)?;
        }
        Ok(bytes > 0)
    }

    fn copy_block(&mut self, inode: &Inode, heir: &mut Inode, offset: u64) -> Result<()> {
        let Some(block) = self.stored_block(inode.ino, offset)? else {
            return self.catalog.add_hole(heir.ino, offset..offset + BLOCK_BYTES as u64);
        };
        heir.allocated_bytes += self.gather_new(heir.ino, offset, vec![block])?;
        self.catalog.update_inode(heir)
    }

    /// To be called before `range` of a file is written or cleared, in the same operation.
    /// Returns whether any of its blocks have gone to a version.
    pub fn keep_bytes(&mut self, inode: &mut Inode, heirs: &mut Heirs, range: &Range<u64>) -> Result<bool> {
        let mut wanted = heirs.wanted(self.catalog, &self.packer.gathered, range)?;
        if wanted.is_empty() {
            return Ok(false);
        }
        wanted.iter().try_for_each(|part| self.check_placed(inode.ino, part))?;
        self.share_wanted_chunks(inode, heirs, range, usize::MAX)?;

        let Some(heir) = heirs.last() else { return Ok(false) };
        let whole = take(&mut wanted, inward(range));
        for offset in wanted.into_iter().flat_map(|edges| edges.step_by(BLOCK_BYTES)) {
            self.copy_block(inode, heir, offset)?;
        }
        self.hand_over(inode, heir, whole.into_iter().collect())
    }
}
