//! The pool seen as chunks rather than files, for upkeep: listing them, and putting
//! one in another's place.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::lifetime::NO_FILE;
use super::{Fs, Ino, existing};
use crate::base::error::{Errno, Result};
use crate::catalog::{Catalog, ChunkRow};
use crate::disk::{Lane, on_each};
use crate::format::ChunkId;
use crate::store::{Chunk, Claim, Pace, Recoding};

/// Rounds of copying before the rest is done with writers held off.
const RECODING_ROUNDS: usize = 3;

pub struct Listed {
    pub chunk: Arc<Chunk>,
    /// `None` for a chunk of the catalog.
    pub ino: Option<Ino>,
}

impl Fs {
    fn listed(&self, row: ChunkRow) -> Result<Listed> {
        Ok(Listed { ino: Some(row.ino), chunk: self.store.chunk(row.layout)? })
    }

    fn find_chunk(&self, catalog: &Catalog, id: ChunkId) -> Result<Option<Listed>> {
        match self.store.catalog_file().chunks().into_iter().find(|chunk| chunk.id == id) {
            Some(chunk) => Ok(Some(Listed { chunk, ino: None })),
            None => catalog.chunk(id)?.map(|row| self.listed(row)).transpose(),
        }
    }

    pub fn chunk_by_id(&self, id: ChunkId) -> Result<Option<Listed>> {
        self.look(|catalog| self.find_chunk(catalog, id))
    }

    /// The next few chunks of files after `cursor`, which it moves on; `None` at the end.
    fn next_chunks(&self, cursor: &mut ChunkId) -> Option<Vec<Listed>> {
        let listed = self.look(|catalog| {
            catalog.chunks_after(*cursor)?.into_iter().map(|row| self.listed(row)).collect::<Result<Vec<_>>>()
        });
        if let Ok(listed) = listed {
            *cursor = listed.last().map(|last| last.chunk.id).filter(|last| last > cursor)?;
            return Some(listed);
        }
        // A page of the list is lost. The disks know which chunks to ask for beyond it.
        let (from, disks) = (cursor.checked_add(1)?, self.store.roster().online_disks());
        let shards = on_each(disks.iter().map(|(_, disk)| disk), Lane::Read, move |disk| disk.list_shards(from));
        *cursor = *shards.into_iter().flatten().flatten().collect::<BTreeSet<ChunkId>>().first()?;
        Some(self.chunk_by_id(*cursor).ok().flatten().filter(|listed| listed.ino.is_some()).into_iter().collect())
    }

    /// The catalog's chunks, and then the files' chunks with ids above `after`, in that order.
    /// Chunks made after the call are left out, so that it ends under any load.
    pub fn chunks(&self, mut after: ChunkId) -> impl Iterator<Item = Listed> {
        let (end, catalog) = (self.store.next_chunk(), self.store.catalog_file().chunks());
        let files = std::iter::from_fn(move || self.next_chunks(&mut after))
            .flatten()
            .take_while(move |listed| listed.chunk.id < end);
        catalog.into_iter().map(|chunk| Listed { chunk, ino: None }).chain(files)
    }

    /// Whether `chunks` gives all of them, which it does unless part of the catalog is lost.
    pub fn can_list_chunks(&self) -> bool {
        let mut cursor = 0;
        loop {
            match self.look(|catalog| catalog.chunks_after(cursor)).map(|rows| rows.last().map(|row| row.layout.id)) {
                Ok(Some(last)) if last > cursor => cursor = last,
                other => return matches!(other, Ok(None)),
            }
        }
    }

    /// Replaces a chunk by a copy in the pool's present code. The copy belongs to no
    /// file until it is whole, and is dropped at the next opening if it never gets there.
    pub fn recode(&self, old: &Arc<Chunk>, pace: &dyn Pace) -> Result<()> {
        let recoding =
            self.change(|change| Ok(Recoding { old: old.clone(), new: change.chunk_for_writing(NO_FILE, old.id)? }))?;
        let result = self.copy_rounds(&recoding, pace).and_then(|()| self.switch(&recoding));
        let dropped = self.drop_ownerless_chunks();
        match result {
            Err(error) if error.is(Errno::STALE) => dropped,
            other => other.and(dropped),
        }
    }

    fn copy_rounds(&self, recoding: &Recoding, pace: &dyn Pace) -> Result<()> {
        for round in 0..RECODING_ROUNDS {
            for step in recoding.next_steps() {
                let bytes = self.store.rebuilder().read_for_recoding(recoding, &step)?;
                self.change(|change| change.store.write(&recoding.new, step.start, &bytes, Claim::IfRoom))?;
                self.store.stream(&recoding.new);
                pace.advance(if round == 0 { bytes.len() as u64 } else { 0 })?;
            }
        }
        Ok(())
    }

    fn switch(&self, recoding: &Recoding) -> Result<()> {
        let (Recoding { old, new }, state) = (recoding, &mut *self.state.lock());
        if self.find_chunk(&state.catalog, old.id)?.ok_or(Errno::STALE)?.ino.is_none() {
            // This changes the catalog, and so must come before the catalog's last changes are copied.
            self.change_locked(state, |change| change.catalog.delete_chunk(new.id))?;
            let result = self.store.rebuilder().finish_recoding(recoding);
            let is_replaced = result.is_ok() && self.store.catalog_file().replace(old, new);
            self.store.delete_chunk(if is_replaced { old } else { new });
            return result;
        }
        self.store.rebuilder().finish_recoding(recoding)?;
        self.change_locked(state, |change| {
            let row = change.catalog.chunk(old.id)?.ok_or(Errno::STALE)?;
            let (mut inode, position) = (existing(change.catalog, row.ino)?, row.position);
            inode.allocated_bytes =
                (inode.allocated_bytes + new.allocated_bytes()).saturating_sub(change.drop_chunk(row)?);
            change.catalog.delete_chunk(new.id)?;
            change.catalog.insert_chunk(inode.ino, position, &new.layout())?;
            change.catalog.update_inode(&inode)
        })
    }
}
