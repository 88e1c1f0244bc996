//! Extended attributes, ACLs among them.

use super::{Catalog, Ino, number};
use crate::base::error::Result;

impl Catalog {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.one("SELECT value FROM xattr WHERE ino = ?1 AND name = ?2", (ino.cast_signed(), name), |row| row.get(0))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.all("SELECT name FROM xattr WHERE ino = ?1 ORDER BY name", [ino.cast_signed()], |row| row.get(0))
    }

    pub fn has_xattr(&self, ino: Ino, name: &[u8]) -> Result<bool> {
        let sql = "SELECT 1 FROM xattr WHERE ino = ?1 AND name = ?2";
        Ok(self.one(sql, (ino.cast_signed(), name), |_| Ok(()))?.is_some())
    }

    /// The length of all the inode's names, each with a NUL after it.
    pub fn xattr_list_bytes(&self, ino: Ino) -> Result<u64> {
        let sql = "SELECT coalesce(sum(length(name) + 1), 0) FROM xattr WHERE ino = ?1";
        Ok(self.one(sql, [ino.cast_signed()], |row| number(row, 0))?.unwrap_or(0))
    }

    pub fn put_xattr(&self, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
        let sql = "INSERT INTO xattr VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = excluded.value";
        self.execute(sql, (ino.cast_signed(), name, value)).map(drop)
    }

    /// `to` has none so far.
    pub fn copy_xattrs(&self, from: Ino, to: Ino) -> Result<()> {
        let sql = "INSERT INTO xattr SELECT ?2, name, value FROM xattr WHERE ino = ?1";
        self.execute(sql, [from, to].map(u64::cast_signed)).map(drop)
    }

    /// Returns whether there was one.
    pub fn delete_xattr(&self, ino: Ino, name: &[u8]) -> Result<bool> {
        Ok(self.execute("DELETE FROM xattr WHERE ino = ?1 AND name = ?2", (ino.cast_signed(), name))? > 0)
    }

    pub fn delete_xattrs(&self, ino: Ino) -> Result<()> {
        self.execute("DELETE FROM xattr WHERE ino = ?1", [ino.cast_signed()]).map(drop)
    }
}
