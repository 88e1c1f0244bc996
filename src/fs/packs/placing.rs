//! Giving gathered blocks their place in the open pack, and opening and closing packs.

use std::sync::Arc;

use super::OpenPack;
use crate::base::error::Result;
use crate::catalog::{Extent, PACKS};
use crate::code::BLOCK_BYTES;
use crate::fs::locking::check_nothing_missed;
use crate::fs::{Fs, Ino, State, load_chunk};
use crate::store::{Chunk, Claim, Edit};

impl Fs {
    /// Places all that is gathered of `files`, or with an error nothing.
    pub(in crate::fs) fn place(&self, state: &mut State, files: &[Ino]) -> Result<()> {
        let (catalog, gathered) = (&state.catalog, &mut state.packer.gathered);
        let Some(open) = state.packer.open.as_mut().filter(|_| !files.is_empty()) else { return Ok(()) };
        catalog.transaction(|| {
            let mut offset = open.filled_bytes;
            for &ino in files {
                for run in gathered.runs(ino, 0..u64::MAX) {
                    let length = run.end - run.start;
                    catalog.add_extent(Extent { ino, start: run.start, length, chunk: open.chunk.id, offset })?;
                    offset += length;
                }
            }
            Ok(())
        })?;

        let blocks: Vec<_> = files.iter().flat_map(|ino| gathered.take(*ino)).collect();
        let bytes = (blocks.len() * BLOCK_BYTES) as u64;
        self.store.apply(Edit::append(&open.chunk, open.filled_bytes, blocks));
        open.filled_bytes += bytes;
        open.away_count = open.away_count.min(self.store.away_count(&open.chunk));
        Ok(())
    }

    /// Returns the open pack if it has grown, so that the caller can stream it.
    pub(in crate::fs) fn place_ripe_files(&self, state: &mut State) -> Option<Arc<Chunk>> {
        let ripe = state.packer.gathered.take_stock(2 * self.store.group_bytes_max());
        if ripe.is_empty() {
            return None;
        }
        // After an error they stay gathered, and the closing of the group reports it.
        self.place(state, &ripe).ok()?;
        state.packer.open.as_ref().map(|open| open.chunk.clone())
    }

    /// Places everything, and deletes the open pack if nothing lives in it.
    pub(in crate::fs) fn settle_pack(&self, state: &mut State) -> Result<()> {
        let files = state.packer.gathered.files();
        self.place(state, &files)?;

        let Some(open) = state.packer.open.as_mut().filter(|open| open.may_be_empty) else { return Ok(()) };
        let chunk = open.chunk.clone();
        if state.catalog.extent_after(chunk.id, 0)?.is_some() {
            open.may_be_empty = false;
        } else {
            state.catalog.transaction(|| state.catalog.delete_chunk(chunk.id))?;
            self.store.delete_chunk(&chunk);
            state.packer.open = None;
        }
        Ok(())
    }

    fn close_pack(&self, state: &mut State) -> Result<()> {
        self.store.check_writable()?;
        self.settle_pack(state)?;
        state.packer.open = None;
        state.packer.has_opened_any = true;
        Ok(())
    }

    /// Makes sure that nothing more is appended to `chunk`. It may be deleted for being empty.
    pub(in crate::fs) fn seal_pack(&self, state: &mut State, chunk: &Chunk) -> Result<()> {
        state.packer.has_opened_any = true;
        if state.packer.is_open(chunk) { self.close_pack(state) } else { Ok(()) }
    }

    /// The pack that was being filled when the pool was last open, if it can take `bytes` more.
    fn resumable_pack(&self, state: &State, bytes: u64, claim: Claim) -> Option<OpenPack> {
        let catalog = &state.catalog;
        let row = catalog.chunk_from_end(PACKS, 0..u64::MAX, 0).ok()??;
        let chunk = load_chunk(catalog, &self.store, row.id).ok()?;
        let filled_bytes = catalog.extent_before(row.id, u64::MAX).ok()??.in_pack().end;
        if filled_bytes + bytes > chunk.capacity_bytes() || !self.store.suits_new_data(&chunk) {
            return None;
        }
        if self.store.away_count(&chunk) > 0 || !self.store.can_extend_row(&chunk, filled_bytes, &state.old_bytes) {
            return None;
        }
        self.store.promise_append(&chunk, filled_bytes..filled_bytes, bytes, claim).ok()?;
        Some(OpenPack { chunk, filled_bytes, may_be_empty: false, away_count: 0 })
    }

    pub(in crate::fs) fn open_another_pack(&self, state: &mut State, claim: Claim, bytes: u64) -> Result<()> {
        let resumed = if state.packer.has_opened_any { None } else { self.resumable_pack(state, bytes, claim) };
        check_nothing_missed(&state.catalog, &state.old_bytes)?;
        self.close_pack(state)?;
        if resumed.is_some() {
            state.packer.open = resumed;
            return Ok(());
        }
        let chunk = self.change_locked(state, claim, |change| {
            let chunk = change.store.create_chunk(claim)?;
            change.adopt_chunk(&chunk, PACKS, chunk.id)?;
            Ok(chunk)
        })?;
        let away_count = self.store.away_count(&chunk);
        state.packer.open = Some(OpenPack { chunk, filled_bytes: 0, may_be_empty: true, away_count });
        Ok(())
    }
}
