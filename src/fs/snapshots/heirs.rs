//! Giving a file a version before it changes, and finding out what that version still wants of it.

use std::ops::Range;

use rangemap::RangeSet;

use super::bytes::{set_of, stored};
use super::numbers::is_live;
use super::tree::layer;
use crate::base::error::{Errno, Result};
use crate::catalog::{Catalog, HOLDERS, SnapshotId, Version};
use crate::fs::change::Change;
use crate::fs::contents::{blocks_end, outward};
use crate::fs::damage::ALL;
use crate::fs::packs::Gathered;
use crate::fs::{Entry, Ino, Inode, existing};

/// The holders through which the nearest older snapshot looks at an inode. What none of them has
/// must be given to the last before the inode loses it. There is more than one only until the
/// versions of a deleted snapshot are reaped, and none if no snapshot needs the inode.
#[derive(Default)]
pub struct Heirs(Vec<Inode>);

impl Heirs {
    pub(super) fn of(catalog: &Catalog, ino: Ino, snapshots: Range<SnapshotId>) -> Result<Self> {
        let holders = catalog.versions(ino, snapshots)?.into_iter().map(|version| layer(catalog, version.holder));
        Ok(Self(holders.collect::<Result<_>>()?))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn last(&mut self) -> Option<&mut Inode> {
        self.0.last_mut()
    }

    /// The whole blocks that they would miss if the bytes `range` changed.
    pub(super) fn wanted(&self, catalog: &Catalog, gathered: &Gathered, range: &Range<u64>) -> Result<RangeSet<u64>> {
        // No snapshot reads beyond a file's size, so appending takes nothing from it.
        let size = self.0.iter().map(|heir| if heir.chunked { heir.size } else { 0 }).min().unwrap_or(0);
        let seen = range.start..range.end.min(size).min(blocks_end(size));
        if seen.is_empty() {
            return Ok(RangeSet::new());
        }

        let blocks = outward(&seen);
        let mut wanted = set_of(blocks.clone());
        for heir in &self.0 {
            let holes = catalog.holes(heir.ino, blocks.clone())?;
            stored(catalog, gathered, heir.ino, &blocks)?.into_iter().chain(holes).for_each(|run| wanted.remove(run));
        }
        Ok(wanted)
    }
}

/// Adds `unknown` to the parts of an inode that cannot be read.
pub(super) fn add_damage(catalog: &Catalog, ino: Ino, mut unknown: RangeSet<u64>) -> Result<()> {
    if unknown.is_empty() {
        return Ok(());
    }
    unknown.extend(catalog.damage(ino)?.into_iter().flatten().filter(|range| !range.is_empty()));
    catalog.put_damage(ino, &Vec::from_iter(unknown))
}

impl Change<'_> {
    fn make_version(&self, ino: Ino, snapshot: SnapshotId) -> Result<Inode> {
        let (catalog, mut inode) = (self.catalog, existing(self.catalog, ino)?);
        if inode.is_file() && inode.links == 0 && catalog.first_version(ino, 0)?.is_none() {
            // It was open and had no name, so no snapshot shows its bytes.
            inode = Inode { size: 0, allocated_bytes: 0, chunked: false, ..inode };
        }
        let piece_bytes = if inode.chunked { 0 } else { inode.allocated_bytes };

        let holder = Inode { ino: HOLDERS + catalog.new_ino(), allocated_bytes: piece_bytes, ..inode };
        catalog.insert_inode(&holder)?;
        catalog.insert_version(&Version {
            ino,
            snapshot,
            holder: holder.ino,
            allocated_bytes: inode.allocated_bytes,
        })?;
        if piece_bytes > 0 {
            catalog.copy_pieces(ino, holder.ino)?;
        }
        if inode.has_xattrs {
            catalog.copy_xattrs(ino, holder.ino)?;
        }
        if let Some(unknown) = catalog.damage(ino)? {
            catalog.put_damage(holder.ino, &unknown)?;
        }
        Ok(holder)
    }

    /// To be called before anything of an inode changes that a program could see.
    pub fn keep(&self, ino: Ino) -> Result<Heirs> {
        let snapshots = self.catalog.snapshots();
        if !is_live(ino) || snapshots.target().is_some() {
            return Err(Errno::ROFS.into());
        }
        let Some(newest) = snapshots.all.last().filter(|newest| ino < newest.id) else { return Ok(Heirs::default()) };
        self.has_kept.set(true);

        let heirs = Heirs::of(self.catalog, ino, newest.id..u64::MAX)?;
        if heirs.is_empty() {
            return Ok(Heirs(vec![self.make_version(ino, newest.id)?]));
        }
        self.pass_on_damage(ino, &heirs)?;
        Ok(heirs)
    }

    /// The last step of every operation. Under a snapshot even a deletion adds rows, and frees nothing to pay for them.
    pub fn check_room_for_kept_rows(&self) -> Result<()> {
        if !self.has_kept.get() {
            return Ok(());
        }
        let file = self.store.catalog_file();
        match self.catalog.length()?.saturating_sub(file.length()) {
            0 => Ok(()),
            growth_bytes => file.check_room_to_free(growth_bytes),
        }
    }

    /// What the catalog has lost of an inode must not turn into a hole in a snapshot.
    pub(super) fn pass_on_damage(&self, ino: Ino, heirs: &Heirs) -> Result<()> {
        let Some(heir) = heirs.0.last() else { return Ok(()) };
        for unknown in self.catalog.damage(ino)?.unwrap_or_default() {
            let missed = match heir.is_directory() {
                true => set_of(ALL),
                false => heirs.wanted(self.catalog, &self.packer.gathered, &unknown)?,
            };
            add_damage(self.catalog, heir.ino, missed)?;
        }
        Ok(())
    }

    /// To be called before an entry is removed from the heirs' directory, or is given another name or inode.
    pub fn keep_entry(&self, heirs: &Heirs, entry: &Entry) -> Result<()> {
        let Some(last) = heirs.0.last() else { return Ok(()) };
        for heir in &heirs.0 {
            if entry.cookie > heir.last_cookie || self.catalog.entry_with_cookie(heir.ino, entry.cookie)?.is_some() {
                return Ok(());
            }
        }
        self.catalog.put_entry(last.ino, entry)
    }
}
