//! POSIX ACLs. The kernel enforces them; keeping them in step with the mode and
//! handing them down to new files is left to the filesystem.
//!
//! They are stored as the kernel passes them: a version word, then eight bytes an entry.

use super::Inode;
use super::change::Change;
use crate::base::error::{Errno, Result};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

pub(super) struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode shows for the owner, the group and others.
    shown: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|entries| entries.len().is_multiple_of(ENTRY_BYTES))
            .ok_or(Errno::INVAL)?;

        let find = |tag: u8| {
            entries
                .chunks(ENTRY_BYTES)
                .position(|entry| entry[..2] == [tag, 0])
                .map(|index| VERSION.len() + index * ENTRY_BYTES + 2)
        };
        match (find(OWNER), find(MASK).or(find(GROUP)), find(OTHER)) {
            (Some(owner), Some(group), Some(other)) => Ok(Self { shown: [owner, group, other], bytes }),
            _ => Err(Errno::INVAL.into()),
        }
    }

    pub fn permissions(&self) -> u32 {
        self.shown.iter().fold(0, |mode, place| mode << 3 | u32::from(self.bytes[*place] & 7))
    }

    fn set_permissions(&mut self, mode: u32) {
        for (place, shift) in self.shown.into_iter().zip([6, 3, 0]) {
            self.bytes[place] = (mode >> shift & 7) as u8;
        }
    }

    /// Whether the mode alone says as much.
    pub fn is_plain(&self) -> bool {
        self.bytes.len() == VERSION.len() + 3 * ENTRY_BYTES
    }
}

impl Change<'_> {
    fn acl(&self, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
        let stored = if inode.has_xattrs { self.catalog.xattr(inode.ino, name)? } else { None };
        stored.map(Acl::parse).transpose()
    }

    /// Limits a new inode's mode by its directory's default ACL, or else by the umask.
    pub fn inherit_acl(&self, parent: &Inode, inode: &mut Inode, umask: u32) -> Result<()> {
        let Some(mut acl) = self.acl(parent, DEFAULT)? else {
            inode.mode &= !(umask & 0o777);
            return Ok(());
        };

        if inode.is_directory() {
            self.catalog.put_xattr(inode.ino, DEFAULT, &acl.bytes)?;
        }

        inode.mode &= acl.permissions() | !0o777;
        acl.set_permissions(inode.mode);
        if !acl.is_plain() {
            self.catalog.put_xattr(inode.ino, ACCESS, &acl.bytes)?;
        }
        inode.has_xattrs = inode.is_directory() || !acl.is_plain();
        Ok(())
    }

    pub fn fit_acl_to_mode(&self, inode: &Inode) -> Result<()> {
        let Some(mut acl) = self.acl(inode, ACCESS)? else { return Ok(()) };
        acl.set_permissions(inode.mode);
        self.catalog.put_xattr(inode.ino, ACCESS, &acl.bytes)
    }
}
