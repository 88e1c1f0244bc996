//! Freeing what a deleted snapshot has left.
//!
//! Its versions stay as layers of the older snapshots until they are reaped. One that the snapshot
//! before it has no version for becomes that snapshot's. Any other hands on what is wanted, and
//! the rest is freed. No step changes what a snapshot shows, so this may be cut short anywhere.

use super::bytes::{stored, take};
use super::heirs::Heirs;
use super::tree::layer;
use crate::base::error::Result;
use crate::catalog::{Catalog, NO_FILE, PIECES_MAX, SnapshotId, Version};
use crate::fs::change::Change;
use crate::fs::damage::ALL;
use crate::fs::packs::Gathered;
use crate::fs::{Fs, Inode, Snapshot};
use crate::store::Pace;

/// So many extents, holes or entries are dealt with in one operation.
pub(super) const STEP_ROWS: u32 = 256;

/// What becomes of a version when its snapshot has gone.
enum Fate {
    Passes { to: SnapshotId },
    Dissolves(Heirs),
}

fn fate(catalog: &Catalog, version: &Version) -> Result<Fate> {
    let snapshots = catalog.snapshots();
    let older = snapshots.before(version.snapshot).filter(|older| version.ino != NO_FILE && version.ino < older.id);
    let Some(older) = older else { return Ok(Fate::Dissolves(Heirs::default())) };
    let heirs = Heirs::of(catalog, version.ino, older.id..version.snapshot)?;
    Ok(if heirs.is_empty() { Fate::Passes { to: older.id } } else { Fate::Dissolves(heirs) })
}

/// The first version whose snapshot is `from` or later, and has gone.
fn next_abandoned(catalog: &Catalog, mut from: SnapshotId) -> Result<Option<Version>> {
    let snapshots = catalog.snapshots();
    loop {
        match catalog.next_version(from, 0)? {
            Some(version) if snapshots.contains(version.snapshot) => from = version.snapshot + 1,
            other => return Ok(other),
        }
    }
}

/// How much reaping the version would free.
fn unique_bytes(catalog: &Catalog, gathered: &Gathered, version: &Version) -> Result<u64> {
    let Fate::Dissolves(heirs) = fate(catalog, version)? else { return Ok(0) };
    let mut bytes = layer(catalog, version.holder)?.allocated_bytes;
    if bytes == 0 || heirs.is_empty() {
        return Ok(bytes);
    }
    let mut wanted = heirs.wanted(catalog, gathered, &ALL)?;
    for run in stored(catalog, gathered, version.holder, &ALL)? {
        bytes = bytes.saturating_sub(take(&mut wanted, run).iter().map(|part| part.end - part.start).sum());
    }
    Ok(bytes)
}

impl Change<'_> {
    /// Takes a holder's first extent or hole. Returns whether it had any.
    fn dissolve_first_run(&mut self, holder: &mut Inode, heirs: &mut Heirs) -> Result<bool> {
        let run = match (self.catalog.next_extent(holder.ino, 0)?, self.catalog.first_hole(holder.ino)?) {
            (Some(extent), _) => extent.in_file(),
            (None, Some(hole)) => {
                self.catalog.delete_hole(holder.ino, hole.start)?;
                hole
            }
            (None, None) => return Ok(false),
        };
        let wanted = heirs.wanted(self.catalog, &self.packer.gathered, &run)?;
        if let Some(heir) = heirs.last() {
            self.hand_over(holder, heir, wanted)?;
        }
        holder.allocated_bytes = holder.allocated_bytes.saturating_sub(self.unpack(holder.ino, run)?);
        Ok(true)
    }

    /// Takes a step's worth of a holder's entries, extents and holes. Returns whether those were the last.
    fn dissolve_some(&mut self, holder: &mut Inode, heirs: &mut Heirs) -> Result<bool> {
        if holder.is_directory() {
            let entries = self.catalog.entries(holder.ino, 0, STEP_ROWS)?;
            for entry in &entries {
                self.keep_entry(heirs, entry)?;
                self.catalog.delete_entry(holder.ino, &entry.name)?;
            }
            return Ok(entries.len() < STEP_ROWS as usize);
        }
        self.check_placed(holder.ino, &ALL)?;
        for _ in 0..STEP_ROWS {
            if !self.dissolve_first_run(holder, heirs)? {
                return Ok(true);
            }
        }
        self.catalog.update_inode(holder)?;
        Ok(false)
    }

    /// Deletes a version whose holder has no entries, extents or holes left.
    pub(super) fn delete_version(&self, version: &Version) -> Result<()> {
        self.catalog.delete_pieces(version.holder, 0..PIECES_MAX)?;
        self.catalog.delete_xattrs(version.holder)?;
        self.catalog.delete_damage(version.holder)?;
        self.catalog.delete_inode(version.holder)?;
        self.catalog.delete_version(version)
    }

    fn reap_some(&mut self, version: &Version) -> Result<()> {
        match fate(self.catalog, version)? {
            Fate::Passes { to } => {
                self.catalog.delete_version(version)?;
                self.catalog.insert_version(&Version { snapshot: to, ..*version })
            }
            Fate::Dissolves(mut heirs) => {
                self.pass_on_damage(version.holder, &heirs)?;
                let is_empty = self.dissolve_some(&mut layer(self.catalog, version.holder)?, &mut heirs)?;
                if is_empty { self.delete_version(version) } else { Ok(()) }
            }
        }
    }
}

impl Fs {
    pub fn reap_versions(&self, pace: &dyn Pace) -> Result<()> {
        let mut from = 0;
        while let Some(next) = self.look(|catalog| next_abandoned(catalog, from))? {
            from = next.snapshot;
            self.change(|change| match next_abandoned(change.catalog, from)? {
                Some(version) => change.reap_some(&version),
                None => Ok(()),
            })?;
            pace.advance(0)?;
        }
        Ok(())
    }

    /// How many bytes of files only this snapshot has, so that deleting it would free them.
    pub fn unique_bytes(&self, snapshot: &Snapshot) -> Result<u64> {
        let (mut ino, mut total_bytes) = (0, 0u64);
        loop {
            let found = self.locked(|state| {
                let next = state.catalog.next_version(snapshot.id, ino)?;
                let Some(version) = next.filter(|version| version.snapshot == snapshot.id) else { return Ok(None) };
                Ok(Some((version.ino, unique_bytes(&state.catalog, &state.packer.gathered, &version)?)))
            })?;
            let Some((last, bytes)) = found else { return Ok(total_bytes) };
            ino = last + 1;
            total_bytes = total_bytes.saturating_add(bytes);
        }
    }
}
