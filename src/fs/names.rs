//! Directories: looking up, making, linking, renaming and removing names.
//!
//! Every call that returns an inode for a name counts one reference to it, which
//! `forget` gives back.

use super::change::Change;
use super::damage::{ALL, readable_holder};
use super::snapshots::{FOLDER, shown_entry, shown_inode};
use super::{Entry, Fs, Ino, Inode, ROOT, existing};
use crate::base::error::{Errno, Result};
use crate::catalog::Catalog;

pub const NAME_BYTES_MAX: usize = 255;
const SYMLINK_BYTES_MAX: usize = 4095;
const LINKS_MAX: u32 = 1 << 30;
/// Cookies 1 and 2 belong to `.` and `..`.
pub(super) const LAST_DOT_COOKIE: u64 = 2;

/// More ancestors than this mean that a damaged catalog leads in a circle.
const DEPTH_MAX: u32 = 1 << 24;

#[derive(Clone, Copy, Default)]
pub struct NewInode<'a> {
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symlink.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

fn find(catalog: &Catalog, parent: Ino, name: &[u8]) -> Result<Option<Entry>> {
    match name.len() {
        0..=NAME_BYTES_MAX => shown_entry(catalog, parent, name),
        _ => Err(Errno::NAMETOOLONG.into()),
    }
}

/// A directory that can take entries.
fn directory(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    as_directory(existing(catalog, ino)?)
}

pub(super) fn as_directory(inode: Inode) -> Result<Inode> {
    match inode {
        inode if !inode.is_directory() => Err(Errno::NOTDIR.into()),
        inode if inode.links == 0 => Err(Errno::NOENT.into()),
        inode => Ok(inode),
    }
}

fn check_removable(catalog: &Catalog, inode: &Inode, as_directory: bool) -> Result<()> {
    match (inode.is_directory(), as_directory) {
        (true, false) => Err(Errno::ISDIR.into()),
        (false, true) => Err(Errno::NOTDIR.into()),
        (true, true) if !catalog.entries(inode.ino, 0, 1)?.is_empty() => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

impl Change<'_> {
    /// Points `name` at `child`, in the place in listings of the entry that it replaces.
    fn attach(&self, parent: Ino, name: &[u8], child: &Inode, replaced: Option<&Entry>) -> Result<()> {
        let mut parent = directory(self.catalog, parent)?;
        if let Some(replaced) = replaced {
            self.keep_entry(&self.keep(parent.ino)?, replaced)?;
        }
        let next_cookie = parent.last_cookie.max(LAST_DOT_COOKIE).saturating_add(1);
        let cookie = replaced.map_or(next_cookie, |entry| entry.cookie);
        parent.last_cookie = parent.last_cookie.max(cookie);

        if child.is_directory() {
            parent.links = parent.links.saturating_add(1);
        }
        if replaced.is_some_and(|entry| entry.kind == libc::S_IFDIR) {
            parent.links = parent.links.saturating_sub(1);
        }
        if parent.links > LINKS_MAX {
            return Err(Errno::MLINK.into());
        }

        let entry = Entry { name: name.to_vec(), ino: child.ino, kind: child.kind(), cookie };
        self.catalog.put_entry(parent.ino, &entry)?;
        self.modified(&mut parent)
    }

    fn detach(&self, parent: Ino, entry: &Entry) -> Result<()> {
        let mut parent = directory(self.catalog, parent)?;
        if entry.kind == libc::S_IFDIR {
            parent.links = parent.links.saturating_sub(1);
        }
        self.keep_entry(&self.keep(parent.ino)?, entry)?;
        self.catalog.delete_entry(parent.ino, &entry.name)?;
        self.modified(&mut parent)
    }

    fn check_vacant(&self, parent: Ino, name: &[u8]) -> Result<()> {
        match find(self.catalog, parent, name)? {
            Some(_) => Err(Errno::EXIST.into()),
            None => self.store.catalog_file().check_room(0),
        }
    }

    /// Fails if `destination` is the directory `moved` or lies below it.
    fn check_outside(&self, moved: Ino, destination: Ino) -> Result<()> {
        let mut ancestor = destination;
        let mut depth = 0;
        while ancestor != ROOT {
            depth += 1;
            if ancestor == moved || depth > DEPTH_MAX {
                return Err(Errno::INVAL.into());
            }
            ancestor = existing(self.catalog, ancestor)?.parent;
        }
        Ok(())
    }

    /// Gives `inode` its new directory.
    fn rehome(&self, inode: &mut Inode, parent: Ino) -> Result<()> {
        if inode.is_directory() && inode.parent != parent {
            self.check_outside(inode.ino, parent)?;
            inode.parent = parent;
        }
        self.changed(inode)
    }
}

impl Fs {
    /// `.` and `..` are answered too, as an NFS export needs.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.locked(|state| {
            let ino = match name {
                b"." => parent,
                b".." => as_directory(shown_inode(&state.catalog, parent)?)?.parent,
                _ if self.names_folder(&state.catalog, parent, name)? => FOLDER,
                _ => find(&state.catalog, parent, name)?.ok_or(Errno::NOENT)?.ino,
            };
            let inode = shown_inode(&state.catalog, ino)?;
            state.references.add(ino);
            Ok(inode)
        })
    }

    /// Makes a file, directory, symlink or special file. Without a name it is an orphan from the start.
    pub fn make(&self, parent: Ino, name: Option<&[u8]>, new: NewInode) -> Result<Inode> {
        if new.target.len() > SYMLINK_BYTES_MAX {
            return Err(Errno::NAMETOOLONG.into());
        }

        self.change(|change| {
            let parent = directory(change.catalog, parent)?;
            change.check_vacant(parent.ino, name.unwrap_or_default())?;

            let inherits_group = parent.mode & libc::S_ISGID != 0;
            let gid = if inherits_group { parent.gid } else { new.gid };
            let mut inode = change.new_inode(new.mode, new.uid, gid);
            inode.device = new.device;
            if inode.is_directory() {
                inode.links = 2;
                inode.parent = parent.ino;
                inode.mode |= parent.mode & libc::S_ISGID;
            }

            if inode.kind() == libc::S_IFLNK {
                change.write_inline(&mut inode, 0, new.target)?;
                inode.size = new.target.len() as u64;
            } else {
                change.inherit_acl(&parent, &mut inode, new.umask)?;
            }

            match name {
                Some(name) => change.attach(parent.ino, name, &inode, None)?,
                None => change.unlink(&mut inode)?,
            }
            change.catalog.insert_inode(&inode)?;
            change.handed_out.push(inode.ino);
            Ok(inode)
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.change(|change| {
            let mut inode = existing(change.catalog, ino)?;
            change.check_vacant(parent, name)?;
            if inode.is_directory() {
                return Err(Errno::PERM.into());
            }

            match inode.links {
                0 => change.catalog.set_orphan(ino, false)?,
                LINKS_MAX.. => return Err(Errno::MLINK.into()),
                _ => {}
            }
            inode.links += 1;
            change.attach(parent, name, &inode, None)?;
            change.changed(&mut inode)?;
            change.handed_out.push(ino);
            Ok(inode)
        })
    }

    /// `unlink`, or with `as_directory` `rmdir`.
    pub fn remove(&self, parent: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let ino = self.change(|change| {
            self.check_own_name(change.catalog, parent, name)?;
            let entry = find(change.catalog, parent, name)?.ok_or(Errno::NOENT)?;
            let mut inode = existing(change.catalog, entry.ino)?;
            check_removable(change.catalog, &inode, as_directory)?;
            change.detach(parent, &entry)?;
            change.unlink(&mut inode)?;
            Ok(inode.ino)
        })?;
        self.forget(ino, 0);
        Ok(())
    }

    /// With `whiteout`, a user and a group, it leaves one of theirs in the old place, as an overlay needs.
    pub fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Rename,
        whiteout: Option<(u32, u32)>,
    ) -> Result<()> {
        let (from_parent, from_name) = from;
        let (to_parent, to_name) = to;
        let replaced = self.change(|change| {
            self.check_own_name(change.catalog, from_parent, from_name)?;
            self.check_own_name(change.catalog, to_parent, to_name)?;
            let source = find(change.catalog, from_parent, from_name)?.ok_or(Errno::NOENT)?;
            let mut target = find(change.catalog, to_parent, to_name)?;
            let mut moved = existing(change.catalog, source.ino)?;
            let mut other = match (&target, how) {
                (Some(_), Rename::NoReplace) => return Err(Errno::EXIST.into()),
                (None, Rename::Exchange) => return Err(Errno::NOENT.into()),
                (Some(target), _) if target.ino == source.ino => return Ok(None),
                (Some(target), _) => Some(existing(change.catalog, target.ino)?),
                (None, _) => None,
            };

            change.rehome(&mut moved, to_parent)?;
            match &mut other {
                Some(other) if how == Rename::Exchange => {
                    change.rehome(other, from_parent)?;
                    change.attach(from_parent, from_name, other, Some(&source))?;
                }
                Some(other) => {
                    check_removable(change.catalog, other, moved.is_directory())?;
                    change.unlink(other)?;
                    change.detach(from_parent, &source)?;
                }
                // With a new place, a program that renames what it lists would never get to the end.
                None if from_parent == to_parent => {
                    change.catalog.delete_entry(from_parent, from_name)?;
                    target = Some(source);
                }
                None => change.detach(from_parent, &source)?,
            }
            change.attach(to_parent, to_name, &moved, target.as_ref())?;
            if let Some((uid, gid)) = whiteout {
                change.check_vacant(from_parent, from_name)?;
                let marker = change.new_inode(libc::S_IFCHR, uid, gid);
                change.attach(from_parent, from_name, &marker, None)?;
                change.catalog.insert_inode(&marker)?;
            }
            Ok(other.map(|other| other.ino))
        })?;

        if let Some(ino) = replaced {
            self.forget(ino, 0);
        }
        Ok(())
    }

    /// Offers `take` the inode of a listed entry, and counts a reference if it takes it.
    pub fn offer(&self, entry: &Entry, mut take: impl FnMut(&Inode) -> bool) -> Result<bool> {
        self.locked(|state| {
            // The kernel holds the directory still while it is listed, so the entry is not stale.
            let inode = shown_inode(&state.catalog, entry.ino)?;
            let is_taken = take(&inode);
            if is_taken && !matches!(&entry.name[..], b"." | b"..") {
                state.references.add(entry.ino);
            }
            Ok(is_taken)
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.look(|catalog| match shown_inode(catalog, ino)?.kind() {
            libc::S_IFLNK => catalog.piece(readable_holder(catalog, ino, ALL)?, 0),
            _ => Err(Errno::INVAL.into()),
        })
    }
}
