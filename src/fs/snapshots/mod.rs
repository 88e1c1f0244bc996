//! Snapshots: the whole tree as it was, read-only.
//!
//! Making one adds a row and nothing else. When a file first changes after that, it gets a
//! *version* for the newest snapshot. The version's *holder* is an inode without a name. It has the
//! file's old attributes, and is handed the bytes or entries that the file is about to lose.
//! A snapshot shows a file through *layers*: its versions from that snapshot on, and last the
//! file itself. The first layer that has a byte or an entry counts.
//!
//! So every extent has one owner, and repair, compaction and reshaping need not know of snapshots.
//! The live files never look at a version, however many there are.

mod bytes;
mod hand_over;
mod heirs;
mod losses;
mod numbers;
mod reaping;
mod rollback;
mod tree;

use std::collections::BTreeSet;

pub(super) use self::bytes::{Source, sources};
pub(super) use self::numbers::{FOLDER, Frozen, Subject, subject};
pub use self::numbers::{is_fleeting, is_live};
pub(super) use self::tree::{holder_of, shown_entries, shown_entry, shown_inode};
use super::change::Change;
use super::{Fs, Ino, NAME_BYTES_MAX, ROOT, Snapshot};
use crate::base::error::{Errno, Error, Result};
use crate::base::text::show;
use crate::catalog::{Catalog, SNAPSHOTS_MAX};

/// Where the root directory shows the snapshots, unless the mount chooses another name.
pub const SNAPSHOT_FOLDER: &str = ".snapshots";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SnapshotTotals {
    pub count: usize,
    /// What only snapshots hold, deleted ones included until that is freed.
    pub held_bytes: u64,
}

impl SnapshotTotals {
    pub(super) fn of(catalog: &Catalog) -> Self {
        Self { count: catalog.snapshots().all.len(), held_bytes: catalog.held_bytes() }
    }
}

fn check_name(name: &str) -> Result<()> {
    let is_plain = !matches!(name, "" | "." | "..") && !name.contains('/') && !name.contains(char::is_control);
    if is_plain && name.len() <= NAME_BYTES_MAX {
        return Ok(());
    }
    Err(Error::usage(format!(
        "'{}' cannot name a snapshot. Use 1 to {NAME_BYTES_MAX} bytes without a slash or a control character, \
         and neither . nor ..",
        show(name)
    )))
}

fn find(catalog: &Catalog, name: &str) -> Result<Snapshot> {
    let unknown = || Error::failed(format!("there is no snapshot '{}'. mendfs snapshot list names them", show(name)));
    catalog.snapshots().named(name.as_bytes()).cloned().ok_or_else(unknown)
}

fn check_no_rollback(catalog: &Catalog) -> Result<()> {
    match catalog.snapshots().target() {
        None => Ok(()),
        Some(target) => Err(Error::failed(format!(
            "the rollback to '{}' is unfinished. Run mendfs snapshot rollback again",
            show(&target.name)
        ))),
    }
}

impl Change<'_> {
    /// The kernel may still have files of a deleted snapshot, and must not take the new one's for them.
    fn unused_number(&self) -> Result<u16> {
        let snapshots = self.catalog.snapshots();
        let mut used: BTreeSet<u16> = self.references.runs().map(numbers::number_in).collect();
        used.extend(snapshots.all.iter().map(|snapshot| snapshot.number));

        let last = snapshots.all.last().map_or(0, |newest| newest.number);
        let (passed, coming): (Vec<u16>, Vec<u16>) = numbers::OF_SNAPSHOTS.partition(|number| *number <= last);
        let unused = coming.into_iter().chain(passed).find(|number| !used.contains(number));
        unused.ok_or_else(|| Error::failed("too many deleted snapshots are still in use. Mount the pool again"))
    }

    fn create_snapshot(&self, name: &str) -> Result<()> {
        let snapshots = self.catalog.snapshots();
        check_no_rollback(self.catalog)?;
        if snapshots.named(name.as_bytes()).is_some() {
            return Err(Error::failed(format!(
                "there is a snapshot '{}' already. Choose another name, or delete that one",
                show(name)
            )));
        }
        if snapshots.all.len() >= SNAPSHOTS_MAX {
            return Err(Error::failed(format!(
                "the pool has {SNAPSHOTS_MAX} snapshots, which is the limit. Delete or prune some"
            )));
        }

        self.store.catalog_file().check_room_to_free(0)?;
        self.catalog.put_snapshot(&Snapshot {
            id: self.catalog.new_ino(),
            number: self.unused_number()?,
            created: self.now.seconds,
            is_damaged: false,
            is_target: false,
            name: name.to_owned(),
        })
    }
}

impl Fs {
    /// Oldest first.
    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.state.lock().catalog.snapshots().all.clone()
    }

    /// It answers from memory.
    pub fn snapshot_totals(&self) -> SnapshotTotals {
        *self.snapshot_totals.lock()
    }

    pub(super) fn note_snapshot_totals(&self, catalog: &Catalog) {
        *self.snapshot_totals.lock() = SnapshotTotals::of(catalog);
    }

    /// The snapshot's root directory.
    pub fn snapshot_root(&self, name: &str) -> Result<Ino> {
        self.look(|catalog| Ok(numbers::shown(&find(catalog, name)?, ROOT)))
    }

    /// The snapshot has every operation that has returned. The next commit makes it durable.
    pub fn create_snapshot(&self, name: &str) -> Result<()> {
        check_name(name)?;
        self.change(|change| change.create_snapshot(name))
    }

    /// Deletes all of them or none. `compact` frees their space.
    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.change(|change| {
            check_no_rollback(change.catalog)?;
            names.iter().try_for_each(|name| change.catalog.delete_snapshot(find(change.catalog, name)?.id))
        })?;
        self.note_deleted_snapshot();
        Ok(())
    }

    /// Whether the files differ from the snapshot's in any way.
    pub fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        self.look(|catalog| Ok(catalog.next_version(snapshot.id, 0)?.is_some()))
    }

    pub fn set_snapshot_folder(&self, name: &[u8]) {
        *self.snapshot_folder.lock() = name.to_vec();
    }

    pub fn snapshot_folder(&self) -> Vec<u8> {
        self.snapshot_folder.lock().clone()
    }

    /// Whether the snapshots would appear under this name, if no file had it.
    fn is_place_of_folder(&self, parent: Ino, name: &[u8]) -> bool {
        parent == ROOT && *self.snapshot_folder.lock() == name
    }

    /// Whether they do.
    pub(super) fn names_folder(&self, catalog: &Catalog, parent: Ino, name: &[u8]) -> Result<bool> {
        let is_shown = self.is_place_of_folder(parent, name) && catalog.snapshots().changed.is_some();
        Ok(is_shown && shown_entry(catalog, parent, name)?.is_none())
    }

    /// Whether a file of the pool's own has the name under which the snapshots would appear.
    pub fn is_snapshot_folder_taken(&self) -> bool {
        let name = self.snapshot_folder();
        self.look(|catalog| shown_entry(catalog, ROOT, &name)).is_ok_and(|entry| entry.is_some())
    }

    /// Whether this name can appear without the kernel's knowledge.
    pub fn may_appear(&self, parent: Ino, name: &[u8]) -> bool {
        parent == FOLDER || self.is_place_of_folder(parent, name)
    }

    /// Fails unless the entry with this name is one that programs may change.
    pub(super) fn check_own_name(&self, catalog: &Catalog, parent: Ino, name: &[u8]) -> Result<()> {
        if is_live(parent) && !self.names_folder(catalog, parent, name)? { Ok(()) } else { Err(Errno::ROFS.into()) }
    }
}
