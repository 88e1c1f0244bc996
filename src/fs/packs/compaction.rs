//! Emptying chunks that hold much that is dead, by gathering what lives in them anew.
//!
//! Each step is an ordinary change, so it may be cut short anywhere. The bytes are read
//! without the lock, and again under it only if the chunk was written meanwhile.

use std::ops::Range;
use std::sync::Arc;

use super::packed_bytes_max;
use crate::base::buffer::Buffer;
use crate::base::error::{Errno, Result};
use crate::catalog::{ChunkRow, Extent, PACKS, PIECES};
use crate::code::BLOCK_BYTES;
use crate::format::{Block, ChunkId};
use crate::fs::change::Change;
use crate::fs::contents::blocks_end;
use crate::fs::{Fs, existing, load_chunk};
use crate::store::{Chunk, Claim, Pace};

const STEP_BYTES_MAX: u64 = 1 << 20;
/// A pack is emptied when it wastes more than this share of what lives in it; the second when space is short.
const WASTE_DIVISORS: [u64; 2] = [6, 32];
/// A file that has shrunk to this gives up its own chunk.
const SHRUNKEN_BYTES_MAX: u64 = 4 << 20;

fn blocks_of(bytes: &[u8]) -> Vec<Block> {
    bytes.chunks(BLOCK_BYTES).map(Block::from).collect()
}

impl Fs {
    /// Whether space is so short that every bit of it is worth the work.
    pub fn is_short_of_space(&self) -> bool {
        let space = self.store.space().usable();
        space.free_bytes < space.total_bytes / 20
    }

    /// Frees what deleted snapshots have left, and tidies the chunks in which something has died, as far as that pays.
    pub fn compact(&self, pace: &dyn Pace) -> Result<()> {
        if self.is_rolling_back() {
            return Ok(());
        }
        self.reap_versions(pace)?;
        self.reclaim_unused();
        let mut from = 0;
        while let Some((id, is_new)) = self.look(|catalog| catalog.next_untidy(from, self.is_short_of_space()))? {
            from = id.saturating_add(1);
            // Whatever dies from here on marks it anew.
            if is_new && id != PIECES {
                self.change(|change| change.catalog.mark_as_seen(id))?;
            }
            match self.tidy(id, pace) {
                // The next deletion brings room, and another try.
                Err(error) if error.is(Errno::NOSPC) || error.is(Errno::STALE) => {}
                Err(error) if self.store.is_out_of_reach(&error) => {}
                other => other?,
            }
        }
        Ok(())
    }

    fn tidy(&self, id: ChunkId, pace: &dyn Pace) -> Result<()> {
        if id == PIECES {
            return self.move_large_pieces(pace);
        }
        match self.look(|catalog| catalog.chunk(id))? {
            Some(row) if row.ino == PACKS => self.compact_pack(id, pace),
            Some(row) => self.pack_shrunken_file(row, pace),
            None => self.change(|change| change.catalog.mark_tidy(id)),
        }
    }

    fn compact_pack(&self, id: ChunkId, pace: &dyn Pace) -> Result<()> {
        let (pack, live_bytes) =
            self.look(|catalog| Ok((load_chunk(catalog, &self.store, id)?, catalog.live_bytes(id)?)))?;
        let waste_bytes = pack.allocated_bytes().saturating_sub(live_bytes);
        let divisor = WASTE_DIVISORS[usize::from(self.is_short_of_space())];
        // The last row of any pack is partly empty.
        if waste_bytes > (live_bytes / divisor).max(2 * pack.row_data_bytes()) {
            self.empty_pack(&pack, pace)
        } else {
            Ok(())
        }
    }

    /// Moves all that can be read out of a pack, which goes with its last extent.
    pub fn empty_pack(&self, pack: &Arc<Chunk>, pace: &dyn Pace) -> Result<()> {
        self.locked(|state| self.seal_pack(state, pack))?;
        self.note_change();
        let mut offset = 0;
        loop {
            let step = self.next_step(pack, offset)?;
            let Some(last) = step.last() else { return Ok(()) };
            offset = last.in_pack().end;

            let write_count = pack.write_count();
            let readable: Vec<(Extent, Buffer)> = step
                .into_iter()
                .filter_map(|extent| Some((extent, self.read_whole(pack, extent.in_pack()).ok()?)))
                .collect();
            self.change_claiming(Claim::ToFree, |change| {
                for (extent, bytes) in &readable {
                    let is_outdated = pack.write_count() != write_count;
                    let newer = if is_outdated { Some(self.read_whole(pack, extent.in_pack())?) } else { None };
                    change.move_extent(extent, newer.as_ref().unwrap_or(bytes))?;
                }
                Ok(())
            })?;
            pace.advance(readable.iter().map(|(extent, _)| extent.length).sum())?;
        }
    }

    /// What lives in the pack from `offset` on, up to the size of a step.
    fn next_step(&self, pack: &Chunk, offset: u64) -> Result<Vec<Extent>> {
        let (before, after) = self
            .look(|catalog| Ok((catalog.extent_before(pack.id, offset)?, catalog.extents_of_pack(pack.id, offset)?)))?;
        let mut room_bytes = STEP_BYTES_MAX.min(pack.capacity_bytes() / 16).next_multiple_of(BLOCK_BYTES as u64);
        let mut step = Vec::new();
        for extent in before.into_iter().chain(after) {
            let start = extent.start + offset.saturating_sub(extent.offset);
            if let Some(part) = extent.within(&(start..start + room_bytes)) {
                room_bytes -= part.length;
                step.push(part);
            }
        }
        Ok(step)
    }

    fn read_whole(&self, chunk: &Chunk, range: Range<u64>) -> Result<Buffer> {
        let mut bytes = Buffer::dirty((range.end - range.start) as usize);
        self.store.read(chunk, range.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Moves a file that has become small from its own chunk to a pack.
    fn pack_shrunken_file(&self, row: ChunkRow, pace: &dyn Pace) -> Result<()> {
        let chunk = self.look(|catalog| load_chunk(catalog, &self.store, row.id))?;
        self.store.rebuilder().check_before_copying(&chunk, pace)?;
        let bytes_max = SHRUNKEN_BYTES_MAX.min(packed_bytes_max(&self.store));

        // This only brings the bytes into the disks' cache, so that the lock is not held for long.
        self.read_whole(&chunk, 0..blocks_end(self.inode(row.ino)?.size.clamp(1, bytes_max)))?;

        self.change_claiming(Claim::ToFree, |change| {
            let mut inode = existing(change.catalog, row.ino)?;
            let is_still_own = change.catalog.first_chunk(row.ino, 0..1)?.is_some_and(|own| own.id == row.id);
            if !is_still_own || inode.size > bytes_max || !chunk.layout().held.is_empty() {
                return change.catalog.mark_tidy(row.id);
            }

            for run in change.data_in_own_chunk(inode.ino, 0..blocks_end(inode.size))? {
                let bytes = self.read_whole(&chunk, run.clone())?;
                inode.allocated_bytes += change.gather_new(inode.ino, run.start, blocks_of(&bytes))?;
            }
            inode.allocated_bytes = inode.allocated_bytes.saturating_sub(change.drop_chunk(row.id)?);
            change.catalog.update_inode(&inode)
        })
    }
}

impl Change<'_> {
    /// Gathers `bytes`, the contents of `extent`, anew, as far as the file still has them there.
    fn move_extent(&mut self, extent: &Extent, bytes: &[u8]) -> Result<()> {
        for present in self.catalog.extents(extent.ino, extent.in_file())? {
            let Some(part) = present.within(&extent.in_file()) else { continue };
            if extent.within(&part.in_file()) != Some(part) {
                continue;
            }
            let contents = &bytes[(part.start - extent.start) as usize..][..part.length as usize];
            self.unpack(part.ino, part.in_file())?;
            self.gather_new(part.ino, part.start, blocks_of(contents))?;
        }
        Ok(())
    }
}
