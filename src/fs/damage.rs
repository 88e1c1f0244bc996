//! Files that lost something when the catalog was rebuilt.
//!
//! The parts of a file that are not known cannot be read, and such a file cannot be
//! changed but by emptying or deleting it.

use std::ops::Range;

use super::snapshots::{Subject, holder_of, shown_inode, sources, subject};
use super::{Fs, Ino, State, is_live};
use crate::base::error::{Error, Result};
use crate::catalog::Catalog;

pub(super) const ALL: Range<u64> = 0..u64::MAX;

/// Fails if the catalog has lost track of any of these bytes of the file.
pub(super) fn check_known(catalog: &Catalog, ino: Ino, bytes: Range<u64>) -> Result<()> {
    let unknown = catalog.damage(ino)?.unwrap_or_default();
    if unknown.iter().any(|part| part.start < bytes.end && bytes.start < part.end) {
        return Err(Error::unavailable(format!(
            "a part of inode {ino} was lost with a page of the catalog. Restore or delete the file"
        )));
    }
    Ok(())
}

/// The inode that has the attributes and pieces of a file in any tree, if that knows of these bytes.
pub(super) fn readable_holder(catalog: &Catalog, number: Ino, bytes: Range<u64>) -> Result<Ino> {
    if let Subject::Frozen(frozen) = subject(catalog, number)? {
        frozen.check_sound(catalog)?;
    }
    let holder = holder_of(catalog, number)?;
    check_known(catalog, holder, bytes)?;
    Ok(holder)
}

/// Fails unless all of a file in any tree is known.
fn check_all_known(state: &State, number: Ino) -> Result<()> {
    let catalog = &state.catalog;
    readable_holder(catalog, number, ALL)?;
    if let Subject::Frozen(frozen) = subject(catalog, number)?
        && !catalog.damaged_inodes().is_empty()
    {
        let inode = shown_inode(catalog, number)?;
        sources(catalog, &state.packer.gathered, frozen, 0..if inode.chunked { inode.size } else { 0 })?;
    }
    Ok(())
}

impl Fs {
    /// Whether the inode lost contents, attributes or names when the catalog was rebuilt.
    pub fn is_damaged(&self, ino: Ino) -> bool {
        let damage = self.look(|catalog| catalog.damage(holder_of(catalog, ino)?));
        !matches!(damage, Ok(None)) || (!is_live(ino) && self.has_unknown_contents(ino))
    }

    /// Whether any file is damaged in that way.
    pub fn has_damaged_files(&self) -> bool {
        self.look(Catalog::has_damage).unwrap_or(false)
    }

    /// Whether some of the inode's contents are not known.
    pub fn has_unknown_contents(&self, ino: Ino) -> bool {
        self.locked(|state| check_all_known(state, ino)).is_err()
    }

    /// Lost attributes and names are reported once. Lost contents are until their file is deleted.
    pub fn forget_light_damage(&self) -> Result<()> {
        if self.state.lock().catalog.damaged_inodes().is_empty() {
            return Ok(());
        }
        self.change(|change| change.catalog.delete_light_damage())
    }
}
