//! Finding the files in snapshots that have lost something, without walking all of every snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::bytes::sources;
use super::numbers::{Subject, own_number, shown, subject};
use super::tree::{holder_of, shown_inode};
use crate::base::error::Result;
use crate::catalog::{Catalog, is_holder};
use crate::fs::{Fs, Ino, Parts, ROOT, Visit};

/// The directories that the directory `ino` lies in, in any tree.
fn parents_of(catalog: &Catalog, ino: Ino) -> Result<Vec<Ino>> {
    let mut parents = Vec::new();
    for layer in catalog.versions(ino, 0..u64::MAX)?.iter().map(|version| version.holder).chain([ino]) {
        parents.extend(catalog.inode(layer)?.map(|inode| inode.parent));
    }
    Ok(parents)
}

impl Fs {
    /// The files that these inodes are, or hold versions of.
    fn files_of(&self, inodes: &BTreeSet<Ino>) -> Result<BTreeSet<Ino>> {
        let mut files: BTreeSet<Ino> = inodes.iter().copied().filter(|ino| !is_holder(*ino)).collect();
        let mut after = (0, 0);
        loop {
            let versions = self.look(|catalog| catalog.versions_after(after.0, after.1))?;
            let Some(last) = versions.last() else { return Ok(files) };
            after = (last.ino, last.snapshot);
            files.extend(versions.iter().filter(|version| inodes.contains(&version.holder)).map(|version| version.ino));
        }
    }

    /// `files`, and every directory above one of them in any tree.
    fn with_ancestors(&self, mut files: BTreeSet<Ino>) -> Result<BTreeSet<Ino>> {
        let mut parents = BTreeSet::new();
        let mut after = (0, Vec::new());
        loop {
            let entries = self.look(|catalog| catalog.entries_after(after.0, &after.1))?;
            let Some((parent, last)) = entries.last() else { break };
            after = (*parent, last.name.clone());
            parents.extend(entries.iter().filter(|(_, entry)| files.contains(&entry.ino)).map(|(parent, _)| *parent));
        }

        let mut waiting = Vec::from_iter(self.files_of(&parents)?);
        let mut directories = BTreeSet::new();
        while let Some(ino) = waiting.pop() {
            if directories.insert(ino) {
                waiting.extend(self.look(|catalog| parents_of(catalog, ino))?);
            }
        }
        files.append(&mut directories);
        Ok(files)
    }

    /// Walks those parts of all snapshots that lead to the owners of `lost`, or to inodes that the catalog has as
    /// damaged. The paths start with the folder's name.
    pub fn walk_snapshots_towards(
        &self,
        lost: impl Iterator<Item = Ino>,
        mut visit: impl FnMut(&Path, Visit) -> Result<()>,
    ) -> Result<()> {
        let snapshots = self.snapshots();
        let mut suspects = self.state.lock().catalog.damaged_inodes();
        suspects.extend(lost);
        let is_needless = snapshots.is_empty() || suspects.is_empty();
        let route = if is_needless { BTreeSet::new() } else { self.with_ancestors(self.files_of(&suspects)?)? };

        let folder = self.snapshot_folder();
        let folder = Path::new(OsStr::from_bytes(&folder));
        for snapshot in snapshots {
            let (root, top) = (shown(&snapshot, ROOT), folder.join(&snapshot.name));
            if snapshot.is_damaged {
                visit(&top, Visit::Lost(root))?;
            } else if !is_needless {
                match self.walk_from(root, top, |ino| route.contains(&own_number(ino)), &mut visit) {
                    Err(_) if !self.has_tree_of(root) => {}
                    other => other?,
                }
            }
        }
        Ok(())
    }

    /// Whether the snapshot that a number is in still exists.
    pub fn has_tree_of(&self, number: Ino) -> bool {
        subject(&self.state.lock().catalog, number).is_ok()
    }

    /// Whether a file in any tree reads any of its bytes from `lost`.
    pub fn draws_on(&self, number: Ino, lost: &Parts) -> Result<bool> {
        self.locked(|state| {
            let (catalog, gathered) = (&state.catalog, &state.packer.gathered);
            let Subject::Frozen(frozen) = subject(catalog, number)? else { return Ok(lost.contains_key(&number)) };
            let inode = shown_inode(catalog, number)?;
            if !inode.chunked {
                return Ok(lost.contains_key(&holder_of(catalog, number)?));
            }

            let versions = catalog.versions(frozen.ino, frozen.snapshot..u64::MAX)?;
            let layers = versions.iter().map(|version| version.holder).chain([frozen.ino]);
            let of_layers: BTreeMap<Ino, _> = layers.filter_map(|layer| Some((layer, lost.get(&layer)?))).collect();
            for (layer, ranges) in of_layers {
                for range in ranges.iter() {
                    let found = sources(catalog, gathered, frozen, range.start..range.end.min(inode.size))?;
                    if found.iter().any(|source| source.layer == Some(layer)) {
                        return Ok(true);
                    }
                }
            }
            Ok(false)
        })
    }
}
