//! The parts of a version that were holes, and may be none in the file any more.

use std::ops::Range;

use super::{Catalog, Ino, clamped, number};
use crate::base::error::Result;

fn hole(row: &rusqlite::Row) -> rusqlite::Result<Range<u64>> {
    let (start, length) = (number(row, 0)?, number(row, 1)?);
    if start >= 1 << 62 || !(1..1 << 62).contains(&length) {
        return Err(rusqlite::Error::IntegralValueOutOfRange(0, start.cast_signed()));
    }
    Ok(start..start + length)
}

impl Catalog {
    /// The holder's holes that overlap `range`, whole and in order.
    pub fn holes(&self, holder: Ino, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let sql = "SELECT start, length FROM hole WHERE ino = ?1 AND start < ?3
            AND start >= coalesce((SELECT max(start) FROM hole WHERE ino = ?1 AND start <= ?2), ?2)
            AND start + length > ?2 ORDER BY start";
        self.all(sql, [holder.cast_signed(), clamped(range.start), clamped(range.end)], hole)
    }

    pub fn first_hole(&self, holder: Ino) -> Result<Option<Range<u64>>> {
        self.one("SELECT start, length FROM hole WHERE ino = ?1 ORDER BY start LIMIT 1", [holder.cast_signed()], hole)
    }

    /// Adds `range`, as one hole with those that it touches.
    pub fn add_hole(&self, holder: Ino, mut range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        for neighbour in self.holes(holder, range.start.saturating_sub(1)..range.end + 1)? {
            self.delete_hole(holder, neighbour.start)?;
            range = range.start.min(neighbour.start)..range.end.max(neighbour.end);
        }
        let values = [holder, range.start, range.end - range.start].map(u64::cast_signed);
        self.execute("INSERT INTO hole VALUES (?1, ?2, ?3)", values).map(drop)
    }

    pub fn delete_hole(&self, holder: Ino, start: u64) -> Result<()> {
        self.execute("DELETE FROM hole WHERE ino = ?1 AND start = ?2", [holder, start].map(u64::cast_signed)).map(drop)
    }
}
