//! Making sure that a source's file is still the one that was copied, and deleting it only then.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags};

use super::attributes::{is_same_shape, is_unchanged, times_of};
use super::{contents, lease};
use crate::base::text::show;

pub const CHANGED: &str = "it changed meanwhile";

/// A folder on the way may have been replaced by a symlink, which must not lead out of the source.
fn is_reached_directly(path: &Path) -> bool {
    path.parent().is_some_and(|folder| folder.canonicalize().is_ok_and(|real| real == folder))
}

pub fn is_there(path: &Path) -> bool {
    is_reached_directly(path) && path.symlink_metadata().is_ok()
}

pub fn check_unchanged(path: &Path, seen: &Metadata) -> io::Result<()> {
    if is_unchanged(seen, &path.symlink_metadata()?) && is_reached_directly(path) {
        Ok(())
    } else {
        Err(io::Error::other(CHANGED))
    }
}

pub fn check_no_writer(path: &Path, seen: &Metadata) -> io::Result<()> {
    if seen.is_file() && lease::has_writer(&contents::open(path)?) {
        return Err(io::Error::other("a program has it open for writing"));
    }
    Ok(())
}

/// Renaming a file, or deleting another of its names, changes its ctime. So that is not looked at.
fn check_last(path: &Path, seen: &Metadata) -> io::Result<()> {
    check_no_writer(path, seen)?;
    let now = path.symlink_metadata()?;
    let is_same = now.ino() == seen.ino() && is_same_shape(seen, &now) && times_of(seen)[1] == times_of(&now)[1];
    if is_same { Ok(()) } else { Err(io::Error::other(CHANGED)) }
}

fn put_back(aside: &Path, path: &Path) -> io::Result<()> {
    rustix::fs::renameat_with(CWD, aside, CWD, path, RenameFlags::NOREPLACE)
        .map_err(|_| io::Error::other(format!("{CHANGED}, and is now {}", show(aside))))
}

/// The file is renamed before the last look at it, so that no program can open it between that and its end.
pub fn delete(path: &Path, seen: &Metadata) -> io::Result<()> {
    check_last(path, seen)?;
    let aside = path.with_file_name(format!(".mendfs-moved-{}", fastrand::u64(..)));
    match fs::rename(path, &aside) {
        // A disk can be too full for a new name, and deleting is what helps it.
        Err(cause) if cause.kind() == ErrorKind::StorageFull => return fs::remove_file(path),
        other => other?,
    }
    if let Err(cause) = check_last(&aside, seen).and_then(|()| fs::remove_file(&aside)) {
        put_back(&aside, path)?;
        return Err(cause);
    }
    Ok(())
}
