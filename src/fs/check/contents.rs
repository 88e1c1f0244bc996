//! Checking each file against its pieces, extents and chunks.
//!
//! A lost row looks like a hole. What tells them apart is the inode's count of the bytes
//! that are not holes: if the rows add up to less, then any of its holes may not be one.

use std::ops::Range;

use rangemap::RangeSet;

use super::audit::Audit;
use crate::base::error::Result;
use crate::catalog::{PACKS, PIECE_BYTES, PIECES, PIECES_MAX, is_holder};
use crate::code::BLOCK_BYTES;
use crate::fs::{Ino, Inode};

/// What the rows of one file say.
#[derive(Default)]
struct Rows {
    allocated_bytes: u64,
    /// The end of the last data.
    end: u64,
    /// What pieces, extents and gathered blocks cover. Nothing overrides them.
    certain: RangeSet<u64>,
    /// What the file's own chunks cover.
    in_own_chunks: RangeSet<u64>,
    /// What extents cover whose pack is not listed.
    in_lost_packs: RangeSet<u64>,
}

fn add(set: &mut RangeSet<u64>, range: Range<u64>) {
    if !range.is_empty() {
        set.insert(range);
    }
}

fn take_away(set: &mut RangeSet<u64>, other: &RangeSet<u64>) {
    other.iter().for_each(|range| set.remove(range.clone()));
}

impl Audit<'_> {
    /// Drops the records that the store cannot use. Their files then come up short.
    pub fn audit_chunk_records(&self) -> Result<()> {
        let mut after = 0;
        loop {
            let rows = self.catalog.chunks_after(after)?;
            let Some(last) = rows.last() else { return Ok(()) };
            after = last.id;
            for row in rows {
                if let Err(error) = self.chunk(row.id) {
                    self.found(error)?;
                    self.catalog.delete_chunk(row.id)?;
                }
            }
        }
    }

    /// Puts right what the list of chunks and the list of work for compaction may have lost.
    pub fn mend_packs(&self) -> Result<()> {
        let open = self.packer.open_pack();
        if let Some(open) = open
            && self.catalog.chunk(open.id)?.is_none()
        {
            self.catalog.insert_chunk(PACKS, open.id, &open.layout())?;
        }
        self.catalog.review_packs(open.map(|open| open.id))?;
        self.catalog.mark_untidy(PIECES)
    }

    fn piece_rows(&self, ino: Ino) -> Result<Rows> {
        let mut rows = Rows::default();
        for piece in self.catalog.piece_ranges(ino)? {
            rows.allocated_bytes += piece.end - piece.start;
            rows.end = piece.end;
            add(&mut rows.certain, piece.start..piece.start + PIECE_BYTES);
        }
        Ok(rows)
    }

    fn chunk_rows(&self, ino: Ino) -> Result<Rows> {
        let mut rows = Rows::default();
        let gathered = self.packer.gathered.runs(ino, 0..u64::MAX).into_iter().map(|run| (run, true));
        for (extent, has_pack) in self.catalog.extent_ranges(ino)?.into_iter().chain(gathered) {
            rows.allocated_bytes = rows.allocated_bytes.saturating_add(extent.end - extent.start);
            rows.end = rows.end.max(extent.end);
            add(if has_pack { &mut rows.certain } else { &mut rows.in_lost_packs }, extent);
        }

        let chunk_bytes = self.store.chunk_bytes();
        let mut positions = 0..i64::MAX as u64 / chunk_bytes;
        while let Some(row) = self.catalog.first_chunk(ino, positions.clone())? {
            positions.start = row.position + 1;
            let start = row.position * chunk_bytes;
            let chunk = self.chunk(row.id)?;
            let data_end = chunk.byte_ranges(&chunk.layout().rows).last().map_or(0, |data| data.end.min(chunk_bytes));
            rows.allocated_bytes = rows.allocated_bytes.saturating_add(chunk.allocated_bytes());
            rows.end = rows.end.max(start + data_end);
            add(&mut rows.in_own_chunks, start..start + chunk_bytes);
        }
        Ok(rows)
    }

    /// The parts of a file whose bytes cannot be vouched for, given whether some of its rows are lost.
    fn unknown_parts(&self, inode: &Inode, rows: &Rows, lacks_rows: bool) -> RangeSet<u64> {
        let mut unknown = RangeSet::new();
        if lacks_rows {
            add(&mut unknown, 0..inode.size);
            // A lost extent would uncover old bytes in the chunk below it.
            if !self.gaps.may_lack_extents() {
                take_away(&mut unknown, &rows.in_own_chunks);
            }
            take_away(&mut unknown, &rows.certain);
        }
        unknown.extend(rows.in_lost_packs.iter().cloned());
        unknown
    }

    /// Drops the rows that reading would never look at, and deleting would never free.
    fn drop_rows_of_other_kind(&self, inode: &Inode) -> Result<()> {
        let ino = inode.ino;
        if inode.chunked {
            if !self.catalog.piece_ranges(ino)?.is_empty() {
                self.found(format_args!("inode {ino} has pieces beside its chunks"))?;
                self.catalog.delete_pieces(ino, 0..PIECES_MAX)?;
            }
        } else if self.catalog.has_chunks_or_extents(ino)? {
            self.found(format_args!("chunks or extents belong to inode {ino}, which should have none"))?;
            self.catalog.delete_chunks_and_extents(ino)?;
        }
        Ok(())
    }

    pub fn audit_contents(&self, mut inode: Inode) -> Result<()> {
        let ino = inode.ino;
        self.drop_rows_of_other_kind(&inode)?;
        let rows = if inode.chunked { self.chunk_rows(ino)? } else { self.piece_rows(ino)? };
        if !rows.in_lost_packs.is_empty() {
            self.found(format_args!("an extent of inode {ino} lies in a pack that is not listed"))?;
            self.catalog.delete_extents_without_pack(ino)?;
        }

        // A damaged file keeps its count, so that it is found again if the record of its damage is lost.
        let is_known_as_damaged = self.catalog.damage(ino)?.is_some_and(|unknown| !unknown.is_empty());
        if is_known_as_damaged && !self.mends {
            return Ok(());
        }
        if rows.allocated_bytes != inode.allocated_bytes {
            self.found(format_args!(
                "inode {ino} should have {} bytes, and has {}",
                inode.allocated_bytes, rows.allocated_bytes
            ))?;
        }

        let lacks_rows = rows.allocated_bytes < inode.allocated_bytes;
        let unknown = self.unknown_parts(&inode, &rows, lacks_rows);
        if !unknown.is_empty() {
            return self.note_loss(ino, unknown);
        }
        if rows.allocated_bytes != inode.allocated_bytes && !is_known_as_damaged {
            inode.allocated_bytes = rows.allocated_bytes;
            self.catalog.update_inode(&inode)?;
        }
        Ok(())
    }

    /// Gives the stand-in for a lost inode the contents that are left.
    pub fn guess_contents(&self, inode: &mut Inode) -> Result<()> {
        let is_symlink = inode.kind() == libc::S_IFLNK;
        let is_gathered = self.packer.gathered.next_run(inode.ino, 0).is_some();
        inode.chunked = inode.is_file() && (is_gathered || self.catalog.has_chunks_or_extents(inode.ino)?);
        self.drop_rows_of_other_kind(inode)?;
        let rows = if inode.chunked { self.chunk_rows(inode.ino)? } else { self.piece_rows(inode.ino)? };
        self.catalog.delete_extents_without_pack(inode.ino)?;
        inode.size = rows.end;
        inode.allocated_bytes = rows.allocated_bytes;

        // A symlink has one piece. A file may have gone on past its last data, so it gets a byte that cannot be read.
        if inode.is_file() || (is_symlink && rows.end == 0) {
            inode.size = inode.size.saturating_add(1);
            inode.allocated_bytes = inode.allocated_bytes.saturating_add(1);
            let mut unknown = self.unknown_parts(inode, &rows, true);
            // A version's last block may have bytes that were appended to the file later.
            let doubtful_bytes = if is_holder(inode.ino) && inode.chunked { BLOCK_BYTES as u64 } else { 0 };
            add(&mut unknown, rows.end.saturating_sub(doubtful_bytes)..u64::MAX);
            self.note_loss(inode.ino, unknown)?;
        }
        Ok(())
    }
}
