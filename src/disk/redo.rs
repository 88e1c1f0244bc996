//! The changes that a disk has been given and has not synced.
//!
//! A disk that is reset loses any of them. Making them all again, in order, leads from
//! whatever it kept to what it should have, so nobody above need know of the reset.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::volume::{Access, Name, Volume};

/// What keeping a step costs beside its bytes.
const STEP_OVERHEAD_BYTES: usize = 128;
/// What a disk keeps whose syncs are quick. Fresh memory would cost it more time than they do.
const QUICK_DISK_BYTES_MAX: usize = 8 << 20;
/// A hard disk takes longer, since it seeks to its filesystem's journal and back.
const QUICK_SYNC_TIME: Duration = Duration::from_millis(20);

/// One change to one file.
#[derive(Clone)]
pub(super) enum Step {
    Create,
    Remove,
    Write { offset: u64, bytes: Bytes, access: Access },
    SetLength(u64),
    Allocate(Range<u64>),
    Punch(Range<u64>),
}

impl Step {
    pub fn perform(&self, volume: &dyn Volume, name: Name) -> io::Result<()> {
        match self {
            Self::Create => volume.create(name),
            Self::Remove => volume.remove(name),
            Self::Write { offset, bytes, access } => volume.write(name, *offset, bytes, *access),
            Self::SetLength(length) => volume.set_length(name, *length),
            Self::Allocate(range) => volume.allocate(name, range.clone()),
            Self::Punch(range) => volume.punch(name, range.clone()),
        }
    }

    fn kept_bytes(&self) -> usize {
        match self {
            Self::Write { bytes, .. } => STEP_OVERHEAD_BYTES + bytes.len(),
            _ => STEP_OVERHEAD_BYTES,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Redo {
    steps: BTreeMap<Name, Vec<Step>>,
    bytes: usize,
    are_syncs_slow: bool,
}

impl Redo {
    pub fn push(&mut self, name: Name, step: Step) {
        if matches!(step, Step::Remove) {
            self.forget(name);
        }
        self.bytes += step.kept_bytes();
        self.steps.entry(name).or_default().push(step);
    }

    /// For a file that has been synced.
    pub fn forget(&mut self, name: Name) {
        let steps = self.steps.remove(&name).unwrap_or_default();
        self.bytes -= steps.iter().map(Step::kept_bytes).sum::<usize>();
    }

    /// Turns what was `found` at `offset` of a file into what is there once the steps have been made again.
    pub fn amend(&self, name: Name, offset: u64, buffer: &mut [u8], found: io::Result<usize>) -> io::Result<usize> {
        let Some(steps) = self.steps.get(&name) else { return found };
        let count = match (steps.first(), steps.last()) {
            (_, Some(Step::Remove)) => return Err(io::ErrorKind::NotFound.into()),
            (Some(Step::Create | Step::Remove), _) => 0,
            _ => found?,
        };
        buffer[count..].fill(0);
        let length = buffer.len() as u64;
        let within = |range: Range<u64>| {
            let [start, end] = [range.start, range.end].map(|at| at.saturating_sub(offset).min(length) as usize);
            start..end
        };
        for step in steps {
            match step {
                Step::Create | Step::Remove => buffer.fill(0),
                Step::SetLength(end) => buffer[within(*end..u64::MAX)].fill(0),
                Step::Punch(range) => buffer[within(range.clone())].fill(0),
                Step::Allocate(_) => {}
                Step::Write { offset: start, bytes, .. } => {
                    let target = &mut buffer[within(*start..start + bytes.len() as u64)];
                    let skipped = offset.saturating_sub(*start).min(bytes.len() as u64) as usize;
                    target.copy_from_slice(&bytes[skipped..][..target.len()]);
                }
            }
        }
        Ok(buffer.len())
    }

    pub fn is_sync_due(&self, bytes_max: usize) -> bool {
        self.bytes > if self.are_syncs_slow { bytes_max } else { bytes_max.min(QUICK_DISK_BYTES_MAX) }
    }

    pub fn note_due_sync(&mut self, time: Duration) {
        self.are_syncs_slow = time > QUICK_SYNC_TIME;
    }

    pub fn names(&self) -> Vec<Name> {
        self.steps.keys().copied().collect()
    }

    pub fn steps(&self) -> impl Iterator<Item = (Name, &Step)> {
        self.steps.iter().flat_map(|(name, steps)| steps.iter().map(|step| (*name, step)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_amended_by_the_steps_in_order() {
        let (mut redo, name) = (Redo::default(), Name::Shard(1));
        let write = |offset, bytes| Step::Write { offset, bytes: Bytes::from_static(bytes), access: Access::Random };
        for step in [write(8, b"abcd"), write(15, b"efghij"), write(0, b"no"), write(99, b"no"), Step::Punch(11..12)] {
            redo.push(name, step);
        }
        let mut buffer = *b"........";
        assert_eq!(redo.amend(name, 10, &mut buffer, Ok(4)).unwrap(), 8);
        assert_eq!(&buffer, b"c\0..\0efg");
    }

    #[test]
    fn a_slow_sync_puts_off_the_next_until_memory_is_short() {
        let mut redo = Redo::default();
        assert!(!redo.is_sync_due(64 << 20));
        redo.push(Name::Shard(1), Step::Write { offset: 0, bytes: vec![0; 9 << 20].into(), access: Access::Random });
        assert!(redo.is_sync_due(64 << 20));

        redo.note_due_sync(Duration::from_millis(60));
        assert!(!redo.is_sync_due(64 << 20));
        assert!(redo.is_sync_due(4 << 20));

        redo.note_due_sync(Duration::from_millis(5));
        assert!(redo.is_sync_due(64 << 20));
    }
}
