//! Running one changing operation as a whole or not at all.
//!
//! The catalog's part is a transaction. The operation only prepares its changes to chunks
//! and to gathered bytes, and they are applied once the transaction has succeeded.

use std::cell::Cell;
use std::sync::Arc;

use super::lifetime::References;
use super::locking::check_nothing_missed;
use super::packs::{Packer, PackerChanges};
use super::{Fs, Ino, Inode, State, Time, load_chunk};
use crate::base::error::{Errno, Error, Result};
use crate::catalog::Catalog;
use crate::format::ChunkId;
use crate::store::{Chunk, Claim, Edit, OldBytes, Pressure, Store};

/// What must be done, as a change of its own, before an operation can go through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstacle {
    /// The file's contents must leave the catalog.
    Inline(Ino),
    /// It takes another pack to gather so many bytes.
    Pack { bytes: u64 },
    /// The file's gathered bytes must become extents.
    Unplaced(Ino),
}

/// The catalog, gathered bytes, a resumed pack that turns out too small, and a new pack.
const OBSTACLES_MAX: usize = 4;

pub(super) struct Change<'a> {
    pub catalog: &'a Catalog,
    pub store: &'a Store,
    pub references: &'a References,
    /// Inodes that the caller gets a reference to.
    pub handed_out: Vec<Ino>,
    pub old_bytes: &'a OldBytes,
    pub packer: &'a Packer,
    pub packer_changes: PackerChanges,
    pub now: Time,
    /// How new space is claimed.
    pub claim: Claim,
    /// Whether a snapshot may have been given rows.
    pub has_kept: Cell<bool>,
    created: Vec<Arc<Chunk>>,
    dropped: Vec<Arc<Chunk>>,
    edits: Vec<Edit>,
    obstacle: Option<Obstacle>,
}

impl Change<'_> {
    pub fn new_inode(&self, mode: u32, uid: u32, gid: u32) -> Inode {
        Inode {
            ino: self.catalog.new_ino(),
            generation: self.store.epoch(),
            mode,
            uid,
            gid,
            links: 1,
            accessed: self.now,
            modified: self.now,
            changed: self.now,
            born: self.now,
            ..Inode::default()
        }
    }

    /// Records a change of contents.
    pub fn modified(&self, inode: &mut Inode) -> Result<()> {
        inode.modified = self.now;
        self.changed(inode)
    }

    /// Records a change of attributes.
    pub fn changed(&self, inode: &mut Inode) -> Result<()> {
        self.keep(inode.ino)?;
        inode.changed = self.now;
        self.catalog.update_inode(inode)
    }

    /// The error with which the operation gives up, to be run again once `obstacle` is out of the way.
    pub fn blocked_by(&mut self, obstacle: Obstacle) -> Error {
        self.obstacle = Some(obstacle);
        Errno::NOSPC.into()
    }

    pub fn chunk(&self, id: ChunkId) -> Result<Arc<Chunk>> {
        load_chunk(self.catalog, self.store, id)
    }

    /// Lists a chunk that has just been made. It is deleted again if the operation fails.
    pub fn adopt_chunk(&mut self, chunk: &Arc<Chunk>, owner: Ino, position: u64) -> Result<()> {
        self.created.push(chunk.clone());
        self.catalog.insert_chunk(owner, position, &chunk.layout())
    }

    /// Returns the space that the chunk had.
    pub fn drop_chunk(&mut self, id: ChunkId) -> Result<u64> {
        let chunk = self.chunk(id)?;
        self.catalog.delete_chunk(id)?;
        self.dropped.push(chunk.clone());
        Ok(chunk.allocated_bytes())
    }

    pub fn prepare_write(&self, chunk: &Arc<Chunk>, offset: u64, bytes: &[u8]) -> Result<Edit> {
        self.store.prepare_write(chunk, offset, bytes, self.claim, self.old_bytes)
    }

    pub fn edit(&mut self, edit: Edit) {
        self.edits.push(edit);
    }

    /// Edits a chunk that is the inode's own, and keeps count of its space.
    pub fn edit_own(&mut self, inode: &mut Inode, edit: Edit) {
        inode.allocated_bytes = inode.allocated_bytes.saturating_add(edit.gained_bytes(&self.edits));
        inode.allocated_bytes = inode.allocated_bytes.saturating_sub(edit.freed_bytes());
        self.edits.push(edit);
    }
}

impl Fs {
    /// Runs `work` once. With its result comes the obstacle, if it failed because of one.
    fn attempt<T>(
        &self,
        state: &mut State,
        claim: Claim,
        work: &mut impl FnMut(&mut Change) -> Result<T>,
    ) -> (Result<T>, Option<Obstacle>) {
        let (catalog, store) = (&state.catalog, &*self.store);
        let mut change = Change {
            catalog,
            store,
            references: &state.references,
            handed_out: Vec::new(),
            old_bytes: &state.old_bytes,
            packer: &state.packer,
            packer_changes: PackerChanges::default(),
            now: Time::now(),
            claim,
            has_kept: false.into(),
            created: Vec::new(),
            dropped: Vec::new(),
            edits: Vec::new(),
            obstacle: None,
        };
        let result = catalog.transaction(|| {
            let value = work(&mut change)?;
            change.release_dead_bytes()?;
            change.check_room_for_kept_rows()?;
            check_nothing_missed(catalog, change.old_bytes)?;
            Ok(value)
        });

        let Change { packer_changes, handed_out, created, dropped, edits, obstacle, .. } = change;
        let obstacle = obstacle.filter(|_| check_nothing_missed(catalog, &state.old_bytes).is_ok());
        if result.is_ok() {
            handed_out.into_iter().for_each(|ino| state.references.add(ino));
            edits.into_iter().for_each(|edit| store.apply(edit));
            dropped.iter().for_each(|chunk| store.delete_chunk(chunk));
            self.note_deaths(&packer_changes);
            state.packer.apply(packer_changes);
            self.note_snapshot_totals(catalog);
        } else {
            created.iter().for_each(|chunk| store.delete_chunk(chunk));
        }
        self.schedule.note_change(store.pressure());
        (result, obstacle)
    }

    fn remove_obstacle(&self, state: &mut State, claim: Claim, obstacle: Obstacle) -> Result<()> {
        match obstacle {
            Obstacle::Inline(ino) => self.change_locked(state, claim, |change| change.move_out_of_catalog(ino)),
            Obstacle::Pack { bytes } => self.open_another_pack(state, claim, bytes),
            Obstacle::Unplaced(ino) => self.place(state, &[ino]),
        }
    }

    pub(super) fn change_locked<T>(
        &self,
        state: &mut State,
        claim: Claim,
        mut work: impl FnMut(&mut Change) -> Result<T>,
    ) -> Result<T> {
        self.store.check_writable()?;
        if state.is_closed {
            return Err(Errno::ROFS.into());
        }
        for _ in 0..OBSTACLES_MAX {
            match self.attempt(state, claim, &mut work) {
                (Err(_), Some(obstacle)) => self.remove_obstacle(state, claim, obstacle)?,
                (result, _) => return result,
            }
        }
        self.attempt(state, claim, &mut work).0
    }

    /// Runs `work`, waiting first if too much is uncommitted. If it finds no space, it
    /// runs once more after all deleted space has come back.
    pub(super) fn change<T>(&self, work: impl FnMut(&mut Change) -> Result<T>) -> Result<T> {
        self.change_claiming(Claim::IfRoom, work)
    }

    pub(super) fn change_claiming<T>(&self, claim: Claim, mut work: impl FnMut(&mut Change) -> Result<T>) -> Result<T> {
        self.store.roster().wait_out_outage()?;
        self.store.check_writable()?;
        if self.store.pressure() == Pressure::Full {
            self.relieve()?;
        }
        self.store.space().refresh_if_tight();

        match self.change_and_place(claim, &mut work) {
            Err(error) if error.is(Errno::NOSPC) => {
                self.flush()?;
                // Disks that have gone have no room either.
                self.store.check_available()?;
                self.change_and_place(claim, work)
            }
            other => other,
        }
    }

    fn change_and_place<T>(&self, claim: Claim, mut work: impl FnMut(&mut Change) -> Result<T>) -> Result<T> {
        let (value, grown_pack) = self.locked(|state| {
            let value = self.change_locked(state, claim, &mut work)?;
            Ok((value, self.place_ripe_files(state)))
        })?;
        if let Some(pack) = grown_pack {
            self.stream(&pack);
        }
        Ok(value)
    }
}
