//! Owners, modes, times and xattrs, of which ACLs are some. No symlink is followed.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{Metadata, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

/// The most that Linux allows a value, and the list of names.
const XATTR_BYTES_MAX: usize = 64 << 10;
const KEPT_PREFIXES: [&[u8]; 4] = [b"user.", b"trusted.", b"security.", b"system.posix_acl_"];
/// It follows from where a file lies.
const LABEL: &[u8] = b"security.selinux";

pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;
/// Of access and of change, each in seconds and nanoseconds.
pub type Times = [(i64, i64); 2];

pub fn xattrs_of(path: &Path) -> io::Result<Xattrs> {
    let mut names = Vec::with_capacity(XATTR_BYTES_MAX);
    match rustix::fs::llistxattr(path, rustix::buffer::spare_capacity(&mut names)) {
        Err(Errno::NOTSUP) => return Ok(Xattrs::new()),
        other => other?,
    };
    let is_kept = |name: &&[u8]| *name != LABEL && KEPT_PREFIXES.iter().any(|prefix| name.starts_with(prefix));
    let mut xattrs = Xattrs::new();
    for name in names.split(|byte| *byte == 0).filter(is_kept) {
        let mut value = Vec::with_capacity(XATTR_BYTES_MAX);
        rustix::fs::lgetxattr(path, OsStr::from_bytes(name), rustix::buffer::spare_capacity(&mut value))?;
        xattrs.insert(name.to_vec(), value);
    }
    Ok(xattrs)
}

/// Whether two files agree in all that `stat` tells and a copy keeps, but for the times.
pub fn is_same_shape(left: &Metadata, right: &Metadata) -> bool {
    let shape = |of: &Metadata| (of.mode(), of.uid(), of.gid(), of.rdev(), if of.is_dir() { 0 } else { of.len() });
    shape(left) == shape(right)
}

/// Whether nothing at all has been done to a file between two looks.
pub fn is_unchanged(before: &Metadata, now: &Metadata) -> bool {
    let version = |of: &Metadata| (of.dev(), of.ino(), of.ctime(), of.ctime_nsec(), times_of(of)[1]);
    is_same_shape(before, now) && version(before) == version(now)
}

pub fn times_of(metadata: &Metadata) -> Times {
    [(metadata.atime(), metadata.atime_nsec()), (metadata.mtime(), metadata.mtime_nsec())]
}

pub fn set_times(path: &Path, times: Times) -> io::Result<()> {
    let [last_access, last_modification] = times.map(|(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec });
    Ok(rustix::fs::utimensat(CWD, path, &Timestamps { last_access, last_modification }, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Gives `copy` the owner of `original`, `xattrs` and `mode`. A new owner clears some of the others, so it comes first.
pub fn dress(copy: &Path, original: &Metadata, xattrs: &Xattrs, mode: u32) -> io::Result<()> {
    let present = copy.symlink_metadata()?;
    let changes_owner = (present.uid(), present.gid()) != (original.uid(), original.gid());
    if changes_owner {
        let owned = std::os::unix::fs::lchown(copy, Some(original.uid()), Some(original.gid()));
        owned.map_err(|cause| io::Error::new(cause.kind(), format!("cannot keep its owner: {cause}. Use sudo")))?;
    }
    for (name, value) in xattrs {
        rustix::fs::lsetxattr(copy, OsStr::from_bytes(name), value, XattrFlags::empty())?;
    }
    if !original.is_symlink() && (changes_owner || !xattrs.is_empty() || present.mode() != mode) {
        std::fs::set_permissions(copy, Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// Takes off the ACLs that a new folder has from its parent.
pub fn disinherit(folder: &Path) -> io::Result<()> {
    for name in xattrs_of(folder)?.keys().filter(|name| name.starts_with(b"system.")) {
        rustix::fs::lremovexattr(folder, OsStr::from_bytes(name))?;
    }
    Ok(())
}
