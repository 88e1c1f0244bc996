//! The contents of regular files.
//!
//! The smallest files are `inline` in the catalog. Any byte of another file is in one of
//! three places, of which the first that has it counts: gathered in memory, in an extent
//! of a pack, or in the file's own chunk for that position. Otherwise it is a hole.
//!
//! Whatever lies beyond a file's size is a hole or zeros, so growing a file exposes nothing.

mod ahead;
mod allocate;
mod clear;
mod frozen;
mod inline;
mod map;
mod read;
mod relocate;
mod write;

use std::ops::Range;

pub(super) use self::ahead::Streams;
pub use self::allocate::Allocation;
pub use self::write::Writer;
use super::damage::{ALL, check_known};
use super::{Ino, Inode, existing};
use crate::base::error::{Errno, Result};
use crate::catalog::Catalog;
use crate::code::BLOCK_BYTES;

const FILE_BYTES_MAX: u64 = 1 << 60;
const BLOCK: u64 = BLOCK_BYTES as u64;

pub(super) fn regular(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    as_regular(existing(catalog, ino)?)
}

fn as_regular(inode: Inode) -> Result<Inode> {
    match inode {
        inode if inode.is_file() && inode.size <= FILE_BYTES_MAX => Ok(inode),
        inode if inode.is_directory() => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

/// A regular file that may be changed, which one with unknown parts may not.
fn changeable(catalog: &Catalog, ino: Ino) -> Result<Inode> {
    check_known(catalog, ino, ALL)?;
    regular(catalog, ino)
}

fn checked_range(offset: u64, length: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(length).filter(|end| *end <= FILE_BYTES_MAX);
    Ok(offset..end.ok_or(Errno::FBIG)?)
}

/// The whole blocks that `range` touches.
pub(super) fn outward(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK)
}

/// The whole blocks that lie within `range`.
pub(super) fn inward(range: &Range<u64>) -> Range<u64> {
    let start = blocks_end(range.start);
    start..(range.end.min(FILE_BYTES_MAX) / BLOCK * BLOCK).max(start)
}

/// Where the last block of a file of this size ends.
pub(super) fn blocks_end(size: u64) -> u64 {
    size.min(FILE_BYTES_MAX).next_multiple_of(BLOCK)
}
