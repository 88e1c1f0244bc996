//! Copying chunks into a new one in another code, while they stay in use.

use std::ops::Range;
use std::sync::Arc;

use super::{NoHelpers, Pace, Rebuilder, Tally};
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::store::chunk::{Chunk, OldBytes};
use crate::store::space::Claim;

const STEP_BYTES: u64 = 1 << 20;

/// A copy under way. Until its user has put `new` in the place of `old`, nothing refers to it.
pub struct Recoding {
    /// They lie in `new` one after the other. Only the catalog has more than one.
    pub old: Vec<Arc<Chunk>>,
    pub new: Arc<Chunk>,
}

/// Some bytes to copy.
pub struct Step {
    from: Arc<Chunk>,
    bytes: Range<u64>,
    /// Where they go in the new chunk.
    pub offset: u64,
}

impl Drop for Recoding {
    fn drop(&mut self) {
        self.old.iter().for_each(|chunk| chunk.stop_noting_writes());
    }
}

impl Recoding {
    /// Each old chunk with the offset at which it lies in the new one.
    fn parts(&self) -> Vec<(&Arc<Chunk>, u64)> {
        let mut parts = Vec::new();
        let mut offset = 0;
        for chunk in &self.old {
            parts.push((chunk, offset));
            offset += chunk.capacity_bytes();
        }
        parts
    }

    /// What to copy next: at first all data, and then whatever changed since the last call.
    pub fn next_steps(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        for (chunk, base) in self.parts() {
            for range in chunk.take_writes() {
                for start in range.clone().step_by(STEP_BYTES as usize) {
                    let bytes = start..range.end.min(start + STEP_BYTES);
                    steps.push(Step { from: chunk.clone(), bytes, offset: base + start });
                }
            }
        }
        steps
    }
}

/// Lets work be called off without counting as its progress.
struct Uncounted<'a>(&'a dyn Pace);

impl Pace for Uncounted<'_> {
    fn advance(&self, _: u64) -> Result<()> {
        self.0.advance(0)
    }
}

impl Rebuilder<'_> {
    /// To be called before a chunk's bytes are copied and the chunk is deleted. Without the chain only
    /// its parity can show a write that a disk dropped, and a copy would make the old bytes look right.
    pub fn check_before_copying(&self, chunk: &Chunk, pace: &dyn Pace) -> Result<()> {
        if chunk.is_chained() {
            return Ok(());
        }
        let damage = self.verify(chunk, &NoHelpers, &Uncounted(pace), &mut Tally::default())?;
        if !damage.doubtful.is_empty() {
            return Err(Error::unavailable(format!(
                "the parity of chunk {:x} does not match its data. Run mendfs scrub",
                chunk.id
            )));
        }
        Ok(())
    }

    pub fn read_step(&self, step: &Step) -> Result<Buffer> {
        let mut bytes = Buffer::dirty((step.bytes.end - step.bytes.start) as usize);
        self.chunks.view(&step.from).read(step.bytes.start, &mut bytes)?;
        Ok(bytes)
    }

    /// Copies the last changes, the holes made meanwhile and the space held ahead.
    /// The caller keeps all other changes out from here until the switch.
    pub fn finish_recoding(&self, recoding: &Recoding) -> Result<()> {
        let new = &recoding.new;
        for step in recoding.next_steps() {
            let bytes = self.read_step(&step)?;
            self.groups.apply(self.chunks.prepare_write(
                new,
                step.offset,
                &bytes,
                Claim::IfRoom,
                &OldBytes::default(),
            )?);
        }

        for (old, base) in recoding.parts() {
            let layout = old.layout();
            let holes = Ranges::from(0..old.geometry.rows_max).minus(&layout.rows);
            for hole in old.byte_ranges(&holes) {
                self.groups.apply(self.chunks.prepare_clear(
                    new,
                    base + hole.start..base + hole.end,
                    &OldBytes::default(),
                )?);
            }
            for held in old.byte_ranges(&layout.held) {
                self.groups.apply(self.chunks.prepare_allocate(new, base + held.start..base + held.end)?);
            }
        }
        Ok(())
    }
}
