//! Which chunk holds which part of which file, with the store's record of each.

use std::ops::Range;

use super::{Catalog, Ino, number, record};
use crate::base::error::Result;
use crate::base::frame;
use crate::format::{ChunkId, Layout};

pub struct ChunkRow {
    pub ino: Ino,
    /// The chunk's offset in the file, divided by the pool's chunk size.
    pub position: u64,
    pub layout: Layout,
}

fn chunk_row(row: &rusqlite::Row) -> rusqlite::Result<ChunkRow> {
    Ok(ChunkRow { ino: number(row, 0)?, position: number(row, 1)?, layout: record(row, 2)? })
}

fn clamped(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

impl Catalog {
    pub fn chunk(&self, id: ChunkId) -> Result<Option<ChunkRow>> {
        self.one("SELECT ino, position, layout FROM chunk WHERE id = ?1", [id.cast_signed()], chunk_row)
    }

    /// The file's first chunk within `positions`.
    pub fn first_chunk(&self, ino: Ino, positions: Range<u64>) -> Result<Option<ChunkRow>> {
        let sql = "SELECT ino, position, layout FROM chunk WHERE ino = ?1 AND position >= ?2 AND position < ?3 ORDER BY position LIMIT 1";
        self.one(sql, [ino.cast_signed(), clamped(positions.start), clamped(positions.end)], chunk_row)
    }

    /// The next few chunks of all files, in order of id.
    pub fn chunks_after(&self, id: ChunkId) -> Result<Vec<ChunkRow>> {
        self.all("SELECT ino, position, layout FROM chunk WHERE id > ?1 ORDER BY id LIMIT 64", [clamped(id)], chunk_row)
    }

    pub fn insert_chunk(&self, ino: Ino, position: u64, layout: &Layout) -> Result<()> {
        let values = (layout.id.cast_signed(), ino.cast_signed(), clamped(position), frame::encode(layout));
        self.execute("INSERT INTO chunk VALUES (?1, ?2, ?3, ?4)", values).map(drop)
    }

    pub fn update_chunk(&self, layout: &Layout) -> Result<()> {
        self.execute("UPDATE chunk SET layout = ?2 WHERE id = ?1", (layout.id.cast_signed(), frame::encode(layout)))
            .map(drop)
    }

    pub fn delete_chunk(&self, id: ChunkId) -> Result<()> {
        self.execute("DELETE FROM chunk WHERE id = ?1", [id.cast_signed()]).map(drop)
    }
}
