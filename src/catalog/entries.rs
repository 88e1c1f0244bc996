//! Directory entries. Each has a cookie that rises within its directory and never
//! changes, so a listing can go on from any entry whatever happened meanwhile.

use super::{Catalog, Ino, number};
use crate::base::error::Result;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Vec<u8>,
    pub ino: Ino,
    /// The `S_IFMT` bits of the inode's mode.
    pub kind: u32,
    pub cookie: u64,
}

const KIND_SHIFT: u32 = 12;

pub(super) fn entry(row: &rusqlite::Row) -> rusqlite::Result<Entry> {
    Ok(Entry {
        name: row.get(0)?,
        ino: number(row, 1)?,
        kind: row.get::<_, u32>(2)? << KIND_SHIFT,
        cookie: number(row, 3)?,
    })
}

impl Catalog {
    pub fn entry(&self, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
        self.one(
            "SELECT name, ino, kind, cookie FROM entry WHERE parent = ?1 AND name = ?2",
            (parent.cast_signed(), name),
            entry,
        )
    }

    pub fn entry_with_cookie(&self, parent: Ino, cookie: u64) -> Result<Option<Entry>> {
        let sql = "SELECT name, ino, kind, cookie FROM entry WHERE parent = ?1 AND cookie = ?2";
        self.one(sql, [parent, cookie].map(u64::cast_signed), entry)
    }

    /// Up to `limit` entries whose cookies are above `after`, in that order.
    pub fn entries(&self, parent: Ino, after: u64, limit: u32) -> Result<Vec<Entry>> {
        let sql = "SELECT name, ino, kind, cookie FROM entry WHERE parent = ?1 AND cookie > ?2 ORDER BY cookie";
        // A limit in the statement would have SQLite plan it anew for each value.
        let mut statement = self.connection.prepare_cached(sql)?;
        let rows = statement.query_map((parent.cast_signed(), after.cast_signed()), entry)?;
        Ok(rows.take(limit as usize).collect::<rusqlite::Result<_>>()?)
    }

    /// Adds the entry, or replaces the one of that name.
    pub fn put_entry(&self, parent: Ino, entry: &Entry) -> Result<()> {
        let values = (
            parent.cast_signed(),
            &entry.name,
            entry.ino.cast_signed(),
            entry.kind >> KIND_SHIFT,
            entry.cookie.cast_signed(),
        );
        self.execute("INSERT OR REPLACE INTO entry VALUES (?1, ?2, ?3, ?4, ?5)", values).map(drop)
    }

    pub fn delete_entry(&self, parent: Ino, name: &[u8]) -> Result<()> {
        self.execute("DELETE FROM entry WHERE parent = ?1 AND name = ?2", (parent.cast_signed(), name)).map(drop)
    }
}
