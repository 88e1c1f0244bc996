//! What inodes lost when the catalog was rebuilt. Only a rebuilt catalog has this table.

use std::collections::BTreeSet;
use std::ops::Range;

use rusqlite::Connection;

use super::{Catalog, HOLDERS, Ino, number, record};
use crate::base::error::Result;
use crate::base::frame;

pub(super) const TABLE: &str =
    "CREATE TABLE damage (ino INTEGER PRIMARY KEY, has_lost_contents INTEGER NOT NULL, ranges BLOB NOT NULL)";

/// The inodes that have a row. They are kept in memory, so that no other file pays for a look.
pub(super) fn damaged_inodes(connection: &Connection) -> Result<BTreeSet<Ino>> {
    if !connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = 'damage'")?.exists([])? {
        return Ok(BTreeSet::new());
    }
    let mut statement = connection.prepare("SELECT ino FROM damage")?;
    Ok(statement.query_map([], |row| number(row, 0))?.collect::<rusqlite::Result<_>>()?)
}

impl Catalog {
    /// The parts of the inode's contents that are not known, or `None` if it has lost nothing.
    /// There are none if it has lost only attributes or names.
    pub fn damage(&self, ino: Ino) -> Result<Option<Vec<Range<u64>>>> {
        if !self.damaged.borrow().contains(&ino) {
            return Ok(None);
        }
        self.one("SELECT ranges FROM damage WHERE ino = ?1", [ino.cast_signed()], |row| record(row, 0))
    }

    /// At least the inodes that have lost something.
    pub fn damaged_inodes(&self) -> BTreeSet<Ino> {
        self.damaged.borrow().clone()
    }

    /// Whether the catalog has ever been rebuilt.
    pub fn was_rebuilt(&self) -> Result<bool> {
        Ok(self.connection.table_exists(None, "damage")?)
    }

    /// Whether any inode that has a name has lost something.
    pub fn has_damage(&self) -> Result<bool> {
        for ino in self.damaged.borrow().range(..HOLDERS) {
            if self.damage(*ino)?.is_some() && self.inode(*ino)?.is_some_and(|inode| inode.links > 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn put_damage(&self, ino: Ino, ranges: &[Range<u64>]) -> Result<()> {
        self.damaged.borrow_mut().insert(ino);
        let values = (ino.cast_signed(), !ranges.is_empty(), frame::encode(&ranges));
        self.execute("INSERT OR REPLACE INTO damage VALUES (?1, ?2, ?3)", values).map(drop)
    }

    pub fn delete_damage(&self, ino: Ino) -> Result<()> {
        if self.damaged.borrow().contains(&ino) {
            self.execute("DELETE FROM damage WHERE ino = ?1", [ino.cast_signed()])?;
        }
        Ok(())
    }

    /// Forgets the damage of all inodes whose contents are whole.
    pub fn delete_light_damage(&self) -> Result<()> {
        if !self.damaged.borrow().is_empty() {
            self.execute("DELETE FROM damage WHERE NOT has_lost_contents", [])?;
        }
        Ok(())
    }
}
