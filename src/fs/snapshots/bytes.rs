//! Finding out which layer has each byte of a file in a snapshot.
//!
//! A version has the blocks that its holder has, those that are listed as its holes, and all
//! beyond its size. One that is not `chunked` has everything, in its pieces.

use std::ops::Range;

use rangemap::RangeSet;

use super::numbers::Frozen;
use super::tree::layer;
use crate::base::error::{Error, Result};
use crate::catalog::Catalog;
use crate::fs::Ino;
use crate::fs::contents::blocks_end;
use crate::fs::damage::check_known;
use crate::fs::packs::Gathered;

/// Some bytes of a file, and the inode from which they are read. They are zeros without one.
pub struct Source {
    pub range: Range<u64>,
    pub layer: Option<Ino>,
}

/// Removes `range` from `set`, and returns the parts of it that were there.
pub(super) fn take(set: &mut RangeSet<u64>, range: Range<u64>) -> Vec<Range<u64>> {
    if range.is_empty() {
        return Vec::new();
    }
    let clip = |part: &Range<u64>| part.start.max(range.start)..part.end.min(range.end);
    let parts = set.overlapping(&range).map(clip).collect();
    set.remove(range);
    parts
}

pub(super) fn set_of(range: Range<u64>) -> RangeSet<u64> {
    [range].into_iter().filter(|range| !range.is_empty()).collect()
}

/// A holder's blocks that overlap `range`, in runs that may reach beyond it.
pub(super) fn stored(
    catalog: &Catalog,
    gathered: &Gathered,
    holder: Ino,
    range: &Range<u64>,
) -> Result<Vec<Range<u64>>> {
    let mut runs = gathered.runs(holder, range.clone());
    runs.extend(catalog.extents(holder, range.clone())?.iter().map(|extent| extent.in_file()));
    Ok(runs)
}

/// All of `range` of a file that is not inline in the snapshot, in order.
pub fn sources(catalog: &Catalog, gathered: &Gathered, frozen: Frozen, range: Range<u64>) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    let mut rest = set_of(range.clone());
    let mut snapshot = frozen.snapshot;
    while !rest.is_empty() {
        let version = catalog.first_version(frozen.ino, snapshot)?;
        let inode = layer(catalog, version.map_or(frozen.ino, |version| version.holder))?;
        rest.iter().try_for_each(|part| check_known(catalog, inode.ino, part.clone()))?;
        if !inode.chunked {
            return Err(Error::unavailable(format!("the versions of inode {} do not agree", frozen.ino)));
        }

        let mut give = |range: Range<u64>, layer: Option<Ino>| {
            sources.extend(take(&mut rest, range).into_iter().map(|range| Source { range, layer }));
        };
        let Some(version) = version else {
            give(range, Some(inode.ino));
            break;
        };
        give(blocks_end(inode.size)..u64::MAX, None);
        catalog.holes(inode.ino, range.clone())?.into_iter().for_each(|hole| give(hole, None));
        stored(catalog, gathered, inode.ino, &range)?.into_iter().for_each(|run| give(run, Some(inode.ino)));
        snapshot = version.snapshot.saturating_add(1);
    }
    sources.sort_by_key(|source| source.range.start);
    Ok(sources)
}
