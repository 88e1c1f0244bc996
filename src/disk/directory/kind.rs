//! Which kind of filesystem a backing directory is on, as far as that matters.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use rustix::fs::IFlags;

use crate::base::mount_table::mount_of;

/// The magic numbers of `statfs`.
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const ZFS: u32 = 0x2fc1_2fc1;
const BCACHEFS: u32 = 0xca45_1a4e;
const F2FS: u32 = 0xf2f5_2010;
const TMPFS: u32 = 0x0102_1994;
const NTFS3: u32 = 0x7366_746e;

#[derive(Clone, Copy)]
pub(super) struct Kind(u32);

impl Kind {
    pub fn of(folder: &File) -> io::Result<Self> {
        Ok(Self(rustix::fs::fstatfs(folder)?.f_type as u32))
    }

    pub fn copies_on_write(self) -> bool {
        [BTRFS, ZFS, BCACHEFS].contains(&self.0)
    }

    /// Asks that an empty file be overwritten in place. On btrfs an overwrite would otherwise take
    /// new space, and free the old only when all of a large extent has been overwritten.
    pub fn overwrite_in_place(self, file: &File) {
        if self.0 == BTRFS {
            let _ = rustix::fs::ioctl_getflags(file)
                .and_then(|flags| rustix::fs::ioctl_setflags(file, flags | IFlags::NOCOW));
        }
    }

    /// Whether only one machine can have it mounted. An unknown kind may be shared.
    pub fn is_local(self) -> bool {
        [EXT4, XFS, BTRFS, ZFS, BCACHEFS, F2FS, TMPFS, NTFS3].contains(&self.0)
    }
}

/// A number that is equal for folders which draw on the same free space, as the subvolumes
/// of one btrfs and the datasets of one ZFS pool do.
pub fn filesystem_id(folder: &File) -> io::Result<u64> {
    let mut hasher = DefaultHasher::new();
    match mount_of(folder) {
        Some(mount) if mount.kind == "zfs" => {
            mount.source.as_bytes().split(|byte| *byte == b'/').next().hash(&mut hasher)
        }
        Some(mount) => mount.device.hash(&mut hasher),
        None => folder.metadata()?.dev().hash(&mut hasher),
    }
    Ok(hasher.finish())
}
