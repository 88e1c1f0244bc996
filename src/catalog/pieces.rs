//! The bytes of the smallest files and symlinks, in pieces, so that a small change rewrites little.
//! A piece that is absent or short reads as zeros.

use std::ops::Range;

use super::{Catalog, HOLDERS, Ino, number};
use crate::base::error::Result;

pub const PIECE_BYTES: u64 = 32 << 10;
/// How many pieces the format allows an inode.
pub const PIECES_MAX: u64 = 64;

fn id(ino: Ino, index: u64) -> i64 {
    ino.wrapping_mul(PIECES_MAX).wrapping_add(index.min(PIECES_MAX)).cast_signed()
}

impl Catalog {
    pub fn piece(&self, ino: Ino, index: u64) -> Result<Vec<u8>> {
        if index >= PIECES_MAX {
            return Ok(Vec::new());
        }
        let bytes: Option<Vec<u8>> =
            self.one("SELECT bytes FROM piece WHERE id = ?1", [id(ino, index)], |row| row.get(0))?;
        Ok(bytes.filter(|bytes| bytes.len() as u64 <= PIECE_BYTES).unwrap_or_default())
    }

    /// The byte ranges of the file that its pieces cover.
    pub fn piece_ranges(&self, ino: Ino) -> Result<Vec<Range<u64>>> {
        self.all(
            "SELECT id, length(bytes) FROM piece WHERE id >= ?1 AND id < ?2 ORDER BY id",
            [id(ino, 0), id(ino, PIECES_MAX)],
            |row| {
                let start = number(row, 0)? % PIECES_MAX * PIECE_BYTES;
                Ok(start..start + number(row, 1)?.min(PIECE_BYTES))
            },
        )
    }

    /// The first file from `from` on that has a piece which reaches beyond `bytes` of its file.
    pub fn next_with_piece_over(&self, from: Ino, bytes: u64) -> Result<Option<Ino>> {
        let sql = "SELECT id FROM piece WHERE id >= ?1 AND (id % 64 > 0 OR length(bytes) > ?2) ORDER BY id LIMIT 1";
        let found = self.one(sql, [id(from, 0), bytes.cast_signed()], |row| number(row, 0))?;
        Ok(found.map(|id| id / PIECES_MAX).filter(|ino| (from..HOLDERS).contains(ino)))
    }

    pub fn put_piece(&self, ino: Ino, index: u64, bytes: &[u8]) -> Result<()> {
        assert!(index < PIECES_MAX);
        let sql = "INSERT INTO piece VALUES (?1, ?2) ON CONFLICT DO UPDATE SET bytes = excluded.bytes";
        self.execute(sql, (id(ino, index), bytes)).map(drop)
    }

    /// `to` has none so far.
    pub fn copy_pieces(&self, from: Ino, to: Ino) -> Result<()> {
        let sql = "INSERT INTO piece SELECT id - ?1 + ?3, bytes FROM piece WHERE id >= ?1 AND id < ?2";
        self.execute(sql, [id(from, 0), id(from, PIECES_MAX), id(to, 0)]).map(drop)
    }

    pub fn delete_pieces(&self, ino: Ino, indexes: Range<u64>) -> Result<()> {
        self.execute("DELETE FROM piece WHERE id >= ?1 AND id < ?2", [id(ino, indexes.start), id(ino, indexes.end)])
            .map(drop)
    }
}
