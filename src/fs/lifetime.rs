//! How long an inode lives: until it has no name and the kernel has forgotten it.
//!
//! An inode without a name is on the catalog's list of orphans, so that a crash
//! cannot leak it.

use std::collections::HashMap;

use super::change::Change;
use super::{Fs, Ino, Inode};
use crate::base::error::Result;
use crate::catalog::PIECES_MAX;

/// The owner of chunks that belong to no file yet.
pub(super) const NO_FILE: Ino = 0;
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

    /// Returns whether any are left.
    fn subtract(&mut self, ino: Ino, times: u64) -> bool {
        let Some(run) = self.0.get_mut(&(ino / RUN_LENGTH)) else { return false };
        let count = &mut run[(ino % RUN_LENGTH) as usize];
        // A count that has overflowed stays up until the unmount.
        if *count < u32::MAX {
            *count = u64::from(*count).saturating_sub(times) as u32;
        }
        let any_left = *count > 0;
        if run.iter().all(|count| *count == 0) {
            self.0.remove(&(ino / RUN_LENGTH));
        }
        any_left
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

    fn drop_all_chunks(&mut self, ino: Ino) -> Result<()> {
        while let Some(row) = self.catalog.first_chunk(ino, 0..u64::MAX)? {
            self.drop_chunk(row)?;
        }
        Ok(())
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
        let is_due = !state.references.subtract(ino, times) && state.catalog.is_orphan(ino).unwrap_or(false);
        drop(state);
        if is_due && self.store.check_writable().is_ok() {
            self.reclaim(ino);
        }
    }

    /// This is a step of its own, so that a file can lose its name even when its contents are lost.
    fn reclaim(&self, ino: Ino) {
        let result = self.change(|change| {
            let Some(inode) = change.catalog.inode(ino)?.filter(|inode| inode.links == 0) else { return Ok(()) };
            if change.references.subtract(ino, 0) {
                return Ok(());
            }
            match inode.chunked {
                true => change.drop_all_chunks(ino)?,
                false => change.catalog.delete_pieces(ino, 0..PIECES_MAX)?,
            }
            if inode.has_xattrs {
                change.catalog.delete_xattrs(ino)?;
            }
            change.catalog.delete_inode(ino)
        });
        if let Err(error) = result {
            log::warn!("cannot free the space of deleted inode {ino}: {error}");
        }
    }

    /// Frees what was still in use when the pool was last open.
    pub(super) fn reclaim_orphans(&self) {
        let mut after = 0;
        while let Ok(Some(ino)) = self.look(|catalog| catalog.next_orphan(after)) {
            self.reclaim(ino);
            after = ino;
        }
        if let Err(error) = self.drop_ownerless_chunks() {
            log::warn!("cannot free the space of an unfinished conversion: {error}");
        }
    }

    pub(super) fn drop_ownerless_chunks(&self) -> Result<()> {
        self.change(|change| change.drop_all_chunks(NO_FILE))
    }

    /// The kernel has let go of everything.
    pub fn forget_all(&self) {
        self.state.lock().references = References::default();
        if self.store.check_writable().is_ok() {
            self.reclaim_orphans();
        }
    }
}
