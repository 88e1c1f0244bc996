//! The pool seen as chunks rather than files, for upkeep: listing them, and finding whose bytes they hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rangemap::RangeSet;

use super::{Fs, Ino, load_chunk};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::catalog::{Catalog, ChunkRow, Extent, PACKS};
use crate::disk::{Lane, on_each};
use crate::format::ChunkId;
use crate::store::Chunk;

const READ_STEP_BYTES: u64 = 1 << 20;

/// Some bytes of each of some inodes.
pub type Parts = BTreeMap<Ino, RangeSet<u64>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Catalog,
    /// Many files share it.
    Pack,
    File(Ino),
}

#[derive(Clone)]
pub struct Listed {
    pub chunk: Arc<Chunk>,
    pub owner: Owner,
}

impl Fs {
    fn listed(&self, catalog: &Catalog, row: ChunkRow) -> Result<Listed> {
        let owner = if row.ino == PACKS { Owner::Pack } else { Owner::File(row.ino) };
        Ok(Listed { owner, chunk: load_chunk(catalog, &self.store, row.id)? })
    }

    pub fn chunk_by_id(&self, id: ChunkId) -> Result<Option<Listed>> {
        self.look(|catalog| match self.store.catalog_file().chunks().into_iter().find(|chunk| chunk.id == id) {
            Some(chunk) => Ok(Some(Listed { chunk, owner: Owner::Catalog })),
            None => catalog.chunk(id)?.map(|row| self.listed(catalog, row)).transpose(),
        })
    }

    /// The next few chunks of files after `cursor`, which it moves on; `None` at the end.
    fn next_chunks(&self, cursor: &mut ChunkId) -> Option<Vec<Listed>> {
        let listed: Result<Vec<Listed>> = self
            .look(|catalog| catalog.chunks_after(*cursor)?.into_iter().map(|row| self.listed(catalog, row)).collect());
        if let Ok(listed) = listed {
            *cursor = listed.last().map(|last| last.chunk.id).filter(|last| last > cursor)?;
            return Some(listed);
        }

        // A page of the list is lost. The disks know which chunks to ask for beyond it.
        let from = cursor.checked_add(1)?;
        let disks = self.store.roster().online_disks();
        let shards = on_each(disks.iter().map(|(_, disk)| disk), Lane::Read, move |disk| disk.list_shards(from));
        *cursor = shards.into_iter().flatten().flatten().min()?;
        let next = self.chunk_by_id(*cursor).ok().flatten();
        Some(next.into_iter().filter(|listed| listed.owner != Owner::Catalog).collect())
    }

    /// The catalog's chunks, and then the files' chunks with ids above `after`, in that order.
    /// Chunks made after the call are left out, so that it ends under any load.
    pub fn chunks(&self, mut after: ChunkId) -> impl Iterator<Item = Listed> {
        let end = self.store.next_chunk();
        let of_catalog =
            self.store.catalog_file().chunks().into_iter().map(|chunk| Listed { chunk, owner: Owner::Catalog });
        let of_files = std::iter::from_fn(move || self.next_chunks(&mut after)).flatten();
        of_catalog.chain(of_files.take_while(move |listed| listed.chunk.id < end))
    }

    /// Whether `chunks` gives all of them, which it does unless part of the catalog is lost.
    pub fn can_list_chunks(&self) -> bool {
        let mut cursor = 0;
        loop {
            let last_id = self.look(|catalog| Ok(catalog.chunks_after(cursor)?.last().map(|row| row.id)));
            match last_id {
                Ok(Some(last)) if last > cursor => cursor = last,
                other => return matches!(other, Ok(None)),
            }
        }
    }

    /// Makes everything durable, and has the next reads of these files come from the media.
    pub fn evict(&self, inodes: &[Ino]) -> Result<()> {
        self.flush()?;
        let mut ids = BTreeSet::new();
        for &ino in inodes {
            ids.extend(self.look(|catalog| catalog.chunks_of(ino))?);
        }
        for id in ids {
            self.chunk_by_id(id)?.inspect(|listed| self.store.evict(&listed.chunk));
        }
        // The smallest files lie in the catalog.
        let has_inline = inodes.iter().any(|ino| self.inode(*ino).is_ok_and(|inode| !inode.chunked && inode.size > 0));
        if has_inline {
            self.store.catalog_file().chunks().iter().for_each(|chunk| self.store.evict(chunk));
            self.look(Catalog::empty_caches)?;
        }
        Ok(())
    }

    /// The parts of files that lie in `rows` of a pack.
    fn extents_in_rows(&self, pack: &Chunk, rows: &Ranges) -> Result<Vec<Extent>> {
        let mut parts = Vec::new();
        for bytes in pack.byte_ranges(rows) {
            let mut next = self.look(|catalog| catalog.extent_before(pack.id, bytes.start + 1))?;
            let mut offset = bytes.start;
            while offset < bytes.end {
                if let Some(extent) = next {
                    let in_file = |offset: u64| extent.start + offset.saturating_sub(extent.offset);
                    parts.extend(extent.within(&(in_file(bytes.start)..in_file(bytes.end))));
                }
                next = self.look(|catalog| catalog.extent_after(pack.id, offset + 1))?;
                offset = next.map_or(bytes.end, |next| next.offset);
            }
        }
        Ok(parts)
    }

    fn is_readable(&self, pack: &Chunk, extent: &Extent) -> bool {
        extent.in_pack().step_by(READ_STEP_BYTES as usize).all(|offset| {
            let mut bytes = Buffer::dirty(READ_STEP_BYTES.min(extent.in_pack().end - offset) as usize);
            self.store.read(pack, offset, &mut bytes).is_ok()
        })
    }

    /// Adds to `parts` what lies in `rows` of a chunk. With `only_unreadable`, those files of a pack are left out
    /// whose own bytes there can be read.
    pub fn add_parts_in_rows(
        &self,
        chunk: &Chunk,
        rows: &Ranges,
        only_unreadable: bool,
        parts: &mut Parts,
    ) -> Result<()> {
        match self.look(|catalog| catalog.chunk(chunk.id))? {
            None => {}
            Some(row) if row.ino == PACKS => {
                for extent in self.extents_in_rows(chunk, rows)? {
                    if !only_unreadable || !self.is_readable(chunk, &extent) {
                        parts.entry(extent.ino).or_default().insert(extent.in_file());
                    }
                }
            }
            Some(row) => {
                let base = row.position.wrapping_mul(self.store.chunk_bytes()) % (1 << 62);
                let in_file = chunk.byte_ranges(rows).into_iter().map(|bytes| base + bytes.start..base + bytes.end);
                parts.entry(row.ino).or_default().extend(in_file);
            }
        }
        Ok(())
    }
}
