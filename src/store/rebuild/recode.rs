//! Copying a chunk into a new one in the pool's present code, while it stays in use.

use std::ops::Range;
use std::sync::Arc;

use super::Rebuilder;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::store::chunk::Chunk;
use crate::store::space::Claim;

const STEP_BYTES: u64 = 1 << 20;

/// A copy under way. Until its user has put `new` in the place of `old`, nothing refers to it.
pub struct Recoding {
    pub old: Arc<Chunk>,
    pub new: Arc<Chunk>,
}

impl Drop for Recoding {
    fn drop(&mut self) {
        self.old.stop_noting_writes();
    }
}

impl Recoding {
    /// The byte ranges to copy next: at first all data, and then whatever changed since the last call.
    pub fn next_steps(&self) -> Vec<Range<u64>> {
        let cut = |range: Range<u64>| {
            let starts = range.clone().step_by(STEP_BYTES as usize);
            starts.map(move |start| start..range.end.min(start + STEP_BYTES))
        };
        self.old.take_writes().into_iter().flat_map(cut).collect()
    }
}

impl Rebuilder<'_> {
    pub fn read_for_recoding(&self, recoding: &Recoding, step: &Range<u64>) -> Result<Buffer> {
        let mut bytes = Buffer::dirty((step.end - step.start) as usize);
        self.chunks.view(&recoding.old).read(step.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Copies the last changes, the holes made meanwhile and the space held ahead.
    /// The caller keeps all other changes out from here until the switch.
    pub fn finish_recoding(&self, recoding: &Recoding) -> Result<()> {
        let Recoding { old, new } = recoding;
        for step in recoding.next_steps() {
            let bytes = self.read_for_recoding(recoding, &step)?;
            self.groups.apply(self.chunks.prepare_write(new, step.start, &bytes, Claim::IfRoom)?);
        }

        let layout = old.layout();
        let holes = Ranges::from(0..old.geometry.rows_max).minus(&layout.rows);
        for hole in old.byte_ranges(&holes) {
            self.groups.apply(self.chunks.prepare_clear(new, hole)?);
        }
        for held in old.byte_ranges(&layout.held) {
            self.groups.apply(self.chunks.prepare_allocate(new, held)?);
        }
        Ok(())
    }
}
