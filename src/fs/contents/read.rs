//! Reading files, and finding their holes. The disks are read without the lock.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::inline::read_inline;
use super::map::{Map, Place, Stretch, parts_by_chunk};
use super::{BLOCK, as_regular};
use crate::base::error::{Errno, Result};
use crate::base::ranges::split_at_multiples;
use crate::fs::damage::readable_holder;
use crate::fs::packs::Gathered;
use crate::fs::snapshots::{holder_of, shown_inode};
use crate::fs::{Fs, Ino, State, is_live};

struct Plan {
    /// Of the file.
    size: u64,
    /// How many of the bytes lie before its end.
    count: usize,
    stretches: Vec<Stretch>,
    death_count: u64,
}

fn read_gathered(gathered: &Gathered, ino: Ino, range: Range<u64>, bytes: &mut [u8]) {
    for (number, within, part) in split_at_multiples(range, BLOCK) {
        let block = gathered.block(ino, number * BLOCK).expect("the map has just said that it is gathered");
        bytes[part.clone()].copy_from_slice(&block[within as usize..][..part.len()]);
    }
}

impl Fs {
    pub(super) fn map<'a>(&'a self, state: &'a State) -> Map<'a> {
        Map { catalog: &state.catalog, store: &self.store, gathered: &state.packer.gathered }
    }

    /// Returns how many bytes there were before the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<usize> {
        self.transfers.fetch_add(1, Relaxed);
        loop {
            if let Some(count) = self.try_read(ino, offset, bytes)? {
                return Ok(count);
            }
        }
    }

    /// Fills in what the catalog and the memory have of the bytes, and finds out where the others are.
    fn plan_read(&self, state: &State, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<Plan> {
        let catalog = &state.catalog;
        let inode = as_regular(shown_inode(catalog, ino)?)?;
        let holder = readable_holder(catalog, ino, offset..offset.saturating_add(bytes.len() as u64))?;
        let count = inode.size.saturating_sub(offset).min(bytes.len() as u64) as usize;
        let mut plan = Plan { size: inode.size, count, stretches: Vec::new(), death_count: self.death_count() };
        if !inode.chunked || count == 0 {
            read_inline(catalog, holder, offset, &mut bytes[..count])?;
            return Ok(plan);
        }
        plan.stretches = self.map(state).shown_stretches(ino, offset..offset + count as u64)?;
        for stretch in &plan.stretches {
            if let Place::Gathered(owner) = stretch.place {
                read_gathered(
                    &state.packer.gathered,
                    owner,
                    stretch.range.clone(),
                    &mut bytes[stretch.in_buffer(offset)],
                );
            }
        }
        Ok(plan)
    }

    /// `None` if the bytes moved while they were being read.
    fn try_read(&self, ino: Ino, offset: u64, bytes: &mut [u8]) -> Result<Option<usize>> {
        let Plan { size, count, stretches, death_count } =
            self.locked(|state| self.plan_read(state, ino, offset, bytes))?;
        self.read_ahead(ino, size, &stretches);
        match self.read_stored(&stretches, offset, bytes) {
            Err(error) if error.is(Errno::STALE) => return Ok(None),
            other => other?,
        }
        // Rows of a pack are given back as soon as their bytes have moved, and then read as zeros.
        // And a block that a snapshot had in common with its file may have been copied and overwritten.
        let may_have_moved = self.death_count() != death_count || !is_live(ino);
        if may_have_moved && !stretches.is_empty() {
            let now = self.locked(|state| self.map(state).shown_stretches(ino, offset..offset + count as u64))?;
            return Ok((now == stretches).then_some(count));
        }
        Ok(Some(count))
    }

    fn read_stored(&self, stretches: &[Stretch], offset: u64, bytes: &mut [u8]) -> Result<()> {
        for hole in stretches.iter().filter(|stretch| stretch.place == Place::Nowhere) {
            bytes[hole.in_buffer(offset)].fill(0);
        }
        for (chunk, parts) in parts_by_chunk(stretches, offset) {
            self.store.read_parts(chunk, &parts, bytes)?;
        }
        Ok(())
    }

    /// The first stretch of data at or after `offset`, if any. More may follow it at once.
    pub fn next_data(&self, ino: Ino, offset: u64) -> Result<Option<Range<u64>>> {
        self.locked(|state| {
            let inode = as_regular(shown_inode(&state.catalog, ino)?)?;
            if inode.chunked {
                return self.map(state).next_shown_data(ino, offset.min(inode.size), inode.size);
            }
            let pieces = state.catalog.piece_ranges(holder_of(&state.catalog, ino)?)?.into_iter();
            Ok(pieces.map(|piece| piece.start.max(offset)..piece.end.min(inode.size)).find(|data| !data.is_empty()))
        })
    }

    /// `SEEK_DATA`, or with `hole` `SEEK_HOLE`.
    pub fn seek(&self, ino: Ino, mut offset: u64, hole: bool) -> Result<u64> {
        let size = self.inode(ino)?.size;
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        // A program that skips holes must run into the parts that are lost.
        if self.has_unknown_contents(ino) {
            return Ok(if hole { size } else { offset });
        }
        if !hole {
            return Ok(self.next_data(ino, offset)?.ok_or(Errno::NXIO)?.start);
        }
        while let Some(data) = self.next_data(ino, offset)?.filter(|data| data.start == offset) {
            offset = data.end;
        }
        Ok(offset)
    }
}
