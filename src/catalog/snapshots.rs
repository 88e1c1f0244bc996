//! The list of snapshots. Every change looks at it, so it is kept in memory too.

use std::sync::Arc;

use super::{Catalog, Time, number};
use crate::base::error::Result;

pub const SNAPSHOTS_MAX: usize = 4096;

/// It is drawn from the inode numbers. So it never comes again, and only inodes below it are in the snapshot.
pub type SnapshotId = u64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// Tells its files from those of other snapshots, in the inode numbers that programs see.
    pub number: u16,
    /// In seconds since 1970.
    pub created: i64,
    /// The catalog has lost rows that may have been its, so nothing in it can be vouched for.
    pub is_damaged: bool,
    /// The pool is being rolled back to it.
    pub is_target: bool,
    pub name: String,
}

#[derive(Clone, Default)]
pub struct Snapshots {
    /// Oldest first.
    pub all: Vec<Snapshot>,
    /// When the list last changed, or else when its newest was made. `None` if it has been empty since the opening.
    pub changed: Option<Time>,
}

impl Snapshots {
    pub fn named(&self, name: &[u8]) -> Option<&Snapshot> {
        self.all.iter().find(|snapshot| snapshot.name.as_bytes() == name)
    }

    pub fn contains(&self, id: SnapshotId) -> bool {
        self.all.binary_search_by_key(&id, |snapshot| snapshot.id).is_ok()
    }

    /// The newest that is older than `id`.
    pub fn before(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.all[..self.all.partition_point(|snapshot| snapshot.id < id)].last()
    }

    /// The snapshot that an unfinished rollback leads to.
    pub fn target(&self) -> Option<&Snapshot> {
        self.all.last().filter(|snapshot| snapshot.is_target)
    }
}

fn snapshot(row: &rusqlite::Row) -> rusqlite::Result<Snapshot> {
    let name: Vec<u8> = row.get(5)?;
    Ok(Snapshot {
        id: number(row, 0)?,
        number: row.get(1)?,
        created: row.get(2)?,
        is_damaged: row.get(3)?,
        is_target: row.get(4)?,
        name: String::from_utf8_lossy(&name).into_owned(),
    })
}

impl Catalog {
    pub(super) fn load_snapshots(&self) -> Result<()> {
        let sql = "SELECT id, number, created, is_damaged, is_target, name FROM snapshot ORDER BY id LIMIT ?1";
        let all = self.all(sql, [SNAPSHOTS_MAX as i64], snapshot)?;
        let changed = all.last().map(|newest| Time { seconds: newest.created, nanoseconds: 0 });
        self.snapshots.replace(Arc::new(Snapshots { all, changed }));
        Ok(())
    }

    pub fn snapshots(&self) -> Arc<Snapshots> {
        self.snapshots.borrow().clone()
    }

    fn edit_snapshots(&self, edit: impl FnOnce(&mut Vec<Snapshot>)) {
        let mut shared = self.snapshots.borrow_mut();
        let snapshots = Arc::make_mut(&mut shared);
        edit(&mut snapshots.all);
        snapshots.changed = Some(Time::now());
    }

    /// Adds the snapshot, or replaces the one with its id.
    pub fn put_snapshot(&self, snapshot: &Snapshot) -> Result<()> {
        let Snapshot { id, number, created, is_damaged, is_target, name } = snapshot;
        let values = (id.cast_signed(), number, created, is_damaged, is_target, name.as_bytes());
        self.execute("INSERT OR REPLACE INTO snapshot VALUES (?1, ?2, ?3, ?4, ?5, ?6)", values)?;
        self.edit_snapshots(|all| match all.binary_search_by_key(id, |other| other.id) {
            Ok(index) => all[index] = snapshot.clone(),
            Err(index) => all.insert(index, snapshot.clone()),
        });
        Ok(())
    }

    pub fn delete_snapshot(&self, id: SnapshotId) -> Result<()> {
        self.execute("DELETE FROM snapshot WHERE id = ?1", [id.cast_signed()])?;
        self.edit_snapshots(|all| all.retain(|snapshot| snapshot.id != id));
        Ok(())
    }
}
