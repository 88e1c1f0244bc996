//! The contents of small files, which live in the catalog. A chunk would cost them a
//! file and a block of checksums on each of its disks.

use std::ops::Range;

use super::change::Change;
use super::{Ino, Inode};
use crate::base::error::Result;
use crate::base::ranges::split_at_multiples;
use crate::catalog::{Catalog, PIECE_BYTES, PIECES_MAX};
use crate::store::Claim;

/// A file moves to chunks when it is written beyond this.
pub(super) const SMALL_BYTES_MAX: u64 = 256 << 10;

pub(super) fn read_small(catalog: &Catalog, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<()> {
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
    pub fn write_small(&self, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<()> {
        for (index, start, part) in split_at_multiples(offset..offset + bytes.len() as u64, PIECE_BYTES) {
            let mut piece = if inode.allocated_bytes > 0 { self.catalog.piece(inode.ino, index)? } else { Vec::new() };
            let place = start as usize..start as usize + part.len();
            if let Some(growth) = place.end.checked_sub(piece.len()).filter(|growth| *growth > 0) {
                self.store.catalog_file().check_room(growth as u64 + bytes.len() as u64)?;
                piece.resize(place.end, 0);
                inode.allocated_bytes += growth as u64;
            }
            piece[place].copy_from_slice(&bytes[part]);
            self.catalog.put_piece(inode.ino, index, &piece)?;
        }
        Ok(())
    }

    pub fn clear_small(&self, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        for covered in self.catalog.piece_ranges(inode.ino)? {
            let (index, cleared) =
                (covered.start / PIECE_BYTES, range.start.max(covered.start)..range.end.min(covered.end));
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

    /// Moves a small file's contents to chunks.
    pub fn promote(&mut self, inode: &mut Inode) -> Result<()> {
        if std::mem::replace(&mut inode.chunked, true) || std::mem::take(&mut inode.allocated_bytes) == 0 {
            return Ok(());
        }
        for range in self.catalog.piece_ranges(inode.ino)? {
            let piece = self.catalog.piece(inode.ino, range.start / PIECE_BYTES)?;
            for (position, offset, part) in
                split_at_multiples(range.start..range.start + piece.len() as u64, self.store.chunk_bytes())
            {
                let chunk = self.chunk_for_writing(inode.ino, position)?;
                self.edit(inode, &chunk, |store| store.write(&chunk, offset, &piece[part], Claim::IfRoom))?;
            }
        }
        self.catalog.delete_pieces(inode.ino, 0..PIECES_MAX)
    }
}
