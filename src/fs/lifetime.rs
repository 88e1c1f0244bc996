//! How long an inode lives: until it has no name and the kernel has forgotten it.
//!
//! An inode without a name is on the catalog's list of orphans, so that a crash
//! cannot leak it.

use std::collections::HashMap;

use super::change::Change;
use super::{Fs, Ino, Inode};
use crate::base::error::Result;
use crate::catalog::{NO_FILE, PIECES_MAX};

const RUN_LENGTH: u64 = 16;

/// How many times the kernel has been told of each inode and has not forgotten it.
/// Neighbours share an entry, as a million of them may be cached at once.
#[derive(Default)]
pub(super) struct References(HashMap<Ino, [u32; RUN_LENGTH as usize]>);

impl References {
    pub fn add(&mut self, ino: Ino) {
        let count = &mut self.0.entry(ino / RUN_LENGTH).or_default()[(ino % RUN_LENGTH) as usize];
        *count = count.saturating_add(1);
    }

    /// One number of each run of neighbours in which any is referred to.
    pub fn runs(&self) -> impl Iterator<Item = Ino> {
        self.0.keys().map(|run| run * RUN_LENGTH)
    }

    fn contains(&self, ino: Ino) -> bool {
        self.0.get(&(ino / RUN_LENGTH)).is_some_and(|run| run[(ino % RUN_LENGTH) as usize] > 0)
    }

    fn subtract(&mut self, ino: Ino, times: u64) {
        let Some(run) = self.0.get_mut(&(ino / RUN_LENGTH)) else { return };
        let count = &mut run[(ino % RUN_LENGTH) as usize];
        // A count that has overflowed stays up until the unmount.
        if *count < u32::MAX {
            *count = u64::from(*count).saturating_sub(times) as u32;
        }
        if run.iter().all(|count| *count == 0) {
            self.0.remove(&(ino / RUN_LENGTH));
        }
    }
}

impl Change<'_> {
    /// Takes one name from an inode.
    pub fn unlink(&mut self, inode: &mut Inode) -> Result<()> {
        inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
        if inode.links == 0 {
            self.catalog.set_orphan(inode.ino, true)?;
        }
        self.changed(inode)
    }

    /// Frees a step's worth of an inode that nobody can reach. Returns whether more is left.
    fn reclaim(&mut self, ino: Ino) -> Result<bool> {
        let Some(mut inode) = self.catalog.inode(ino)?.filter(|inode| inode.links == 0) else { return Ok(false) };
        if self.references.contains(ino) {
            return Ok(false);
        }
        if self.clear_excess(&mut inode, &(0..u64::MAX))?.is_some() {
            self.catalog.update_inode(&inode)?;
            return Ok(true);
        }

        if inode.chunked {
            self.clear_live(&mut inode, 0..u64::MAX)?;
        } else {
            self.catalog.delete_pieces(ino, 0..PIECES_MAX)?;
        }
        if inode.has_xattrs {
            self.catalog.delete_xattrs(ino)?;
        }
        self.catalog.delete_damage(ino)?;
        self.catalog.delete_inode(ino)?;
        Ok(false)
    }
}

impl Fs {
    /// The inodes that the kernel has been told of and has not forgotten.
    pub fn referenced_inodes(&self) -> Vec<Ino> {
        let mut inodes = Vec::new();
        for (run, counts) in &self.state.lock().references.0 {
            let referenced = (run * RUN_LENGTH..).zip(counts).filter(|(_, count)| **count > 0);
            inodes.extend(referenced.map(|(ino, _)| ino));
        }
        inodes
    }

    /// The kernel has dropped `times` references to the inode.
    pub fn forget(&self, ino: Ino, times: u64) {
        let mut state = self.state.lock();
        state.references.subtract(ino, times);
        let is_forgotten = !state.references.contains(ino);
        drop(state);
        let is_due = is_forgotten && self.look(|catalog| catalog.is_orphan(ino)).unwrap_or(false);
        if is_due && self.store.check_writable().is_ok() {
            self.reclaim(ino);
        }
    }

    /// This is a step of its own, so that a file can lose its name even when its contents are lost.
    fn reclaim(&self, ino: Ino) {
        loop {
            match self.change(|change| change.reclaim(ino)) {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => return log::warn!("cannot free the space of deleted inode {ino}: {error}"),
            }
        }
    }

    /// Frees the inodes that have no name and are not in use. Under a snapshot, a full pool may have had to leave some.
    pub(super) fn reclaim_unused(&self) {
        let mut after = 0;
        while let Ok(Some(ino)) = self.look(|catalog| catalog.next_orphan(after)) {
            if !self.state.lock().references.contains(ino) {
                self.reclaim(ino);
            }
            after = ino;
        }
    }

    /// Frees what was still in use when the pool was last open.
    pub(super) fn reclaim_orphans(&self) {
        if self.is_rolling_back() {
            return;
        }
        self.reclaim_unused();
        if let Err(error) = self.drop_ownerless_chunks() {
            log::warn!("cannot free the space of an unfinished conversion: {error}");
        }
    }

    pub(super) fn drop_ownerless_chunks(&self) -> Result<()> {
        self.change(|change| {
            while let Some(row) = change.catalog.first_chunk(NO_FILE, 0..u64::MAX)? {
                change.drop_chunk(row.id)?;
            }
            Ok(())
        })
    }

    /// The kernel has let go of everything.
    pub fn forget_all(&self) {
        self.state.lock().references = References::default();
        if self.store.check_writable().is_ok() {
            self.reclaim_orphans();
        }
    }
}
