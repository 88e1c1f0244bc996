//! The map of a file in a snapshot, put together from those of its layers.

use std::ops::Range;

use super::map::{Map, Place, Stretch};
use crate::base::error::Result;
use crate::fs::Ino;
use crate::fs::snapshots::{Frozen, Source, Subject, sources, subject};

impl Map<'_> {
    /// Like `stretches`, for a file in any tree.
    pub fn shown_stretches(&self, number: Ino, range: Range<u64>) -> Result<Vec<Stretch>> {
        let Subject::Frozen(frozen) = subject(self.catalog, number)? else { return self.stretches(number, range) };
        let mut stretches = Vec::new();
        for Source { range, layer } in sources(self.catalog, self.gathered, frozen, range)? {
            match layer {
                Some(layer) => stretches.extend(self.stretches(layer, range)?),
                None => stretches.push(Stretch { range, place: Place::Nowhere }),
            }
        }
        Ok(stretches)
    }

    /// Like `next_data`, for a file in any tree.
    pub fn next_shown_data(&self, number: Ino, mut offset: u64, end: u64) -> Result<Option<Range<u64>>> {
        let Subject::Frozen(frozen) = subject(self.catalog, number)? else {
            return self.next_data(number, offset, end);
        };
        while let Some(candidate) = self.next_data_of_any_layer(frozen, offset, end)? {
            offset = candidate.end;
            for Source { range, layer } in sources(self.catalog, self.gathered, frozen, candidate)? {
                if let Some(layer) = layer
                    && let Some(data) = self.next_data(layer, range.start, range.end)?
                {
                    return Ok(Some(data));
                }
            }
        }
        Ok(None)
    }

    fn next_data_of_any_layer(&self, frozen: Frozen, offset: u64, end: u64) -> Result<Option<Range<u64>>> {
        let versions = self.catalog.versions(frozen.ino, frozen.snapshot..u64::MAX)?;
        let mut found = Vec::new();
        for layer in versions.iter().map(|version| version.holder).chain([frozen.ino]) {
            found.extend(self.next_data(layer, offset, end)?);
        }
        Ok(found.into_iter().min_by_key(|data| data.start))
    }
}
