//! The map of a file in a snapshot, put together from those of its layers.

use std::ops::Range;

use super::map::{Map, Place, Stretch};
use crate::base::error::Result;
use crate::fs::Ino;
use crate::fs::snapshots::{Frozen, Source, Subject, sources, subject};

const FIRST_WINDOW_BYTES: u64 = 1 << 20;
const RUN_BYTES_ENOUGH: u64 = 64 << 20;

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

    /// Like `next_data`, for a file in any tree. Every look goes through all layers, so it takes in growing windows.
    pub fn next_shown_data(&self, number: Ino, mut offset: u64, end: u64) -> Result<Option<Range<u64>>> {
        let Subject::Frozen(frozen) = subject(self.catalog, number)? else {
            return self.next_data(number, offset, end);
        };
        let (mut found, mut window_bytes) = (None, FIRST_WINDOW_BYTES);
        while offset < end {
            let window = offset..end.min(offset.saturating_add(window_bytes));
            offset = window.end;
            self.follow_data(frozen, window, &mut found)?;
            if found.as_ref().is_some_and(|run| run.end < offset || window_bytes >= RUN_BYTES_ENOUGH) {
                break;
            }
            window_bytes = window_bytes.saturating_mul(4);
        }
        Ok(found)
    }

    /// Makes `found` the first run of data in `window`, or lengthens it by what follows there without a gap.
    fn follow_data(&self, frozen: Frozen, window: Range<u64>, found: &mut Option<Range<u64>>) -> Result<()> {
        for Source { mut range, layer } in sources(self.catalog, self.gathered, frozen, window)? {
            let Some(layer) = layer else { continue };
            while !range.is_empty()
                && let Some(data) = self.next_data(layer, range.start, range.end)?
            {
                range.start = data.end;
                match found {
                    None => *found = Some(data),
                    Some(run) if run.end == data.start => run.end = data.end,
                    Some(_) => return Ok(()),
                }
            }
        }
        Ok(())
    }
}
