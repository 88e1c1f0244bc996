//! The open transaction group, and closing it. Neither does any I/O.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::{Groups, Turn};
use crate::base::error::Result;
use crate::code::Spec;
use crate::format::{ChunkId, Counters, Group, Layout, Slot, SlotSet, Summary, tolerance};
use crate::store::chunk::{Chunk, ClosedChunk, Edit};
use crate::store::space::{Claim, Promises};

/// Bounds what recovery may have to check, and the checksums that a record carries.
const STREAMED_BYTES_MAX: u64 = 2 << 30;
/// About how often a changed chunk's record is written: to the catalog's copies and in the summaries.
const RECORD_WRITES: u64 = 8;

/// How urgently the open group wants committing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Low,
    /// A commit should start.
    High,
    /// Nothing more should be written until one has.
    Full,
}

#[derive(Default)]
pub(super) struct OpenGroup {
    pub counters: Counters,
    catalog: Vec<Arc<Chunk>>,
    catalog_changed: bool,
    dirty: BTreeMap<ChunkId, Arc<Chunk>>,
    /// Shards that have been replaced by others.
    removals: Vec<(ChunkId, SlotSet)>,
    /// About how much the disks still have to write for the group.
    cost_bytes: u64,
    streamed_bytes: u64,
    /// Something was deleted whose space the disks have not got back yet.
    pub frees_pending: bool,
}

impl OpenGroup {
    pub fn new(counters: Counters, catalog: Vec<Arc<Chunk>>) -> Self {
        Self { counters, catalog, ..Self::default() }
    }

    fn touch(&mut self, chunk: &Arc<Chunk>) {
        if let Entry::Vacant(entry) = self.dirty.entry(chunk.id) {
            entry.insert(chunk.clone());
            self.cost_bytes += RECORD_WRITES * chunk.record_bytes();
        }
    }

    /// Takes out the changed chunks that are not the catalog's.
    fn take_dirty_of_files(&mut self) -> Vec<Arc<Chunk>> {
        let is_of_catalog = |id: &ChunkId| self.catalog.iter().any(|chunk| chunk.id == *id);
        self.dirty.extract_if(.., |id, _| !is_of_catalog(id)).map(|(_, chunk)| chunk).collect()
    }
}

/// A group that takes no more changes, on its way to the disks.
#[must_use]
pub struct Closed {
    pub(super) chunks: Vec<ClosedChunk>,
    pub(super) deleted: Vec<Arc<Chunk>>,
    /// Complete but for the participants.
    pub(super) summary: Summary,
    pub(super) promises: Promises,
}

impl Closed {
    fn add(&mut self, chunks: impl IntoIterator<Item = Arc<Chunk>>, group: Group) {
        for chunk in chunks {
            if !chunk.is_deleted() {
                self.chunks.push(ClosedChunk::new(chunk, group));
                continue;
            }
            if chunk.has_files() {
                self.summary.removals.push((chunk.id, chunk.slots()));
            }
            self.deleted.push(chunk);
        }
    }
}

impl Groups {
    /// Every chunk so far has a smaller id.
    pub fn next_chunk(&self) -> ChunkId {
        self.open.lock().counters.next_chunk
    }

    /// How many chunks each code has.
    pub fn census(&self) -> Vec<(Spec, u64)> {
        self.open.lock().counters.census.clone().into_iter().collect()
    }

    /// Counts anew, after records of chunks were lost. `of_files` has all chunks but the catalog's.
    pub fn recount(&self, of_files: BTreeMap<Spec, u64>) {
        let mut open = self.open.lock();
        let mut census = of_files;
        open.catalog.iter().for_each(|chunk| *census.entry(chunk.spec()).or_default() += 1);
        open.counters.census = census;
    }

    /// How many disks the weakest chunk can do without, when all are there.
    pub fn tolerance(&self) -> usize {
        let config = self.roster.config();
        tolerance(&config, &self.open.lock().counters)
    }

    pub fn is_dirty(&self) -> bool {
        let open = self.open.lock();
        !open.dirty.is_empty() || open.catalog_changed || self.roster.has_changed_config()
    }

    /// Whether rows of the open group are on the disks already.
    pub fn has_streamed(&self) -> bool {
        self.open.lock().streamed_bytes > 0
    }

    pub fn has_frees_pending(&self) -> bool {
        self.open.lock().frees_pending
    }

    pub fn pressure(&self) -> Pressure {
        let open = self.open.lock();
        let cost_bytes_max = self.chunks.group_bytes_max();
        if open.cost_bytes >= cost_bytes_max || open.streamed_bytes >= STREAMED_BYTES_MAX {
            Pressure::Full
        } else if open.cost_bytes >= cost_bytes_max / 2 || open.streamed_bytes >= STREAMED_BYTES_MAX / 2 {
            Pressure::High
        } else {
            Pressure::Low
        }
    }

    /// A chunk that is all hole. Without `capacity_bytes` it has the pool's chunk size.
    pub fn create_chunk(&self, spec: Spec, capacity_bytes: Option<u64>, claim: Claim) -> Result<Arc<Chunk>> {
        self.roster.check_writable()?;
        let mut open = self.open.lock();
        let chunk = self.chunks.create(open.counters.next_chunk, spec, capacity_bytes, claim)?;

        open.counters.next_chunk += 1;
        *open.counters.census.entry(spec).or_default() += 1;
        open.touch(&chunk);
        Ok(chunk)
    }

    pub fn delete_chunk(&self, chunk: &Arc<Chunk>) {
        let mut open = self.open.lock();
        if chunk.is_deleted() {
            return;
        }
        chunk.mark_deleted();
        self.space.note_freed(chunk.slots(), chunk.shard_space_bytes());
        open.touch(chunk);
        open.frees_pending = true;

        let census = &mut open.counters.census;
        census.entry(chunk.spec()).and_modify(|count| *count = count.saturating_sub(1));
        census.retain(|_, count| *count > 0);
    }

    pub fn apply(&self, edit: Edit) {
        if edit.is_empty() {
            return;
        }
        let chunk = edit.chunk().clone();
        let frees_space = edit.frees_space();
        if frees_space {
            self.space.note_freed(chunk.slots(), edit.freed_bytes() / u64::from(chunk.spec().data));
        }
        let cost_bytes = edit.apply();

        let mut open = self.open.lock();
        open.touch(&chunk);
        open.cost_bytes += cost_bytes;
        open.frees_pending |= frees_space;
    }

    /// Sends off the chunk's new rows, if it has enough. It may wait for the disks.
    pub fn stream(&self, chunk: &Chunk) {
        let bytes = self.chunks.stream(chunk);
        if bytes == 0 {
            return;
        }
        let mut open = self.open.lock();
        open.cost_bytes = open.cost_bytes.saturating_sub(bytes);
        open.streamed_bytes += bytes;
        drop(open);
        self.chunks.write_behind().wait_for_room();
    }

    /// Has the next commit record a shard's new place, and delete the shard on `old`.
    pub fn note_move(&self, chunk: &Arc<Chunk>, old: Slot) {
        let mut open = self.open.lock();
        open.removals.push((chunk.id, SlotSet::only(old)));
        open.touch(chunk);
        open.frees_pending = true;
    }

    /// With no change waiting, every promise so far has been kept.
    pub fn settle_if_idle(&self) {
        let promises = self.space.promises();
        if !self.is_dirty() {
            self.space.note_committed(promises);
        }
    }

    pub fn catalog_bytes(&self) -> u64 {
        self.open.lock().counters.catalog_bytes
    }

    pub fn set_catalog_bytes(&self, bytes: u64) {
        self.open.lock().counters.catalog_bytes = bytes;
    }

    pub fn catalog_chunks(&self) -> Vec<Arc<Chunk>> {
        self.open.lock().catalog.clone()
    }

    pub fn set_catalog_chunks(&self, chunks: Vec<Arc<Chunk>>) {
        let mut open = self.open.lock();
        for chunk in &chunks {
            // A new one's record gets into the labels by way of the group's summary.
            if open.catalog.iter().all(|known| known.id != chunk.id) {
                open.touch(chunk);
            }
        }
        open.catalog = chunks;
        open.catalog_changed = true;
    }

    fn close_as(&self, group: Group, save: impl FnOnce(&[&Layout]) -> Result<()>) -> Result<Closed> {
        let summary = Summary::default();
        let mut closed = Closed { chunks: Vec::new(), deleted: Vec::new(), summary, promises: self.space.promises() };

        // Saving the records of the files' chunks changes the catalog, so its own chunks are closed last.
        let of_files = self.open.lock().take_dirty_of_files();
        closed.add(of_files, group);
        let layouts: Vec<&Layout> = closed.chunks.iter().map(|chunk| &chunk.summary.layout).collect();
        save(&layouts)?;
        closed.summary.chunks = closed.chunks.iter().map(|chunk| chunk.summary.abridged()).collect();
        let mut open = self.open.lock();
        closed.add(std::mem::take(&mut open.dirty).into_values(), group);

        let summary = &mut closed.summary;
        summary.config = self.roster.take_changed_config();
        summary.counters = open.counters.clone();
        summary.catalog = open.catalog_changed.then(|| open.catalog.iter().map(|chunk| chunk.id).collect());
        let of_catalog = &closed.chunks[summary.chunks.len()..];
        summary.chunks.extend(of_catalog.iter().map(|chunk| chunk.summary.clone()));
        summary.removals.append(&mut open.removals);
        closed.promises = self.space.promises();

        open.catalog_changed = false;
        open.cost_bytes = 0;
        open.streamed_bytes = 0;
        Ok(closed)
    }
}

impl Turn<'_> {
    /// Closes the open group. The caller keeps all changes out meanwhile. `save` must keep
    /// the new records of the files' chunks that it is given; it may write to the catalog.
    pub fn close(&mut self, save: impl FnOnce(&[&Layout]) -> Result<()>) -> Result<Closed> {
        let roster = &self.groups.roster;
        roster.check_writable()?;
        self.groups.close_as(self.next_group(), save).map_err(|error| roster.stop(error))
    }
}
