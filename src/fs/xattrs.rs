//! Extended attributes.

use super::acl::{ACCESS, Acl, DEFAULT};
use super::snapshots::holder_of;
use super::{Fs, Ino, existing};
use crate::base::error::{Errno, Result};

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// The most that the kernel passes, for one value and for the list of names.
const XATTR_BYTES_MAX: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum XattrCondition {
    Either,
    Create,
    Replace,
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some([]) => Err(Errno::INVAL.into()),
        None if !is_acl(name) => Err(Errno::NOTSUP.into()),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.look(|catalog| catalog.xattr(holder_of(catalog, ino)?, name)?.ok_or_else(|| Errno::NODATA.into()))
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.look(|catalog| catalog.xattr_names(holder_of(catalog, ino)?))
    }

    /// `is_in_group` says whether the caller may keep a setgid bit for that group.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        condition: XattrCondition,
        is_in_group: impl Fn(u32) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        if value.len() > XATTR_BYTES_MAX {
            return Err(Errno::TOOBIG.into());
        }
        let acl = if is_acl(name) { Some(Acl::parse(value.to_vec())?) } else { None };
        let room = XATTR_BYTES_MAX.saturating_sub(name.len() + 1) as u64;

        self.change(|change| {
            let catalog = change.catalog;
            let mut inode = existing(catalog, ino)?;
            change.keep(ino)?;
            match (catalog.has_xattr(ino, name)?, condition) {
                (true, XattrCondition::Create) => return Err(Errno::EXIST.into()),
                (false, XattrCondition::Replace) => return Err(Errno::NODATA.into()),
                (false, _) if catalog.xattr_list_bytes(ino)? > room => return Err(Errno::NOSPC.into()),
                _ => change.store.catalog_file().check_room(value.len() as u64)?,
            }

            let access = acl.as_ref().filter(|_| name == ACCESS);
            if let Some(acl) = access {
                inode.mode = inode.mode & !0o777 | acl.permissions();
                if inode.mode & libc::S_ISGID != 0 && !is_in_group(inode.gid) {
                    inode.mode &= !libc::S_ISGID;
                }
            }

            if access.is_some_and(Acl::is_plain) {
                change.catalog.delete_xattr(ino, name)?;
            } else {
                change.catalog.put_xattr(ino, name, value)?;
                inode.has_xattrs = true;
            }
            change.changed(&mut inode)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(|change| {
            let mut inode = existing(change.catalog, ino)?;
            change.keep(ino)?;
            let was_there = change.catalog.delete_xattr(ino, name)?;
            if !was_there && !is_acl(name) {
                return Err(Errno::NODATA.into());
            }
            change.changed(&mut inode)
        })
    }
}
