//! Which versions each file has for the snapshots, and how many bytes they hold in all.

use std::ops::Range;

use super::{Catalog, Ino, Inode, SnapshotId, clamped, number};
use crate::base::error::Result;

/// The numbers of files fit so many bits.
pub const INO_BITS: u32 = 50;
/// A holder's number is this plus one that no file has.
pub const HOLDERS: Ino = 1 << INO_BITS;

pub fn is_holder(ino: Ino) -> bool {
    ino >> INO_BITS == 1
}

/// A file as it was in a snapshot, made when it first changed after that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub ino: Ino,
    pub snapshot: SnapshotId,
    /// The inode that has the file's old attributes, and those of its bytes or entries that have changed.
    pub holder: Ino,
    /// Those that the file had. The holder counts only its own.
    pub allocated_bytes: u64,
}

fn version(row: &rusqlite::Row) -> rusqlite::Result<Version> {
    Ok(Version {
        ino: number(row, 0)?,
        snapshot: number(row, 1)?,
        holder: number(row, 2)?,
        allocated_bytes: number(row, 3)?,
    })
}

impl Catalog {
    /// The file's versions within `snapshots`, oldest first.
    pub fn versions(&self, ino: Ino, snapshots: Range<SnapshotId>) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM version WHERE ino = ?1 AND snapshot >= ?2 AND snapshot < ?3 ORDER BY snapshot";
        self.all(sql, [ino.cast_signed(), clamped(snapshots.start), clamped(snapshots.end)], version)
    }

    /// The file's oldest version from `snapshot` on.
    pub fn first_version(&self, ino: Ino, snapshot: SnapshotId) -> Result<Option<Version>> {
        let sql = "SELECT * FROM version WHERE ino = ?1 AND snapshot >= ?2 ORDER BY snapshot LIMIT 1";
        self.one(sql, [ino.cast_signed(), clamped(snapshot)], version)
    }

    /// The first version of any file from this one on, in the order of their snapshots.
    pub fn next_version(&self, snapshot: SnapshotId, ino: Ino) -> Result<Option<Version>> {
        let sql = "SELECT * FROM version WHERE (snapshot, ino) >= (?1, ?2) ORDER BY snapshot, ino LIMIT 1";
        self.one(sql, [clamped(snapshot), clamped(ino)], version)
    }

    /// The next few versions of all files after this one, in the order of their files.
    pub fn versions_after(&self, ino: Ino, snapshot: SnapshotId) -> Result<Vec<Version>> {
        let sql = "SELECT * FROM version WHERE (ino, snapshot) > (?1, ?2) ORDER BY ino, snapshot LIMIT 256";
        self.all(sql, [ino.cast_signed(), snapshot.cast_signed()], version)
    }

    pub fn insert_version(&self, version: &Version) -> Result<()> {
        let values = [version.ino, version.snapshot, version.holder, version.allocated_bytes].map(u64::cast_signed);
        self.execute("INSERT INTO version VALUES (?1, ?2, ?3, ?4)", values).map(drop)
    }

    pub fn delete_version(&self, version: &Version) -> Result<()> {
        let key = [version.ino, version.snapshot].map(u64::cast_signed);
        self.execute("DELETE FROM version WHERE ino = ?1 AND snapshot = ?2", key).map(drop)
    }

    /// The holders that no version names.
    pub fn stray_holders(&self) -> Result<Vec<Ino>> {
        let sql = "SELECT ino FROM inode WHERE ino >= ?1 AND ino NOT IN (SELECT holder FROM version)";
        self.all(sql, [HOLDERS.cast_signed()], |row| number(row, 0))
    }

    /// The `allocated_bytes` of all holders together.
    pub fn held_bytes(&self) -> u64 {
        self.held_bytes.get()
    }

    pub fn set_held_bytes(&self, bytes: u64) {
        self.held_bytes.set(bytes);
    }

    /// To be called before an inode's row is written or deleted.
    pub(super) fn count_held_bytes(&self, ino: Ino, new: Option<&Inode>) -> Result<()> {
        if is_holder(ino) {
            let old_bytes = self.inode(ino)?.map_or(0, |old| old.allocated_bytes);
            let new_bytes = new.map_or(0, |new| new.allocated_bytes);
            self.set_held_bytes(self.held_bytes().saturating_add(new_bytes).saturating_sub(old_bytes));
        }
        Ok(())
    }

    pub(super) fn load_held_bytes(&self) -> Result<()> {
        let bytes = self.one("SELECT bytes FROM held", [], |row| number(row, 0))?.unwrap_or(0);
        self.held_bytes.set(bytes);
        self.saved_held_bytes.set(bytes);
        Ok(())
    }

    pub(super) fn save_held_bytes(&self) -> Result<()> {
        if self.saved_held_bytes.get() != self.held_bytes() {
            let sql = "INSERT OR REPLACE INTO held (rowid, bytes) VALUES (1, ?1)";
            self.execute(sql, [self.held_bytes().cast_signed()])?;
            self.saved_held_bytes.set(self.held_bytes());
        }
        Ok(())
    }
}
