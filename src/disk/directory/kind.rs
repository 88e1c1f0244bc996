//! Which kind of filesystem a backing directory is on, as far as that matters.

use std::fs::File;
use std::io;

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

    /// Whether only one machine can have it mounted. An unknown kind may be shared.
    pub fn is_local(self) -> bool {
        [EXT4, XFS, BTRFS, ZFS, BCACHEFS, F2FS, TMPFS, NTFS3].contains(&self.0)
    }
}
