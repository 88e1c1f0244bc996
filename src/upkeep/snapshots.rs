//! The commands on snapshots. Each that changes something returns when that is durable.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::retention::{Retention, is_automatic, name_for};
use super::{JobKind, Upkeep};
use crate::base::error::{Errno, Error, Result};
use crate::base::text::show;
use crate::fs::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub name: String,
    /// In seconds since 1970.
    pub created: i64,
    /// What deleting it alone would free.
    pub unique_bytes: u64,
    /// Whether it is named by its time, so that pruning may delete it.
    pub automatic: bool,
    pub damaged: bool,
}

impl Upkeep {
    /// Oldest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotStatus>> {
        let mut listed = Vec::new();
        for snapshot in self.fs.snapshots() {
            listed.push(SnapshotStatus {
                unique_bytes: self.fs.unique_bytes(&snapshot)?,
                created: snapshot.created,
                automatic: is_automatic(&snapshot.name),
                damaged: snapshot.is_damaged,
                name: snapshot.name,
            });
        }
        Ok(listed)
    }

    /// Whether the newest snapshot that is named by its time differs from the files, or there is none.
    pub fn has_changed_since_automatic_snapshot(&self) -> Result<bool> {
        match self.fs.snapshots().iter().rfind(|snapshot| is_automatic(&snapshot.name)) {
            Some(newest) if !newest.is_damaged => self.fs.has_changed_since(newest),
            _ => Ok(true),
        }
    }

    /// If this second has its snapshot already, it waits for the next.
    fn create_automatic_snapshot(&self) -> Result<String> {
        const WAITS_MAX: usize = 8;
        let mut wait_count = 0;
        loop {
            let now = Time::now();
            let name = name_for(now.seconds);
            match self.fs.create_snapshot(&name) {
                Err(_) if wait_count < WAITS_MAX && self.fs.snapshot_root(&name).is_ok() => wait_count += 1,
                other => return other.map(|()| name),
            }
            std::thread::sleep(Duration::from_secs(1).saturating_sub(Duration::from_nanos(now.nanoseconds.into())));
        }
    }

    /// Returns its name.
    pub fn create_snapshot(&self, name: Option<&str>) -> Result<String> {
        let created = match name {
            Some(name) => self.fs.create_snapshot(name).map(|()| name.to_owned()),
            None => self.create_automatic_snapshot(),
        };
        let name = created.map_err(|error| match error.is(Errno::NOSPC) {
            true => Error::failed("the pool is too full for a snapshot. Delete files or snapshots first"),
            false => error,
        })?;
        self.fs.commit().map(|()| name)
    }

    /// Why programs cannot get at the snapshots, if they cannot.
    pub fn snapshot_folder_warning(&self) -> Option<String> {
        let is_hidden = self.fs.snapshot_totals().count > 0 && self.fs.is_snapshot_folder_taken();
        is_hidden.then(|| {
            format!(
                "the pool has a {} of its own, so its snapshots are not shown. Mount it with -o snapshot_dir=NAME",
                show(OsStr::from_bytes(&self.fs.snapshot_folder()))
            )
        })
    }

    /// A mounted pool frees the space in the background. Nobody else would in one that is not.
    fn commit_and_free(&self) -> Result<()> {
        self.fs.commit()?;
        if self.mountpoint.is_none()
            && let Err(error) = self.fs.compact(&self.new_job(JobKind::CatchUp, None))
        {
            log::warn!("some of the space is not free until the pool is mounted: {error}");
        }
        self.forget_deleted_losses();
        Ok(())
    }

    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.fs.delete_snapshots(names)?;
        self.commit_and_free()
    }

    /// The snapshots that pruning would delete.
    pub fn surplus_snapshots(&self, retention: Retention) -> Vec<String> {
        retention.surplus(self.fs.snapshots().iter().map(|snapshot| snapshot.name.as_str()))
    }

    pub fn roll_back(&self, name: &str, discards_later: bool) -> Result<()> {
        if let Some(mountpoint) = &self.mountpoint {
            return Err(Error::failed(format!(
                "the pool is mounted on {}. Unmount it for a rollback, or copy from the snapshot instead",
                show(mountpoint)
            )));
        }
        self.fs.roll_back(name, discards_later)?;
        self.note_losses_brought_back(self.fs.snapshot_root(name)?);
        self.commit_and_free()
    }
}
