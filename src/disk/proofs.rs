//! Samples of what a disk has synced lately. A disk that returns without one of them is an old copy of itself.

use std::collections::{BTreeMap, VecDeque};

use super::redo::Step;
use super::volume::{Access, Name, Volume};

const SAMPLE_BYTES_MAX: usize = 512;
const FILES_MAX: usize = 8;

#[derive(Clone)]
struct Sample {
    offset: u64,
    bytes: Vec<u8>,
}

#[derive(Clone, Default)]
pub(super) struct Proofs {
    /// The start of each file's last write, until it is synced.
    unsynced: BTreeMap<Name, Sample>,
    /// Oldest first.
    synced: VecDeque<(Name, Sample)>,
}

impl Sample {
    fn outlasts(&self, step: &Step) -> bool {
        let Step::Write { offset, bytes, .. } = step else { return false };
        offset + bytes.len() as u64 <= self.offset || self.offset + self.bytes.len() as u64 <= *offset
    }
}

impl Proofs {
    /// To be called before the step is tried, since one that fails may have been made in part.
    pub fn note_attempt(&mut self, name: Name, step: &Step) {
        self.synced.retain(|(own, sample)| *own != name || sample.outlasts(step));
        self.unsynced.remove(&name);
    }

    pub fn note_step(&mut self, name: Name, step: &Step) {
        if let Step::Write { offset, bytes, .. } = step {
            let bytes = bytes[..bytes.len().min(SAMPLE_BYTES_MAX)].to_vec();
            self.unsynced.insert(name, Sample { offset: *offset, bytes });
        }
    }

    pub fn note_sync(&mut self, name: Name) {
        let Some(sample) = self.unsynced.remove(&name) else { return };
        self.synced.retain(|(own, _)| *own != name);
        self.synced.push_back((name, sample));
        if self.synced.len() > FILES_MAX {
            self.synced.pop_front();
        }
    }

    pub fn are_on(&self, volume: &dyn Volume) -> bool {
        self.synced.iter().all(|(name, sample)| {
            let mut found = vec![0; sample.bytes.len()];
            volume.read(*name, sample.offset, &mut found, Access::Random).is_ok() && found == sample.bytes
        })
    }
}
