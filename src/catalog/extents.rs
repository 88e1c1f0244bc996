//! The parts of files that lie in packs, found by file and by pack, and the list of chunks that may want tidying.

use std::ops::Range;

use super::{Catalog, Ino, clamped, number};
use crate::base::error::Result;
use crate::code::BLOCK_BYTES;
use crate::format::{CHUNK_BYTES_MAX, ChunkId};

/// In the list of untidy chunks, this stands for the catalog's own pieces: some may be large enough for a pack.
pub const PIECES: ChunkId = 0;

/// So many bytes of a file lie in this pack from this offset. All figures are whole blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub ino: Ino,
    pub start: u64,
    pub length: u64,
    pub chunk: ChunkId,
    pub offset: u64,
}

impl Extent {
    pub fn in_file(&self) -> Range<u64> {
        self.start..self.start + self.length
    }

    pub fn in_pack(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    /// The part that lies within `range` of the file, if any does.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.in_file().end.min(range.end);
        (start < end).then(|| Self { start, length: end - start, offset: self.offset + (start - self.start), ..*self })
    }

    fn is_valid(&self) -> bool {
        [self.start, self.length, self.offset].iter().all(|bytes| bytes.is_multiple_of(BLOCK_BYTES as u64))
            && self.start < 1 << 62
            && (1..=CHUNK_BYTES_MAX).contains(&self.length)
            && self.offset < CHUNK_BYTES_MAX
    }
}

fn extent(row: &rusqlite::Row) -> rusqlite::Result<Extent> {
    let extent = Extent {
        ino: number(row, 0)?,
        start: number(row, 1)?,
        length: number(row, 2)?,
        chunk: number(row, 3)?,
        offset: number(row, 4)?,
    };
    if extent.is_valid() { Ok(extent) } else { Err(rusqlite::Error::IntegralValueOutOfRange(1, extent.start as i64)) }
}

impl Catalog {
    /// The file's extents that overlap `range`, whole and in order.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE ino = ?1 AND start < ?3
            AND start >= coalesce((SELECT max(start) FROM extent WHERE ino = ?1 AND start <= ?2), ?2)
            AND start + length > ?2 ORDER BY start";
        self.all(sql, [ino.cast_signed(), clamped(range.start), clamped(range.end)], extent)
    }

    /// The file's first extent that reaches beyond `offset`.
    pub fn next_extent(&self, ino: Ino, offset: u64) -> Result<Option<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE ino = ?1
            AND start >= coalesce((SELECT max(start) FROM extent WHERE ino = ?1 AND start <= ?2), ?2)
            AND start + length > ?2 ORDER BY start LIMIT 1";
        self.one(sql, [ino.cast_signed(), clamped(offset)], extent)
    }

    /// The file's extent that starts within `range` and has `skipped` such others after it.
    pub fn extent_from_end(&self, ino: Ino, range: Range<u64>, skipped: u32) -> Result<Option<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE ino = ?1 AND start >= ?2 AND start < ?3
            ORDER BY start DESC LIMIT 1 OFFSET ?4";
        self.one(sql, [ino.cast_signed(), clamped(range.start), clamped(range.end), skipped.into()], extent)
    }

    /// The pack's first few extents that start at `offset` or later.
    pub fn extents_of_pack(&self, chunk: ChunkId, offset: u64) -> Result<Vec<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE chunk = ?1 AND offset >= ?2
            ORDER BY offset LIMIT 256";
        self.all(sql, [chunk.cast_signed(), clamped(offset)], extent)
    }

    /// The pack's last extent that starts before `offset`.
    pub fn extent_before(&self, chunk: ChunkId, offset: u64) -> Result<Option<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE chunk = ?1 AND offset < ?2
            ORDER BY offset DESC LIMIT 1";
        self.one(sql, [chunk.cast_signed(), clamped(offset)], extent)
    }

    /// The pack's first extent that starts at `offset` or later.
    pub fn extent_after(&self, chunk: ChunkId, offset: u64) -> Result<Option<Extent>> {
        let sql = "SELECT ino, start, length, chunk, offset FROM extent WHERE chunk = ?1 AND offset >= ?2
            ORDER BY offset LIMIT 1";
        self.one(sql, [chunk.cast_signed(), clamped(offset)], extent)
    }

    /// How many bytes of the pack belong to files.
    pub fn live_bytes(&self, chunk: ChunkId) -> Result<u64> {
        let sql = "SELECT coalesce(sum(length), 0) FROM extent WHERE chunk = ?1";
        Ok(self.one(sql, [chunk.cast_signed()], |row| number(row, 0))?.unwrap_or(0))
    }

    /// Adds the extent, or replaces the one with the same start.
    pub fn put_extent(&self, extent: &Extent) -> Result<()> {
        let values = [extent.ino, extent.start, extent.length, extent.chunk, extent.offset].map(u64::cast_signed);
        self.execute("INSERT OR REPLACE INTO extent VALUES (?1, ?2, ?3, ?4, ?5)", values).map(drop)
    }

    /// Adds the extent, as part of the one before it if it goes on from there in both the file and the pack.
    pub fn add_extent(&self, extent: Extent) -> Result<()> {
        let before = if extent.start > 0 { self.extent_before(extent.chunk, extent.offset)? } else { None };
        let leads_to_it = |before: &Extent| {
            before.ino == extent.ino && before.in_file().end == extent.start && before.in_pack().end == extent.offset
        };
        match before.filter(leads_to_it) {
            Some(before) => self.put_extent(&Extent { length: before.length + extent.length, ..before }),
            None => self.put_extent(&extent),
        }
    }

    /// Takes the whole blocks `range` out of the file's extents. Returns the parts that it took, in order.
    pub fn cut_extents(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Extent>> {
        let mut parts = Vec::new();
        for extent in self.extents(ino, range.clone())? {
            let Some(part) = extent.within(&range) else { continue };
            match extent.within(&(0..range.start)) {
                Some(head) => self.put_extent(&head)?,
                None => self.delete_extent(&extent)?,
            }
            if let Some(tail) = extent.within(&(range.end..u64::MAX)) {
                self.put_extent(&tail)?;
            }
            parts.push(part);
        }
        Ok(parts)
    }

    pub fn delete_extent(&self, extent: &Extent) -> Result<()> {
        let key = [extent.ino, extent.start].map(u64::cast_signed);
        self.execute("DELETE FROM extent WHERE ino = ?1 AND start = ?2", key).map(drop)
    }

    /// Points all that names the chunk `old` at its copy `new`.
    pub fn redirect_extents(&self, old: ChunkId, new: ChunkId) -> Result<()> {
        let ids = [old, new].map(u64::cast_signed);
        self.execute("UPDATE extent SET chunk = ?2 WHERE chunk = ?1", ids)?;
        self.execute("UPDATE untidy SET chunk = ?2 WHERE chunk = ?1", ids).map(drop)
    }

    /// Notes that the chunk may now hold much that is dead.
    pub fn mark_untidy(&self, chunk: ChunkId) -> Result<()> {
        let sql = "INSERT INTO untidy VALUES (?1, 1) ON CONFLICT DO UPDATE SET is_new = 1 WHERE is_new = 0";
        self.execute(sql, [chunk.cast_signed()]).map(drop)
    }

    /// Keeps the chunk on the list for when space is short.
    pub fn mark_as_seen(&self, chunk: ChunkId) -> Result<()> {
        self.execute("UPDATE untidy SET is_new = 0 WHERE chunk = ?1", [chunk.cast_signed()]).map(drop)
    }

    pub fn mark_tidy(&self, chunk: ChunkId) -> Result<()> {
        self.execute("DELETE FROM untidy WHERE chunk = ?1", [chunk.cast_signed()]).map(drop)
    }

    /// The first untidy chunk from `from` on, and whether it is new on the list. With `or_seen` it need not be.
    pub fn next_untidy(&self, from: ChunkId, or_seen: bool) -> Result<Option<(ChunkId, bool)>> {
        let sql = "SELECT chunk, is_new FROM untidy WHERE chunk >= ?1 AND (is_new OR ?2) ORDER BY chunk LIMIT 1";
        self.one(sql, (clamped(from), or_seen), |row| Ok((number(row, 0)?, row.get(1)?)))
    }
}
