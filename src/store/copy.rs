//! Copying a chunk into a new one in the pool's present code, while it stays in use.

use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::chunk::Chunk;
use super::space::Claim;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;

const STEP_BYTES: u64 = 1 << 20;

/// A copy under way. Until its user has put `new` in the place of `old`, nothing refers to it.
pub struct Recoding {
    pub old: Arc<Chunk>,
    pub new: Arc<Chunk>,
}

impl Drop for Recoding {
    fn drop(&mut self) {
        self.old.pending.lock().write_watch = None;
    }
}

impl Store {
    pub fn begin_recoding(&self, old: Arc<Chunk>, new: Arc<Chunk>) -> Recoding {
        let mut pending = old.pending.lock();
        pending.write_watch = Some(pending.layout.rows.clone());
        drop(pending);
        Recoding { old, new }
    }

    /// The byte ranges to copy next: at first all data, and then whatever changed since the last call.
    pub fn recoding_steps(&self, recoding: &Recoding) -> Vec<Range<u64>> {
        let rows = recoding.old.pending.lock().write_watch.replace(Ranges::default());
        let ranges = recoding.old.byte_ranges(&rows.unwrap_or_default()).into_iter();
        let cut = |range: Range<u64>| {
            let end = range.end.min(self.chunk_bytes);
            (range.start..end).step_by(STEP_BYTES as usize).map(move |start| start..end.min(start + STEP_BYTES))
        };
        ranges.flat_map(cut).collect()
    }

    pub fn read_for_recoding(&self, recoding: &Recoding, step: &Range<u64>) -> Result<Buffer> {
        let mut bytes = Buffer::dirty((step.end - step.start) as usize);
        self.read(&recoding.old, step.start, &mut bytes).map(|()| bytes)
    }

    /// Copies the last changes, the holes made meanwhile and the space held ahead.
    /// The caller keeps all other changes out from here until the switch.
    pub fn finish_recoding(&self, recoding: &Recoding) -> Result<()> {
        for step in self.recoding_steps(recoding) {
            self.write(&recoding.new, step.start, &self.read_for_recoding(recoding, &step)?, Claim::IfRoom)?;
        }
        let (old, layout) = (&recoding.old, recoding.old.layout());
        let within = |range: Range<u64>| range.start..range.end.min(self.chunk_bytes);
        let holes = Ranges::from(0..old.geometry.rows_max).minus(&layout.rows);
        old.byte_ranges(&holes).into_iter().try_for_each(|hole| self.clear(&recoding.new, within(hole)))?;
        old.byte_ranges(&layout.held).into_iter().try_for_each(|held| self.allocate(&recoding.new, within(held)))
    }
}
