//! The inode numbers that programs see. Above a file's own number stands which tree it is in:
//! 0 for the live one, and a number of its own for each snapshot. So no tool takes an old file for the new one.

use std::ops::Range;

use crate::base::error::{Errno, Error, Result};
use crate::base::text::show;
use crate::catalog::{Catalog, HOLDERS, INO_BITS, SnapshotId};
use crate::fs::{Ino, ROOT, Snapshot};

/// The folder that has a directory for each snapshot. Between it and the live files lie the holders.
pub const FOLDER: Ino = 2 << INO_BITS;
/// With these, no inode number is negative as a signed one.
pub const OF_SNAPSHOTS: Range<u16> = 3..1 << (63 - INO_BITS);

/// What a number stands for.
pub enum Subject {
    Live,
    Folder,
    Frozen(Frozen),
}

/// A file in a snapshot.
#[derive(Clone, Copy)]
pub struct Frozen {
    pub snapshot: SnapshotId,
    /// The file's own number.
    pub ino: Ino,
    /// What is added to the numbers of this tree's files.
    pub base: Ino,
    is_damaged: bool,
}

impl Frozen {
    fn new(snapshot: &Snapshot, number: Ino) -> Self {
        let ino = own_number(number);
        Self { snapshot: snapshot.id, ino, base: number - ino, is_damaged: snapshot.is_damaged }
    }

    pub fn check_sound(&self, catalog: &Catalog) -> Result<()> {
        if !self.is_damaged {
            return Ok(());
        }
        let name = catalog.snapshots().before(self.snapshot + 1).map(|snapshot| show(&snapshot.name));
        Err(Error::unavailable(format!(
            "the snapshot '{}' was lost with pages of the catalog. Delete it",
            name.unwrap_or_default()
        )))
    }
}

pub fn is_live(number: Ino) -> bool {
    number < HOLDERS
}

/// Whether it can change or go without the kernel's knowledge.
pub fn is_fleeting(number: Ino) -> bool {
    number == FOLDER || (!is_live(number) && own_number(number) == ROOT)
}

pub fn own_number(number: Ino) -> Ino {
    number % HOLDERS
}

/// Which tree it is in.
pub fn number_in(number: Ino) -> u16 {
    (number >> INO_BITS) as u16
}

/// The number of the file `ino` in `snapshot`.
pub fn shown(snapshot: &Snapshot, ino: Ino) -> Ino {
    u64::from(snapshot.number) << INO_BITS | ino
}

/// While a rollback is unfinished, the live tree is shown as it is going to be.
pub fn subject(catalog: &Catalog, number: Ino) -> Result<Subject> {
    let snapshots = catalog.snapshots();
    if is_live(number) {
        return Ok(snapshots.target().map_or(Subject::Live, |target| Subject::Frozen(Frozen::new(target, number))));
    }
    if number == FOLDER {
        return Ok(Subject::Folder);
    }
    let snapshot = snapshots.all.iter().find(|snapshot| snapshot.number == number_in(number));
    Ok(Subject::Frozen(Frozen::new(snapshot.ok_or(Errno::STALE)?, number)))
}
