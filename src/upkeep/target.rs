//! Checking a real directory before a disk is made in it.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::Upkeep;
use crate::base::error::{Error, Result};
use crate::base::patience::answers;
use crate::base::text::show;
use crate::disk::volume::Site;
use crate::disk::{Directory, filesystem_of, is_own_entry};

/// What systems and desktops leave on a disk that is otherwise empty.
fn is_litter(name: &OsStr) -> bool {
    const LITTER: [&str; 10] = [
        "lost+found",
        ".DS_Store",
        "._.DS_Store",
        ".Spotlight-V100",
        ".fseventsd",
        ".TemporaryItems",
        "System Volume Information",
        "$RECYCLE.BIN",
        "Thumbs.db",
        "desktop.ini",
    ];
    name.to_str().is_some_and(|name| LITTER.contains(&name) || name.starts_with(".Trash"))
}

/// Equal for two paths to one directory.
pub fn identity_of(path: &Path) -> Option<(u64, u64)> {
    let metadata = answers(path).then(|| std::fs::metadata(path).ok())??;
    Some((metadata.dev(), metadata.ino()))
}

/// Fails unless `path` is a directory with nothing in it but litter and, if `or_disk`, a disk's files.
pub fn check_empty(path: &Path, or_disk: bool) -> Result<()> {
    let unreadable = |cause| Error::failed(format!("cannot use {}: {cause}. Name an empty directory", show(path)));
    let names = std::fs::read_dir(path).map_err(unreadable)?.take(64).map(|entry| entry.map(|entry| entry.file_name()));
    let mut names: Vec<OsString> = names.collect::<std::io::Result<_>>().map_err(unreadable)?;

    // A disk that was removed from its pool leaves this folder behind, empty.
    let is_vacated = |name: &OsString| {
        is_own_entry(name) && std::fs::read_dir(path.join(name)).is_ok_and(|mut entries| entries.next().is_none())
    };
    names.retain(|name| !is_litter(name) && !is_vacated(name));

    match names.iter().find(|name| !is_own_entry(name)) {
        Some(name) => {
            Err(Error::failed(format!("{} is not empty: it holds {}. Name an empty directory", show(path), show(name))))
        }
        None if or_disk || names.is_empty() => Ok(()),
        None => Err(Error::failed(format!("{} already holds a disk of a pool. Name an empty directory", show(path)))),
    }
}

/// Where every member has a filesystem to itself, fails unless `path` has one too.
fn check_own_device(path: &Path, members: &[&Path]) -> Result<()> {
    let root = filesystem_of(Path::new("/"));
    let devices: Vec<Option<u64>> =
        members.iter().map(|member| answers(member).then(|| filesystem_of(member))?).collect();
    let distinct: BTreeSet<Option<u64>> = devices.iter().copied().collect();
    let members_are_apart = distinct.len() == devices.len() && !distinct.contains(&root);
    if !members_are_apart {
        return Ok(());
    }

    let device = filesystem_of(path);
    let mistake = match devices.iter().position(|own| *own == device) {
        Some(index) => format!("on the same filesystem as {}, so one failure would take both", show(members[index])),
        None if device == root => "on the root filesystem, so its disk is probably not mounted".to_owned(),
        None => return Ok(()),
    };
    Err(Error::failed(format!("{} is {mistake}. Mount a disk there, or add --force", show(path))))
}

impl Upkeep {
    /// The site for a new disk at `path`, which is canonical; `None` if a member is online there.
    pub fn check_target(&self, path: &Path, force: bool) -> Result<Option<Arc<dyn Site>>> {
        let members = self.store().roster().online_disks();
        if members.iter().any(|(_, disk)| disk.path() == path) {
            return Ok(None);
        }

        let mut taken = members.iter().map(|(_, disk)| disk.path()).chain(self.mountpoint.as_deref());
        let outer = taken.find(|taken| path.starts_with(taken));
        if let Some(outer) = outer {
            return Err(Error::failed(format!(
                "{} lies inside {}. Name a directory outside the pool",
                show(path),
                show(outer)
            )));
        }
        check_empty(path, true)?;

        if !force {
            let member_paths: Vec<&Path> = members.iter().map(|(_, disk)| disk.path()).collect();
            check_own_device(path, &member_paths)?;
        }
        Ok(Some(Directory::site(path.into())))
    }
}
