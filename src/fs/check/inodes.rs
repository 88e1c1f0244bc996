//! Inodes whose row is lost, lost xattrs, and the next inode number.

use super::audit::Audit;
use crate::base::error::Result;
use crate::catalog::{HOLDERS, is_holder};
use crate::fs::acl::ACCESS;
use crate::fs::damage::ALL;
use crate::fs::{Ino, Inode, Time};

/// With the counter lost, numbers go on from the epoch times this. No earlier epoch has got that far.
const NUMBERS_PER_EPOCH: u64 = 1 << 32;

impl Audit<'_> {
    /// An inode that only whoever runs mendfs may use, since nothing tells whose it should be.
    pub fn private_inode(&self, ino: Ino, kind: u32) -> Inode {
        let now = Time::now();
        Inode {
            ino,
            generation: self.store.epoch(),
            mode: kind | if kind == libc::S_IFDIR { 0o700 } else { 0o600 },
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            links: 1,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            ..Inode::default()
        }
    }

    /// Makes a stand-in for each inode that is lost, so that what is left of it can be read and deleted.
    pub fn replace_missing_inodes(&self) -> Result<()> {
        for (ino, kind) in self.catalog.missing_inodes()? {
            self.found(format_args!("inode {ino} is missing"))?;
            let mut inode = self.private_inode(ino, kind);
            if self.catalog.is_orphan(ino)? {
                inode.links = 0;
            }
            inode.has_xattrs = !self.catalog.xattr_names(ino)?.is_empty();
            self.note_light_loss(ino)?;
            self.guess_contents(&mut inode)?;
            if is_holder(ino) && inode.is_directory() {
                // Nothing tells which of the directory's entries it had.
                self.note_loss(ino, [ALL].into_iter().collect())?;
            }
            self.catalog.insert_inode(&inode)?;
        }
        Ok(())
    }

    pub fn audit_counter(&self) -> Result<()> {
        if self.gaps.is_counter_lost {
            self.catalog.raise_next_ino((self.store.epoch() * NUMBERS_PER_EPOCH).min(HOLDERS / 2));
        }
        let last = self.catalog.last_ino()?;
        if self.catalog.next_ino() <= last {
            self.found(format_args!("the number of inode {last} would be used again"))?;
            self.catalog.raise_next_ino(last + 1);
        }
        Ok(())
    }

    pub fn audit_xattrs(&self) -> Result<()> {
        let may_lack_any = self.gaps.may_lack_other_xattrs();
        if !may_lack_any && self.gaps.xattr_names.is_empty() {
            return Ok(());
        }
        self.each_inode(|mut inode| {
            let lost_names = self.gaps.xattr_names.get(&inode.ino);
            let may_lack_some = may_lack_any && inode.has_xattrs;
            if lost_names.is_none() && !may_lack_some {
                return Ok(());
            }
            self.note_light_loss(inode.ino)?;

            let has_lost_acl = lost_names.is_some_and(|names| names.iter().any(|name| name == ACCESS));
            if has_lost_acl || (may_lack_some && !self.catalog.has_xattr(inode.ino, ACCESS)?) {
                // The mode alone could let in someone whom the ACL kept out.
                inode.mode &= !0o077;
                self.catalog.update_inode(&inode)?;
            }
            Ok(())
        })
    }
}
