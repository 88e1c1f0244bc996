//! The contents of symlinks and of the smallest files, which live in the catalog.

use std::ops::Range;

use super::changeable;
use crate::base::error::Result;
use crate::base::ranges::split_at_multiples;
use crate::catalog::{Catalog, PIECE_BYTES, PIECES, PIECES_MAX};
use crate::fs::change::{Change, Obstacle};
use crate::fs::{Fs, Ino, Inode, existing};
use crate::store::{Claim, Pace};

/// Up to here the catalog's copies of a file take no more than a block and its parity would.
const INLINE_BYTES_MAX: u64 = 1536;

/// Whether a write that reaches `end` leaves the file in the catalog. It does if it fits what is there already.
pub(super) fn stays_inline(inode: &Inode, end: u64) -> bool {
    !inode.chunked && end <= INLINE_BYTES_MAX.max(inode.allocated_bytes).min(PIECE_BYTES * PIECES_MAX)
}

pub(super) fn read_inline(catalog: &Catalog, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<()> {
    bytes.fill(0);
    for (index, start, part) in split_at_multiples(offset..offset + bytes.len() as u64, PIECE_BYTES) {
        let piece = catalog.piece(ino, index)?;
        let found = piece.get(start as usize..).unwrap_or_default();
        let length = found.len().min(part.len());
        bytes[part][..length].copy_from_slice(&found[..length]);
    }
    Ok(())
}

impl Change<'_> {
    pub fn write_inline(&self, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<()> {
        for (index, start, part) in split_at_multiples(offset..offset + bytes.len() as u64, PIECE_BYTES) {
            let mut piece = if inode.allocated_bytes > 0 { self.catalog.piece(inode.ino, index)? } else { Vec::new() };
            let place = start as usize..start as usize + part.len();
            if place.end > piece.len() {
                let growth = (place.end - piece.len()) as u64;
                self.store.catalog_file().check_room(growth + bytes.len() as u64)?;
                piece.resize(place.end, 0);
                inode.allocated_bytes += growth;
            }
            piece[place].copy_from_slice(&bytes[part]);
            self.catalog.put_piece(inode.ino, index, &piece)?;
        }
        Ok(())
    }

    pub(super) fn clear_inline(&self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        for covered in self.catalog.piece_ranges(inode.ino)? {
            let index = covered.start / PIECE_BYTES;
            let cleared = range.start.max(covered.start)..range.end.min(covered.end);
            if cleared.is_empty() {
                continue;
            }
            if cleared.end == covered.end {
                inode.allocated_bytes = inode.allocated_bytes.saturating_sub(cleared.end - cleared.start);
            }
            if cleared == covered {
                self.catalog.delete_pieces(inode.ino, index..index + 1)?;
                continue;
            }

            let mut piece = self.catalog.piece(inode.ino, index)?;
            let place = (cleared.start - covered.start) as usize..(cleared.end - covered.start) as usize;
            match piece.get_mut(place.clone()) {
                Some(middle) if cleared.end < covered.end => middle.fill(0),
                _ => piece.truncate(place.start),
            }
            self.catalog.put_piece(inode.ino, index, &piece)?;
        }
        Ok(())
    }

    /// Makes sure that the file is not inline.
    pub(super) fn leave_catalog(&mut self, inode: &mut Inode) -> Result<()> {
        if !inode.chunked && inode.allocated_bytes > 0 {
            return Err(self.blocked_by(Obstacle::Inline(inode.ino)));
        }
        inode.chunked = true;
        Ok(())
    }

    pub fn move_out_of_catalog(&mut self, ino: Ino) -> Result<()> {
        let mut inode = changeable(self.catalog, ino)?;
        inode.chunked = true;
        inode.allocated_bytes = 0;

        let ranges = self.catalog.piece_ranges(ino)?;
        let is_large = ranges.last().is_some_and(|last| self.is_large(last.end));
        for range in ranges {
            let piece = self.catalog.piece(ino, range.start / PIECE_BYTES)?;
            self.write_chunked(&mut inode, range.start, &piece, is_large)?;
        }
        self.catalog.delete_pieces(ino, 0..PIECES_MAX)?;
        self.catalog.update_inode(&inode)
    }
}

impl Fs {
    /// Moves to packs those inline files that are larger than new ones may be.
    pub(in crate::fs) fn move_large_pieces(&self, pace: &dyn Pace) -> Result<()> {
        let move_if_file = |change: &mut Change, ino: Ino| {
            let inode = existing(change.catalog, ino)?;
            if inode.is_file() && !inode.chunked {
                change.move_out_of_catalog(ino)?;
            }
            Ok(inode.allocated_bytes)
        };

        for chunk in self.store.catalog_file().chunks() {
            self.store.rebuilder().check_before_copying(&chunk, pace)?;
        }
        let mut from = 0;
        while let Some(ino) = self.look(|catalog| catalog.next_with_piece_over(from, INLINE_BYTES_MAX))? {
            from = ino + 1;
            match self.change_claiming(Claim::ToFree, |change| move_if_file(change, ino)) {
                // A file that cannot be read stays as it is.
                Err(error) if self.store.is_out_of_reach(&error) => {}
                moved => pace.advance(moved?)?,
            }
        }
        self.change(|change| change.catalog.mark_tidy(PIECES))
    }
}
