//! Checking the versions against their holders.
//!
//! Without one of its rows a snapshot would show something newer, and nothing would tell. Each such row
//! is in the catalog twice. If both may be lost, no snapshot that there is can be vouched for.

use super::audit::Audit;
use crate::base::error::Result;
use crate::catalog::{HOLDERS, NO_FILE, Version, is_holder};
use crate::fs::{ROOT, Snapshot};

impl Audit<'_> {
    pub fn audit_snapshots(&self) -> Result<()> {
        let strays = self.catalog.stray_holders()?;
        for &holder in &strays {
            self.found(format_args!("inode {holder} is the version of no file"))?;
            // No snapshot has this id, so the holder will be reaped.
            let version = Version { ino: NO_FILE, snapshot: holder - HOLDERS, holder, allocated_bytes: 0 };
            self.catalog.insert_version(&version)?;
        }
        if self.gaps.may_lack_versions() || !strays.is_empty() {
            for snapshot in self.catalog.snapshots().all.iter().filter(|snapshot| !snapshot.is_damaged) {
                self.note_light_loss(ROOT)?;
                self.catalog.put_snapshot(&Snapshot { is_damaged: true, ..snapshot.clone() })?;
            }
        }
        if self.gaps.may_lack_snapshots() {
            self.note_light_loss(ROOT)?;
        }
        self.audit_held_bytes()
    }

    fn audit_held_bytes(&self) -> Result<()> {
        let mut bytes = 0u64;
        self.each_inode_after(HOLDERS, |holder| {
            bytes = bytes.saturating_add(if is_holder(holder.ino) { holder.allocated_bytes } else { 0 });
            Ok(())
        })?;
        if bytes != self.catalog.held_bytes() {
            self.found(format_args!("snapshots should hold {} bytes, and hold {bytes}", self.catalog.held_bytes()))?;
            self.catalog.set_held_bytes(bytes);
        }
        Ok(())
    }
}
