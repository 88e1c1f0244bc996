//! Checking the catalog's tables against each other, and putting them right.
//!
//! One piece of code does both, so that what it has mended passes its check.

use std::cell::Cell;
use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use crate::base::error::{Error, Result};
use crate::catalog::{Catalog, Gaps};
use crate::format::ChunkId;
use crate::fs::packs::Packer;
use crate::fs::{Ino, Inode, load_chunk};
use crate::store::{Chunk, Store};

pub struct Audit<'a> {
    pub catalog: &'a Catalog,
    pub store: &'a Store,
    pub packer: &'a Packer,
    pub gaps: &'a Gaps,
    /// Otherwise the first fault is an error, and nothing is written.
    pub mends: bool,
    has_losses: Cell<bool>,
}

/// Fails with the first fault.
pub fn check(catalog: &Catalog, store: &Store) -> Result<()> {
    catalog.check_structure()?;
    let packer = &Packer::default();
    Audit { catalog, store, packer, gaps: &Gaps::default(), mends: false, has_losses: false.into() }.run()
}

/// Makes a salvaged catalog agree with itself. Returns whether any file has lost something.
pub fn mend(catalog: &Catalog, store: &Store, packer: &Packer, gaps: &Gaps) -> Result<bool> {
    let audit = Audit { catalog, store, packer, gaps, mends: true, has_losses: false.into() };
    catalog.transaction(|| {
        audit.mend_packs()?;
        audit.run()
    })?;
    Ok(audit.has_losses.get())
}

impl Audit<'_> {
    fn run(&self) -> Result<()> {
        self.audit_chunk_records()?;
        self.each_inode(|inode| self.audit_contents(inode))?;
        self.replace_missing_inodes()?;
        self.audit_counter()?;
        self.audit_xattrs()?;
        self.audit_snapshots()?;
        // In the midst of a rollback the live names do not make a tree, and nobody sees them.
        if self.catalog.snapshots().target().is_some() { Ok(()) } else { self.audit_names() }
    }

    /// To be called before a fault is put right.
    pub fn found(&self, fault: impl Display) -> Result<()> {
        if self.mends { Ok(()) } else { Err(Error::unavailable(format!("the catalog is damaged: {fault}"))) }
    }

    /// Has the inode reported. Reading the `unknown` parts of its contents will fail.
    pub fn note_loss(&self, ino: Ino, mut unknown: RangeSet<u64>) -> Result<()> {
        let before = self.catalog.damage(ino)?;
        unknown.extend(before.iter().flatten().filter(|range| !range.is_empty()).cloned());
        let ranges: Vec<Range<u64>> = unknown.into_iter().collect();
        if before.as_ref() != Some(&ranges) {
            self.has_losses.set(true);
            self.catalog.put_damage(ino, &ranges)?;
        }
        Ok(())
    }

    /// Has an inode reported that has lost attributes or names.
    pub fn note_light_loss(&self, ino: Ino) -> Result<()> {
        self.note_loss(ino, RangeSet::new())
    }

    /// A check is of the catalog as it was at the end of a group. Mending is of the pool as
    /// it is now, where a chunk in memory may be ahead of its record.
    pub fn chunk(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        if self.mends {
            return load_chunk(self.catalog, self.store, id);
        }
        self.store.catalog_file().recorded_chunk(self.catalog.layout(id)?)
    }

    pub fn each_inode(&self, visit: impl FnMut(Inode) -> Result<()>) -> Result<()> {
        self.each_inode_after(0, visit)
    }

    pub fn each_inode_after(&self, mut after: Ino, mut visit: impl FnMut(Inode) -> Result<()>) -> Result<()> {
        loop {
            let inodes = self.catalog.inodes_after(after)?;
            let Some(last) = inodes.last() else { return Ok(()) };
            after = last.ino;
            inodes.into_iter().try_for_each(&mut visit)?;
        }
    }
}
