//! Finding out where each byte of a range of a file is.

use std::ops::Range;
use std::sync::Arc;

use super::BLOCK;
use crate::base::error::{Error, Result};
use crate::catalog::Catalog;
use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::fs::change::Change;
use crate::fs::packs::Gathered;
use crate::fs::{Ino, load_chunk};
use crate::store::{Chunk, Part, Store};

/// A chunk, and an offset in it.
#[derive(Clone)]
pub(super) struct Spot {
    pub chunk: Arc<Chunk>,
    pub offset: u64,
}

impl PartialEq for Spot {
    fn eq(&self, other: &Self) -> bool {
        (self.chunk.id, self.offset) == (other.chunk.id, other.offset)
    }
}

#[derive(PartialEq)]
pub(super) enum Place {
    /// As blocks of this inode.
    Gathered(Ino),
    Packed(Spot),
    /// The chunk may have a hole there.
    Own(Spot),
    Nowhere,
}

/// Bytes of a file that lie together.
#[derive(PartialEq)]
pub(super) struct Stretch {
    pub range: Range<u64>,
    pub place: Place,
}

impl Stretch {
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// Its bytes within a buffer that holds the file from `offset` on.
    pub fn in_buffer(&self, offset: u64) -> Range<usize> {
        (self.range.start - offset) as usize..(self.range.end - offset) as usize
    }
}

/// Those of `stretches` that lie in chunks, as parts of a buffer that holds the file from `offset` on.
/// The chunks come in the order of their first stretch.
pub(super) fn parts_by_chunk(stretches: &[Stretch], offset: u64) -> Vec<(&Chunk, Vec<Part>)> {
    let mut chunks: Vec<(&Chunk, Vec<Part>)> = Vec::new();
    for stretch in stretches {
        let (Place::Packed(spot) | Place::Own(spot)) = &stretch.place else { continue };
        let part = Part { offset: spot.offset, in_buffer: stretch.in_buffer(offset) };
        match chunks.iter_mut().find(|(chunk, _)| chunk.id == spot.chunk.id) {
            Some((_, parts)) => parts.push(part),
            None => chunks.push((&spot.chunk, vec![part])),
        }
    }
    chunks
}

pub(super) struct Map<'a> {
    pub catalog: &'a Catalog,
    pub store: &'a Store,
    pub gathered: &'a Gathered,
}

impl Map<'_> {
    /// All of `range` of a file that is not inline, in order.
    pub fn stretches(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Stretch>> {
        let mut stretches = Vec::new();
        let mut offset = range.start;
        for shared in self.shared_stretches(ino, &range)? {
            if shared.range.start < offset {
                return Err(Error::unavailable(format!("the extents of inode {ino} overlap")));
            }
            self.add_own_stretches(ino, offset..shared.range.start, &mut stretches)?;
            offset = shared.range.end;
            stretches.push(shared);
        }
        self.add_own_stretches(ino, offset..range.end, &mut stretches)?;
        Ok(stretches)
    }

    /// The parts of `range` that are gathered or packed, in order.
    fn shared_stretches(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Stretch>> {
        let mut stretches = Vec::new();
        for run in self.gathered.runs(ino, range.clone()) {
            stretches.push(Stretch {
                range: run.start.max(range.start)..run.end.min(range.end),
                place: Place::Gathered(ino),
            });
        }
        for extent in self.catalog.extents(ino, range.clone())?.iter().filter_map(|extent| extent.within(range)) {
            let chunk = load_chunk(self.catalog, self.store, extent.chunk)?;
            if extent.in_pack().end > chunk.capacity_bytes() {
                return Err(Error::unavailable(format!("an extent of inode {ino} lies beyond its pack")));
            }
            stretches
                .push(Stretch { range: extent.in_file(), place: Place::Packed(Spot { chunk, offset: extent.offset }) });
        }
        stretches.sort_by_key(|stretch| stretch.range.start);
        Ok(stretches)
    }

    fn add_own_stretches(&self, ino: Ino, range: Range<u64>, stretches: &mut Vec<Stretch>) -> Result<()> {
        let chunk_bytes = self.store.chunk_bytes();
        let mut start = range.start;
        while start < range.end {
            let position = start / chunk_bytes;
            let end = range.end.min((position + 1) * chunk_bytes);
            let place = match self.own_chunk(ino, position)? {
                Some(chunk) => Place::Own(Spot { chunk, offset: start % chunk_bytes }),
                None => Place::Nowhere,
            };
            stretches.push(Stretch { range: start..end, place });
            start = end;
        }
        Ok(())
    }

    pub fn own_chunk(&self, ino: Ino, position: u64) -> Result<Option<Arc<Chunk>>> {
        let Some(row) = self.catalog.first_chunk(ino, position..position + 1)? else { return Ok(None) };
        let chunk = load_chunk(self.catalog, self.store, row.id)?;
        if chunk.capacity_bytes() != self.store.chunk_bytes() {
            return Err(Error::unavailable(format!("the record of chunk {:x} is damaged", row.id)));
        }
        Ok(Some(chunk))
    }

    /// The first bytes from `offset` on, and before `end`, that are not a hole. More may follow them at once.
    pub fn next_data(&self, ino: Ino, offset: u64, end: u64) -> Result<Option<Range<u64>>> {
        let gathered = self.gathered.next_run(ino, offset);
        let packed = self.catalog.next_extent(ino, offset)?.map(|extent| extent.in_file());
        let own = self.next_own_data(ino, offset, end)?;
        let first = [gathered, packed, own].into_iter().flatten().min_by_key(|data| data.start);
        Ok(first.map(|data| data.start.max(offset)..data.end.min(end)).filter(|data| !data.is_empty()))
    }

    fn next_own_data(&self, ino: Ino, offset: u64, end: u64) -> Result<Option<Range<u64>>> {
        let chunk_bytes = self.store.chunk_bytes();
        let mut positions = offset / chunk_bytes..end.div_ceil(chunk_bytes);
        while let Some(row) = self.catalog.first_chunk(ino, positions.clone())? {
            positions.start = row.position + 1;
            let base = row.position * chunk_bytes;
            if let Some(data) = load_chunk(self.catalog, self.store, row.id)?.next_data(offset.saturating_sub(base)) {
                return Ok(Some(base + data.start..base + data.end));
            }
        }
        Ok(None)
    }
}

impl<'a> Change<'a> {
    pub(super) fn map(&self) -> Map<'a> {
        Map { catalog: self.catalog, store: self.store, gathered: &self.packer.gathered }
    }

    /// The parts of `range` that are read from the file's own chunks, and are not holes there.
    pub fn data_in_own_chunk(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Range<u64>>> {
        let mut runs = Vec::new();
        for stretch in self.map().stretches(ino, range)? {
            let Place::Own(spot) = &stretch.place else { continue };
            let (base, end) = (stretch.range.start - spot.offset, spot.offset + stretch.bytes());
            let mut offset = spot.offset;
            while let Some(data) = spot.chunk.next_data(offset).filter(|data| data.start < end) {
                offset = data.end.min(end);
                runs.push(base + data.start..base + offset);
            }
        }
        Ok(runs)
    }

    /// The block at `offset` of a file that has nothing gathered there, unless it is a hole.
    pub fn stored_block(&self, ino: Ino, offset: u64) -> Result<Option<Block>> {
        let stretch = self.map().stretches(ino, offset..offset + BLOCK)?.pop();
        let Some(Place::Packed(spot) | Place::Own(spot)) = stretch.map(|stretch| stretch.place) else {
            return Ok(None);
        };
        if spot.chunk.next_data(spot.offset).is_none_or(|data| data.start > spot.offset) {
            return Ok(None);
        }
        let mut bytes = [0; BLOCK_BYTES];
        self.store.read_old(self.old_bytes, &spot.chunk, spot.offset, &mut bytes)?;
        Ok(Some(Block::from(bytes)))
    }
}
