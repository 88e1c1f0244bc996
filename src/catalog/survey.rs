//! Questions about whole tables, for checking them against each other.

use std::ops::Range;

use super::{Catalog, Entry, HOLDERS, Ino, Inode, number, record};
use crate::base::error::Result;
use crate::format::ChunkId;

impl Catalog {
    /// The next few inodes after `ino`.
    pub fn inodes_after(&self, ino: Ino) -> Result<Vec<Inode>> {
        let sql = "SELECT ino, record FROM inode WHERE ino > ?1 ORDER BY ino LIMIT 256";
        self.all(sql, [ino.cast_signed()], |row| Ok(Inode { ino: number(row, 0)?, ..record(row, 1)? }))
    }

    /// The next few entries of all directories after this one, each with its directory.
    pub fn entries_after(&self, parent: Ino, name: &[u8]) -> Result<Vec<(Ino, Entry)>> {
        let sql = "SELECT name, ino, kind, cookie, parent FROM entry WHERE (parent, name) > (?1, ?2)
            ORDER BY parent, name LIMIT 256";
        self.all(sql, (parent.cast_signed(), name), |row| Ok((number(row, 4)?, super::entries::entry(row)?)))
    }

    /// The inodes that have no row although other rows speak of them, each with the `S_IFMT` bits that those suggest.
    pub fn missing_inodes(&self) -> Result<Vec<(Ino, u32)>> {
        // In each group SQLite takes the kind from the row with the lowest rank.
        let sql = "SELECT ino, kind, min(rank) FROM (
                SELECT 1 AS ino, 4 AS kind, 0 AS rank
                UNION ALL SELECT parent, 4, 0 FROM entry
                UNION ALL SELECT ino, kind, 1 FROM entry WHERE parent < ?1
                UNION ALL SELECT id / 64, 8, 2 FROM piece
                UNION ALL SELECT ino, 8, 2 FROM chunk
                UNION ALL SELECT ino, 8, 2 FROM extent
                UNION ALL SELECT ino, 8, 2 FROM xattr
                UNION ALL SELECT ino, 8, 2 FROM hole
                UNION ALL SELECT holder, 8, 2 FROM version
            ) WHERE ino > 0 AND ino NOT IN (SELECT ino FROM inode) GROUP BY ino";
        self.all(sql, [HOLDERS.cast_signed()], |row| Ok((number(row, 0)?, (number(row, 1)? as u32 & 0o17) << 12)))
    }

    /// The highest number that has been drawn: for a file, a holder or a snapshot.
    pub fn last_ino(&self) -> Result<Ino> {
        let sql = "SELECT coalesce(max(drawn), 0) FROM (
                SELECT max(ino) AS drawn FROM inode WHERE ino < ?1
                UNION ALL SELECT max(ino) - ?1 FROM inode WHERE ino >= ?1
                UNION ALL SELECT max(id) FROM snapshot
                UNION ALL SELECT max(snapshot) FROM version
            )";
        Ok(self.one(sql, [HOLDERS.cast_signed()], |row| number(row, 0))?.unwrap_or(0))
    }

    /// The part of the file that each of its extents covers, and whether the extent's pack is listed.
    pub fn extent_ranges(&self, ino: Ino) -> Result<Vec<(Range<u64>, bool)>> {
        let sql = "SELECT start, length, EXISTS (SELECT 1 FROM chunk WHERE id = extent.chunk AND chunk.ino = -1)
            FROM extent WHERE ino = ?1 ORDER BY start";
        self.all(sql, [ino.cast_signed()], |row| {
            let start = number(row, 0)?;
            Ok((start..start.saturating_add(number(row, 1)?), row.get(2)?))
        })
    }

    pub fn delete_extents_without_pack(&self, ino: Ino) -> Result<()> {
        let sql = "DELETE FROM extent WHERE ino = ?1
            AND NOT EXISTS (SELECT 1 FROM chunk WHERE id = extent.chunk AND chunk.ino = -1)";
        self.execute(sql, [ino.cast_signed()]).map(drop)
    }

    /// Strikes off the packs that no extent lies in, but for `kept`, and has the others looked at for dead bytes.
    pub fn review_packs(&self, kept: Option<ChunkId>) -> Result<()> {
        let sql = "DELETE FROM chunk WHERE ino = -1 AND id IS NOT ?1
            AND NOT EXISTS (SELECT 1 FROM extent WHERE extent.chunk = chunk.id)";
        self.execute(sql, [kept.map(ChunkId::cast_signed)])?;
        self.execute("INSERT OR REPLACE INTO untidy SELECT id, 1 FROM chunk WHERE ino = -1", []).map(drop)
    }

    pub fn has_chunks_or_extents(&self, ino: Ino) -> Result<bool> {
        let sql = "SELECT 1 FROM chunk WHERE ino = ?1 UNION ALL SELECT 1 FROM extent WHERE ino = ?1";
        Ok(self.one(sql, [ino.cast_signed()], |_| Ok(()))?.is_some())
    }

    pub fn delete_chunks_and_extents(&self, ino: Ino) -> Result<()> {
        self.execute("DELETE FROM chunk WHERE ino = ?1", [ino.cast_signed()])?;
        self.execute("DELETE FROM extent WHERE ino = ?1", [ino.cast_signed()]).map(drop)
    }
}
