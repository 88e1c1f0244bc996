//! Giving bytes a new place in a pack, when their old place cannot take them.
//!
//! A chunk's disks are chosen when it is made, and one of them may be full by the time that
//! its holes are filled. An extent then covers that part of the chunk.

use super::map::{Place, Stretch};
use super::outward;
use crate::base::buffer::Buffer;
use crate::base::error::{Errno, Result};
use crate::code::BLOCK_BYTES;
use crate::format::Block;
use crate::fs::Inode;
use crate::fs::change::Change;

impl Change<'_> {
    /// Whether an edit failed for lack of space that other disks have.
    pub(super) fn has_room_elsewhere<T>(&self, edit: &Result<T>, bytes: u64) -> bool {
        edit.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) && self.store.has_room_for_chunk(bytes, self.claim)
    }

    /// Gathers the blocks of a stretch that is packed or in its own chunk, with `new` in them if it is given.
    pub(super) fn relocate(&mut self, inode: &mut Inode, stretch: &Stretch, new: Option<&[u8]>) -> Result<()> {
        let (Place::Packed(spot) | Place::Own(spot)) = &stretch.place else { return Ok(()) };
        let whole = outward(&stretch.range);
        let covered = stretch.in_buffer(whole.start);
        let mut bytes = Buffer::dirty((whole.end - whole.start) as usize);
        let kept = match new {
            Some(new) => {
                bytes[covered.clone()].copy_from_slice(new);
                [0..covered.start, covered.end..bytes.len()]
            }
            None => [0..bytes.len(), 0..0],
        };
        for part in kept.into_iter().filter(|part| !part.is_empty()) {
            let offset = spot.offset - covered.start as u64 + part.start as u64;
            self.store.read_old(self.old_bytes, &spot.chunk, offset, &mut bytes[part])?;
        }
        let unpacked_bytes = self.unpack(inode.ino, whole.clone())?;
        let gathered_bytes =
            self.gather_new(inode.ino, whole.start, bytes.chunks(BLOCK_BYTES).map(Block::from).collect())?;
        inode.allocated_bytes = (inode.allocated_bytes + gathered_bytes).saturating_sub(unpacked_bytes);
        Ok(())
    }
}
