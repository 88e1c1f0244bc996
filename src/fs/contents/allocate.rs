//! `fallocate`.

use std::ops::Range;

use super::map::Place;
use super::{BLOCK, changeable, checked_range, outward};
use crate::base::error::{Errno, Result};
use crate::base::ranges::split_at_multiples;
use crate::fs::change::Change;
use crate::fs::packs::Gathered;
use crate::fs::{Fs, Ino, Inode};

/// Where no disks have room for a whole chunk, space is taken in steps of this size.
const STEP_BYTES: u64 = 256 << 10;

/// What `fallocate` is to do.
#[derive(Clone, Copy, Debug)]
pub struct Allocation {
    /// Make the range read as zeros.
    pub clear: bool,
    /// Take its space.
    pub reserve: bool,
    pub keep_size: bool,
}

impl Change<'_> {
    /// Takes the space for `range`. In a pack that means zeros, which are overwritten like any bytes.
    fn reserve(&mut self, inode: &mut Inode, range: Range<u64>, is_large: bool) -> Result<()> {
        self.leave_catalog(inode)?;
        let chunk_bytes = self.store.chunk_bytes();
        for stretch in self.map().stretches(inode.ino, outward(&range))? {
            let Range { start, end } = stretch.range.clone();
            let own = match &stretch.place {
                Place::Gathered(_) | Place::Packed(_) => continue,
                Place::Nowhere if !is_large => {
                    let zeros = vec![Gathered::zeros(); ((end - start) / BLOCK) as usize];
                    inode.allocated_bytes += self.gather_new(inode.ino, start, zeros)?;
                    continue;
                }
                Place::Nowhere => self.own_chunk_for_writing(inode.ino, start / chunk_bytes)?,
                Place::Own(spot) => spot.chunk.clone(),
            };
            let offset = start % chunk_bytes;
            let edit = self.store.prepare_allocate(&own, offset..offset + (end - start));
            let is_movable = matches!(stretch.place, Place::Own(_)) && stretch.bytes() <= STEP_BYTES;
            if is_movable && self.has_room_elsewhere(&edit, stretch.bytes()) {
                self.relocate(inode, &stretch, None)?;
            } else {
                self.edit_own(inode, edit?);
            }
        }
        Ok(())
    }
}

impl Fs {
    fn modify<T>(&self, ino: Ino, mut work: impl FnMut(&mut Change, &mut Inode) -> Result<T>) -> Result<T> {
        self.change(|change| {
            let mut inode = changeable(change.catalog, ino)?;
            change.keep(ino)?;
            let value = work(change, &mut inode)?;
            change.modified(&mut inode)?;
            Ok(value)
        })
    }

    fn punch(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let step = |change: &mut Change, inode: &mut Inode| {
            let is_last = change.clear_excess(inode, range)?.is_none();
            if is_last {
                change.clear_live(inode, range.clone())?;
            }
            Ok(is_last)
        };
        while !self.modify(ino, step)? {}
        Ok(())
    }

    /// `range` lies within one chunk of a file that will reach `end`.
    fn reserve(&self, ino: Ino, range: Range<u64>, end: u64) -> Result<()> {
        let reserve = |range: Range<u64>| {
            self.modify(ino, |change, inode| {
                let is_large = change.is_large(inode.size.max(end));
                change.reserve(inode, range.clone(), is_large)
            })
        };
        match reserve(range.clone()) {
            Err(error) if error.is(Errno::NOSPC) && range.end - range.start > STEP_BYTES => {
                let mut steps = split_at_multiples(range.clone(), STEP_BYTES);
                steps.try_for_each(|(_, _, part)| {
                    reserve(range.start + part.start as u64..range.start + part.end as u64)
                })
            }
            other => other,
        }
    }

    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, how: Allocation) -> Result<()> {
        let range = checked_range(offset, length)?;
        let needed_bytes = if how.reserve { length.saturating_sub(self.inode(ino)?.allocated_bytes) } else { 0 };
        let is_too_much = || needed_bytes > self.store.space().usable().free_bytes;
        if is_too_much() {
            self.flush()?;
        }
        if is_too_much() {
            // Disks that have gone have no room either.
            self.store.check_available()?;
            return Err(Errno::NOSPC.into());
        }

        if how.clear {
            self.punch(ino, &range)?;
        }
        if how.reserve {
            for (_, _, part) in split_at_multiples(range.clone(), self.store.chunk_bytes()) {
                self.reserve(ino, offset + part.start as u64..offset + part.end as u64, range.end)?;
            }
        }

        // Last, because the kernel takes a failed call to have left the size alone.
        if !how.keep_size {
            self.modify(ino, |_, inode| {
                inode.size = inode.size.max(range.end);
                Ok(())
            })?;
        }
        Ok(())
    }
}
