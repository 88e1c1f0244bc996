//! Making the live files what they were in a snapshot.
//!
//! One operation deletes the later snapshots and marks this one as the target. From then on the
//! pool shows that snapshot in the place of its live files, and takes no changes. Step by step each
//! version then gives back what it holds, and the newer inodes go. No step changes what a snapshot
//! shows, or needs space. After a crash the next opening goes on with it.

use std::ops::Range;

use super::find;
use super::heirs::add_damage;
use super::reaping::STEP_ROWS;
use super::tree::layer;
use crate::base::error::{Error, Result};
use crate::base::text::{counted, show};
use crate::catalog::{Catalog, Extent, PIECES_MAX, Version, is_holder};
use crate::fs::change::Change;
use crate::fs::contents::blocks_end;
use crate::fs::damage::{ALL, check_known};
use crate::fs::{Fs, Inode, Snapshot};
use crate::store::{Claim, Pace};

struct Unpaced;

impl Pace for Unpaced {
    fn advance(&self, _: u64) -> Result<()> {
        Ok(())
    }
}

fn check_whole(catalog: &Catalog, target: &Snapshot) -> Result<()> {
    let has_unknown_parts = catalog.damaged_inodes().into_iter().any(|ino| check_known(catalog, ino, ALL).is_err());
    if target.is_damaged || has_unknown_parts {
        return Err(Error::failed(
            "the catalog has lost parts of files, so a rollback might not be exact. Copy from the snapshot instead",
        ));
    }
    Ok(())
}

impl Change<'_> {
    fn begin_rollback(&self, name: &str, discards_later: bool) -> Result<()> {
        let (target, snapshots) = (find(self.catalog, name)?, self.catalog.snapshots());
        if target.is_target {
            return Ok(());
        }
        super::check_no_rollback(self.catalog)?;
        check_whole(self.catalog, &target)?;

        let later: Vec<&Snapshot> = snapshots.all.iter().filter(|snapshot| snapshot.id > target.id).collect();
        if let Some(first) = later.first().filter(|_| !discards_later) {
            return Err(Error::failed(format!(
                "that would discard {}, from '{}' on. Add --force to do so, or copy from the snapshot instead",
                counted(later.len(), "later snapshot"),
                show(&first.name)
            )));
        }
        later.iter().try_for_each(|snapshot| self.catalog.delete_snapshot(snapshot.id))?;
        self.catalog.put_snapshot(&Snapshot { is_target: true, ..target })
    }

    /// Takes a step towards making the whole blocks `range` of a live inode a hole. Returns whether they are one.
    /// An own chunk that it covers in part becomes a pack first, so that this needs neither its disks nor its old bytes.
    fn discard_some(&mut self, live: &mut Inode, range: Range<u64>) -> Result<bool> {
        let chunk_bytes = self.store.chunk_bytes();
        for border in [range.start, range.end].into_iter().filter(|border| !border.is_multiple_of(chunk_bytes)) {
            let position = border / chunk_bytes;
            if let Some(row) = self.catalog.first_chunk(live.ino, position..position + 1)?
                && self.has_room_to_share(live, row)?
            {
                self.share_chunk(live, row)?;
                return Ok(false);
            }
        }
        let start = self.start_of_excess(live, &range)?;
        self.clear(live, start.unwrap_or(range.start)..range.end)?;
        Ok(start.is_none())
    }

    /// The `restore` functions take one step, and return whether nothing was left to do.
    fn restore_entries(&self, live: &Inode, holder: &Inode) -> Result<bool> {
        let newer = self.catalog.entries(live.ino, holder.last_cookie, STEP_ROWS)?;
        newer.iter().try_for_each(|entry| self.catalog.delete_entry(live.ino, &entry.name))?;

        let kept = self.catalog.entries(holder.ino, 0, STEP_ROWS)?;
        for entry in &kept {
            if let Some(changed) = self.catalog.entry_with_cookie(live.ino, entry.cookie)? {
                self.catalog.delete_entry(live.ino, &changed.name)?;
            }
            self.catalog.put_entry(live.ino, entry)?;
            self.catalog.delete_entry(holder.ino, &entry.name)?;
        }
        Ok(newer.is_empty() && kept.is_empty())
    }

    fn restore_pieces(&mut self, live: &mut Inode, holder: &Inode) -> Result<bool> {
        if !self.discard_some(live, ALL)? {
            return Ok(false);
        }
        self.catalog.copy_pieces(holder.ino, live.ino)?;
        live.allocated_bytes = holder.allocated_bytes;
        Ok(true)
    }

    fn restore_blocks(&mut self, live: &mut Inode, holder: &mut Inode) -> Result<bool> {
        if !live.chunked {
            self.clear(live, ALL)?;
            live.chunked = true;
        }
        self.check_placed(holder.ino, &ALL)?;

        if let Some(extent) = self.catalog.next_extent(holder.ino, 0)? {
            if self.discard_some(live, extent.in_file())? {
                self.catalog.delete_extent(&extent)?;
                self.catalog.add_extent(Extent { ino: live.ino, ..extent })?;
                live.allocated_bytes += extent.length;
                // Its last block may have bytes that were appended later.
                live.size = live.size.max(extent.in_file().end);
                holder.allocated_bytes = holder.allocated_bytes.saturating_sub(extent.length);
                self.catalog.update_inode(holder)?;
            }
            return Ok(false);
        }
        if let Some(hole) = self.catalog.first_hole(holder.ino)? {
            if self.discard_some(live, hole.clone())? {
                self.catalog.delete_hole(holder.ino, hole.start)?;
            }
            return Ok(false);
        }
        self.restore_size(live, holder.size)
    }

    fn restore_size(&mut self, live: &mut Inode, size: u64) -> Result<bool> {
        if live.size <= size {
            return Ok(true);
        }
        if !self.discard_some(live, blocks_end(size)..u64::MAX)? {
            return Ok(false);
        }
        match self.clear(live, size..blocks_end(size)) {
            // A block that is lost has nothing to show.
            Err(error) if self.store.is_out_of_reach(&error) => {}
            other => other?,
        }
        live.size = size;
        Ok(true)
    }

    fn restore_some(&mut self, version: &Version) -> Result<()> {
        let (catalog, mut holder) = (self.catalog, layer(self.catalog, version.holder)?);
        let Some(mut live) = catalog.inode(version.ino)? else {
            return catalog.insert_inode(&Inode { ino: version.ino, allocated_bytes: 0, ..holder });
        };
        let is_restored = match (holder.is_directory(), holder.chunked) {
            (true, _) => self.restore_entries(&live, &holder)?,
            (false, true) => self.restore_blocks(&mut live, &mut holder)?,
            (false, false) => self.restore_pieces(&mut live, &holder)?,
        };
        if !is_restored {
            return catalog.update_inode(&live);
        }

        catalog.delete_xattrs(live.ino)?;
        catalog.copy_xattrs(holder.ino, live.ino)?;
        let unknown = catalog.damage(holder.ino)?.into_iter().flatten().filter(|range| !range.is_empty());
        add_damage(catalog, live.ino, unknown.collect())?;
        catalog.update_inode(&Inode { ino: live.ino, allocated_bytes: live.allocated_bytes, ..holder })?;
        catalog.set_orphan(live.ino, holder.links == 0)?;
        self.delete_version(version)
    }

    /// Takes a step towards deleting an inode that is newer than the target.
    fn destroy_some(&mut self, mut inode: Inode) -> Result<()> {
        let entries = self.catalog.entries(inode.ino, 0, STEP_ROWS)?;
        entries.iter().try_for_each(|entry| self.catalog.delete_entry(inode.ino, &entry.name))?;
        if !entries.is_empty() || !self.discard_some(&mut inode, ALL)? {
            return self.catalog.update_inode(&inode);
        }
        self.catalog.delete_pieces(inode.ino, 0..PIECES_MAX)?;
        self.catalog.delete_xattrs(inode.ino)?;
        self.catalog.delete_damage(inode.ino)?;
        self.catalog.delete_inode(inode.ino)
    }

    /// Returns whether the rollback is over.
    fn roll_back_some(&mut self) -> Result<bool> {
        let Some(target) = self.catalog.snapshots().target().cloned() else { return Ok(true) };
        if let Some(version) = self.catalog.next_version(target.id, 0)? {
            self.restore_some(&version)?;
        } else if let Some(newer) = self.catalog.next_inode(target.id)?.filter(|inode| !is_holder(inode.ino)) {
            self.destroy_some(newer)?;
        } else {
            self.catalog.put_snapshot(&Snapshot { is_target: false, ..target })?;
        }
        Ok(false)
    }
}

impl Fs {
    /// The pool must not be mounted. The next commit makes the rollback durable.
    pub fn roll_back(&self, name: &str, discards_later: bool) -> Result<()> {
        self.roll_back_in_steps(name, discards_later, || Ok(()))
    }

    pub fn roll_back_in_steps(
        &self,
        name: &str,
        discards_later: bool,
        between_steps: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        self.change(|change| change.begin_rollback(name, discards_later))?;
        self.finish_rollback(between_steps)?;
        self.reclaim_orphans();
        Ok(())
    }

    pub(in crate::fs) fn is_rolling_back(&self) -> bool {
        self.state.lock().catalog.snapshots().target().is_some()
    }

    fn finish_rollback(&self, mut between_steps: impl FnMut() -> Result<()>) -> Result<()> {
        self.reap_versions(&Unpaced)?;
        while !self.change_claiming(Claim::ToFree, |change| change.roll_back_some())? {
            between_steps()?;
        }
        // What a rebuilding put right had no versions made, and may not fit the older tree.
        if self.look(Catalog::was_rebuilt)? && self.check_catalog().is_err() {
            self.rebuild_catalog()?;
        }
        Ok(())
    }

    /// If it cannot be finished now, the pool still opens, so that it can be read and repaired.
    pub(in crate::fs) fn resume_rollback(&self) -> Result<()> {
        if !self.is_rolling_back() {
            return Ok(());
        }
        log::warn!("finishing a rollback");
        if let Err(error) = self.finish_rollback(|| Ok(())) {
            self.store.check_writable()?;
            log::error!("the pool takes no changes until its rollback is finished: {error}. Run mendfs scrub");
        }
        Ok(())
    }
}
