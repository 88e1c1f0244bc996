//! Inodes and directory entries as programs see them, whichever tree they are in.
//!
//! An entry is known by its cookie, which no later entry of its directory gets once it is gone.
//! A snapshot has the cookies that its directory had given out, each from the first layer that has it.

use std::collections::BTreeMap;

use super::numbers::{FOLDER, Frozen, Subject, shown, subject};
use crate::base::error::{Errno, Error, Result};
use crate::catalog::Catalog;
use crate::fs::damage::{ALL, check_known};
use crate::fs::names::LAST_DOT_COOKIE;
use crate::fs::{Entry, Ino, Inode, ROOT, Snapshot, existing};

/// A layer that a snapshot cannot do without.
pub(super) fn layer(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    catalog.inode(ino)?.ok_or_else(|| Error::unavailable(format!("inode {ino}, which a snapshot needs, is lost")))
}

fn folder(catalog: &Catalog) -> Result<Inode> {
    let (root, snapshots) = (existing(catalog, ROOT)?, catalog.snapshots());
    let time = snapshots.changed.unwrap_or_default();
    Ok(Inode {
        ino: FOLDER,
        mode: libc::S_IFDIR | 0o555,
        uid: root.uid,
        gid: root.gid,
        links: 2 + snapshots.all.len() as u32,
        parent: ROOT,
        last_cookie: snapshots.all.last().map_or(0, |newest| entry_of(newest).cookie),
        accessed: time,
        modified: time,
        changed: time,
        born: root.born,
        ..Inode::default()
    })
}

fn entry_of(snapshot: &Snapshot) -> Entry {
    let cookie = snapshot.id.saturating_add(LAST_DOT_COOKIE);
    Entry { name: snapshot.name.clone().into_bytes(), ino: shown(snapshot, ROOT), kind: libc::S_IFDIR, cookie }
}

fn frozen_inode(catalog: &Catalog, frozen: Frozen) -> Result<Inode> {
    if frozen.ino >= frozen.snapshot {
        return Err(Errno::STALE.into());
    }
    let mut inode = match catalog.first_version(frozen.ino, frozen.snapshot)? {
        Some(version) => Inode { allocated_bytes: version.allocated_bytes, ..layer(catalog, version.holder)? },
        None => layer(catalog, frozen.ino)?,
    };
    inode.ino = frozen.base + frozen.ino;
    if frozen.base != 0 {
        inode.generation = inode.generation.wrapping_add(frozen.snapshot);
        inode.parent = if frozen.ino == ROOT { FOLDER } else { frozen.base | inode.parent };
    }
    Ok(inode)
}

pub fn shown_inode(catalog: &Catalog, number: Ino) -> Result<Inode> {
    match subject(catalog, number)? {
        Subject::Live => existing(catalog, number),
        Subject::Folder => folder(catalog),
        Subject::Frozen(frozen) => frozen_inode(catalog, frozen),
    }
}

/// The inode of the catalog that has the xattrs and the pieces of `number`.
pub fn holder_of(catalog: &Catalog, number: Ino) -> Result<Ino> {
    let Subject::Frozen(frozen) = subject(catalog, number)? else { return Ok(number) };
    Ok(catalog.first_version(frozen.ino, frozen.snapshot)?.map_or(frozen.ino, |version| version.holder))
}

/// A directory in a snapshot.
struct Directory {
    frozen: Frozen,
    layers: Vec<Ino>,
    last_cookie: u64,
}

impl Directory {
    fn open(catalog: &Catalog, frozen: Frozen) -> Result<Self> {
        frozen.check_sound(catalog)?;
        let versions = catalog.versions(frozen.ino, frozen.snapshot..u64::MAX)?;
        let layers: Vec<Ino> = versions.iter().map(|version| version.holder).chain([frozen.ino]).collect();
        layers.iter().try_for_each(|layer| check_known(catalog, *layer, ALL))?;
        Ok(Self { frozen, last_cookie: layer(catalog, layers[0])?.last_cookie, layers })
    }

    /// A rebuilding of the catalog adds `lost+found` without making a version.
    fn had(&self, entry: &Entry) -> bool {
        entry.cookie <= self.last_cookie && entry.ino < self.frozen.snapshot
    }

    fn show(&self, entry: Entry) -> Entry {
        Entry { ino: self.frozen.base + entry.ino, ..entry }
    }

    /// The first layer that has the name decides. If the snapshot's entry lay in a later one, it would
    /// still have had the name when this layer was made.
    fn entry(&self, catalog: &Catalog, name: &[u8]) -> Result<Option<Entry>> {
        for (index, layer) in self.layers.iter().enumerate() {
            let Some(entry) = catalog.entry(*layer, name)? else { continue };
            for earlier in &self.layers[..index] {
                if catalog.entry_with_cookie(*earlier, entry.cookie)?.is_some() {
                    return Ok(None);
                }
            }
            return Ok(self.had(&entry).then(|| self.show(entry)));
        }
        Ok(None)
    }

    /// The first `limit` cookies above `after` that any layer has.
    fn merged(&self, catalog: &Catalog, after: u64, limit: u32) -> Result<Vec<Entry>> {
        let mut by_cookie = BTreeMap::new();
        for layer in &self.layers {
            for entry in catalog.entries(*layer, after, limit)? {
                by_cookie.entry(entry.cookie).or_insert(entry);
            }
            while by_cookie.len() > limit as usize {
                by_cookie.pop_last();
            }
        }
        Ok(by_cookie.into_values().collect())
    }

    fn entries(&self, catalog: &Catalog, mut after: u64, limit: u32) -> Result<Vec<Entry>> {
        while after < self.last_cookie {
            let mut entries = self.merged(catalog, after, limit)?;
            after = entries.last().map_or(u64::MAX, |last| last.cookie);
            entries.retain(|entry| self.had(entry));
            if !entries.is_empty() {
                return Ok(entries.into_iter().map(|entry| self.show(entry)).collect());
            }
        }
        Ok(Vec::new())
    }
}

pub fn shown_entry(catalog: &Catalog, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
    match subject(catalog, parent)? {
        Subject::Live => catalog.entry(parent, name),
        Subject::Folder => Ok(catalog.snapshots().named(name).map(entry_of)),
        Subject::Frozen(frozen) => Directory::open(catalog, frozen)?.entry(catalog, name),
    }
}

/// Up to `limit` entries whose cookies are above `after`, in that order. None means that there are no more.
pub fn shown_entries(catalog: &Catalog, parent: Ino, after: u64, limit: u32) -> Result<Vec<Entry>> {
    match subject(catalog, parent)? {
        Subject::Live => catalog.entries(parent, after, limit),
        Subject::Folder => {
            let snapshots = catalog.snapshots();
            let later = snapshots.all.iter().map(entry_of).filter(|entry| entry.cookie > after);
            Ok(later.take(limit as usize).collect())
        }
        Subject::Frozen(frozen) => Directory::open(catalog, frozen)?.entries(catalog, after, limit),
    }
}
