//! Changing an inode's mode, owner, size and times.

use super::change::Change;
use super::contents::{Writer, regular};
use super::{Fs, Ino, Inode, Time, existing};
use crate::base::error::Result;

const CAPABILITIES: &[u8] = b"security.capability";

/// What to change; the rest stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

impl Change<'_> {
    /// What changing a program's contents or owner takes away from it.
    pub fn drop_privileges(&self, inode: &mut Inode, writer: Writer) -> Result<()> {
        if writer == Writer::Ordinary && !inode.is_directory() {
            let runs_as_group = inode.mode & libc::S_IXGRP != 0;
            inode.mode &= !libc::S_ISUID;
            if runs_as_group {
                inode.mode &= !libc::S_ISGID;
            }
        }
        if inode.has_xattrs && inode.is_file() {
            self.catalog.delete_xattr(inode.ino, CAPABILITIES)?;
        }
        Ok(())
    }
}

impl Fs {
    pub fn set_attributes(&self, ino: Ino, new: Attributes, writer: Writer) -> Result<Inode> {
        if let Some(size) = new.size {
            self.approach_size(ino, size)?;
        }
        self.change(|change| {
            let mut inode =
                if new.size.is_some() { regular(change.catalog, ino)? } else { existing(change.catalog, ino)? };
            change.keep(ino)?;
            let changes_owner = new.uid.is_some() || new.gid.is_some();
            if writer == Writer::Ordinary || new.size.is_some() || changes_owner {
                change.drop_privileges(&mut inode, writer)?;
            }

            if let Some(mode) = new.mode {
                inode.mode = inode.kind() | mode & !libc::S_IFMT;
                change.fit_acl_to_mode(&inode)?;
            }
            if let Some(size) = new.size {
                change.truncate(&mut inode, size)?;
                inode.modified = change.now;
            }
            inode.uid = new.uid.unwrap_or(inode.uid);
            inode.gid = new.gid.unwrap_or(inode.gid);
            inode.accessed = new.accessed.unwrap_or(inode.accessed);
            inode.modified = new.modified.unwrap_or(inode.modified);

            change.changed(&mut inode)?;
            Ok(inode)
        })
    }
}
