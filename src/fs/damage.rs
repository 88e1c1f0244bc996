//! Files that lost something when the catalog was rebuilt.
//!
//! The parts of a file that are not known cannot be read, and such a file cannot be
//! changed but by emptying or deleting it.

use std::ops::Range;

use super::{Fs, Ino};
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

impl Fs {
    /// Whether the inode lost contents, attributes or names when the catalog was rebuilt.
    pub fn is_damaged(&self, ino: Ino) -> bool {
        !matches!(self.look(|catalog| catalog.damage(ino)), Ok(None))
    }

    /// Whether any file is damaged in that way.
    pub fn has_damaged_files(&self) -> bool {
        self.look(Catalog::has_damage).unwrap_or(false)
    }

    /// Whether some of the inode's contents are not known.
    pub fn has_unknown_contents(&self, ino: Ino) -> bool {
        self.look(|catalog| check_known(catalog, ino, ALL)).is_err()
    }

    /// Lost attributes and names are reported once. Lost contents are until their file is deleted.
    pub fn forget_light_damage(&self) -> Result<()> {
        if !self.has_damaged_files() {
            return Ok(());
        }
        self.change(|change| change.catalog.delete_light_damage())
    }
}
