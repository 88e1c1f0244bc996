//! Running one changing operation as a whole or not at all.
//!
//! The catalog's part is a transaction. Chunks that the operation made are deleted
//! if it fails, and those that it dropped are deleted only once it has succeeded.

use std::sync::Arc;

use super::lifetime::References;
use super::{Fs, Ino, Inode, State, Time};
use crate::base::error::{Errno, Result};
use crate::catalog::{Catalog, ChunkRow};
use crate::store::{Chunk, Claim, Pressure, Store};

pub(super) struct Change<'a> {
    pub catalog: &'a Catalog,
    pub store: &'a Store,
    pub references: &'a mut References,
    pub now: Time,
    created: Vec<Arc<Chunk>>,
    dropped: Vec<Arc<Chunk>>,
    /// An existing chunk has changed, and that cannot be undone.
    is_irreversible: bool,
}

impl Change<'_> {
    pub fn new_inode(&self, mode: u32, uid: u32, gid: u32) -> Inode {
        let (ino, generation, now) = (self.catalog.new_ino(), self.store.epoch(), self.now);
        Inode {
            ino,
            generation,
            mode,
            uid,
            gid,
            links: 1,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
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
        inode.changed = self.now;
        self.catalog.update_inode(inode)
    }

    pub fn chunk_for_writing(&mut self, ino: Ino, position: u64) -> Result<Arc<Chunk>> {
        if let Some(row) = self.catalog.first_chunk(ino, position..position + 1)? {
            return self.store.chunk(row.layout);
        }
        self.store.catalog_file().check_room(0)?;
        let chunk = self.store.create_chunk(Claim::IfRoom)?;
        self.created.push(chunk.clone());
        self.catalog.insert_chunk(ino, position, &chunk.layout())?;
        Ok(chunk)
    }

    /// Changes one of the inode's chunks, and keeps count of its space. `work` must be all or nothing.
    pub fn edit(
        &mut self,
        inode: &mut Inode,
        chunk: &Arc<Chunk>,
        work: impl FnOnce(&Store) -> Result<()>,
    ) -> Result<()> {
        let before = chunk.allocated_bytes();
        work(self.store)?;
        self.is_irreversible |= !self.created.iter().any(|created| created.id == chunk.id);
        inode.allocated_bytes = (inode.allocated_bytes + chunk.allocated_bytes()).saturating_sub(before);
        Ok(())
    }

    /// Returns the space that the chunk had.
    pub fn drop_chunk(&mut self, row: ChunkRow) -> Result<u64> {
        self.catalog.delete_chunk(row.layout.id)?;
        let chunk = self.store.chunk(row.layout)?;
        self.dropped.push(chunk.clone());
        Ok(chunk.allocated_bytes())
    }
}

impl Fs {
    pub(super) fn change_locked<T>(&self, state: &mut State, work: impl FnOnce(&mut Change) -> Result<T>) -> Result<T> {
        self.store.check_writable()?;
        let State { catalog, references, is_closed: false } = state else { return Err(Errno::ROFS.into()) };
        let (store, now) = (&*self.store, Time::now());
        let mut change = Change {
            catalog,
            store,
            references,
            now,
            created: Vec::new(),
            dropped: Vec::new(),
            is_irreversible: false,
        };
        let result = catalog.transaction(|| work(&mut change));
        let unwanted = if result.is_ok() { &change.dropped } else { &change.created };
        unwanted.iter().for_each(|chunk| store.delete_chunk(chunk));
        self.schedule.note_change(store.pressure());
        result.map_err(|error| if change.is_irreversible { store.stop(error) } else { error })
    }

    /// Runs `work`, waiting first if too much is uncommitted. If it finds no space, it
    /// runs once more after all deleted space has come back.
    pub(super) fn change<T>(&self, mut work: impl FnMut(&mut Change) -> Result<T>) -> Result<T> {
        self.store.check_writable()?;
        if self.store.pressure() == Pressure::Full {
            self.relieve()?;
        }
        self.store.space().refresh_if_tight();
        let result = self.change_locked(&mut self.state.lock(), &mut work);
        match result {
            Err(error) if error.is(Errno::NOSPC) => {
                self.flush()?;
                self.change_locked(&mut self.state.lock(), work)
            }
            other => other,
        }
    }
}
