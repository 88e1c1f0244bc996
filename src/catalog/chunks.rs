//! The list of chunks: whose each is, and the store's record of it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{Catalog, Ino, clamped, number};
use crate::base::error::{Error, Result};
use crate::code::Spec;
use crate::format::{ChunkId, Layout};

/// The owner of copies that are not finished.
pub const NO_FILE: Ino = 0;
/// The owner of the chunks that files share. Their positions give their order.
pub const PACKS: Ino = Ino::MAX;

#[derive(Clone, Copy)]
pub struct ChunkRow {
    pub id: ChunkId,
    pub ino: Ino,
    /// The chunk's offset in the file, divided by the pool's chunk size.
    pub position: u64,
}

fn chunk_row(row: &rusqlite::Row) -> rusqlite::Result<ChunkRow> {
    Ok(ChunkRow { id: number(row, 0)?, ino: number(row, 1)?, position: number(row, 2)? })
}

impl Catalog {
    pub fn chunk(&self, id: ChunkId) -> Result<Option<ChunkRow>> {
        self.one("SELECT id, ino, position FROM chunk WHERE id = ?1", [id.cast_signed()], chunk_row)
    }

    /// The record of a chunk that a row of the catalog names.
    pub fn layout(&self, id: ChunkId) -> Result<Layout> {
        let decode = |row: &rusqlite::Row| Ok(row.get_ref(0)?.as_blob().ok().and_then(Layout::from_blob));
        let layout = self.one("SELECT layout FROM chunk WHERE id = ?1", [id.cast_signed()], decode)?.flatten();
        let damaged = || Error::unavailable(format!("the record of chunk {id:x} is damaged"));
        layout.filter(|layout| layout.id == id).ok_or_else(damaged)
    }

    /// The file's first chunk within `positions`.
    pub fn first_chunk(&self, ino: Ino, positions: Range<u64>) -> Result<Option<ChunkRow>> {
        let sql = "SELECT id, ino, position FROM chunk WHERE ino = ?1 AND position >= ?2 AND position < ?3
            ORDER BY position LIMIT 1";
        self.one(sql, [ino.cast_signed(), clamped(positions.start), clamped(positions.end)], chunk_row)
    }

    /// The file's chunk within `positions` that has `skipped` others after it.
    pub fn chunk_from_end(&self, ino: Ino, positions: Range<u64>, skipped: u32) -> Result<Option<ChunkRow>> {
        let sql = "SELECT id, ino, position FROM chunk WHERE ino = ?1 AND position >= ?2 AND position < ?3
            ORDER BY position DESC LIMIT 1 OFFSET ?4";
        self.one(sql, [ino.cast_signed(), clamped(positions.start), clamped(positions.end), skipped.into()], chunk_row)
    }

    /// The next few chunks of all owners, in order of id.
    pub fn chunks_after(&self, id: ChunkId) -> Result<Vec<ChunkRow>> {
        self.all("SELECT id, ino, position FROM chunk WHERE id > ?1 ORDER BY id LIMIT 64", [clamped(id)], chunk_row)
    }

    /// The chunks and packs in which a file has bytes.
    pub fn chunks_of(&self, ino: Ino) -> Result<Vec<ChunkId>> {
        let sql = "SELECT id FROM chunk WHERE ino = ?1 UNION SELECT chunk FROM extent WHERE ino = ?1";
        self.all(sql, [ino.cast_signed()], |row| number(row, 0))
    }

    /// How many chunks each code has.
    pub fn census(&self) -> Result<BTreeMap<Spec, u64>> {
        let mut census = BTreeMap::new();
        let mut after = 0;
        loop {
            let rows = self.chunks_after(after)?;
            let Some(last) = rows.last() else { return Ok(census) };
            after = last.id;
            for row in rows {
                *census.entry(self.layout(row.id)?.spec).or_default() += 1;
            }
        }
    }

    pub fn insert_chunk(&self, ino: Ino, position: u64, layout: &Layout) -> Result<()> {
        let values = (layout.id.cast_signed(), ino.cast_signed(), clamped(position), layout.to_blob());
        self.execute("INSERT INTO chunk VALUES (?1, ?2, ?3, ?4)", values).map(drop)
    }

    pub fn update_chunk(&self, layout: &Layout) -> Result<()> {
        self.execute("UPDATE chunk SET layout = ?2 WHERE id = ?1", (layout.id.cast_signed(), layout.to_blob()))
            .map(drop)
    }

    /// Turns a file's own chunk into a pack, in which nothing lives so far.
    pub fn make_pack_of(&self, id: ChunkId) -> Result<()> {
        let sql = "UPDATE chunk SET ino = ?2, position = id WHERE id = ?1";
        self.execute(sql, [id, PACKS].map(u64::cast_signed)).map(drop)
    }

    pub fn delete_chunk(&self, id: ChunkId) -> Result<()> {
        self.execute("DELETE FROM chunk WHERE id = ?1", [id.cast_signed()])?;
        self.mark_tidy(id)
    }
}
