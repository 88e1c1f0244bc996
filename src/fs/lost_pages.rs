//! Pages that programs changed through mmap and that could not be saved.
//!
//! The store that changed them has long returned, and the kernel tells only the first `close` or
//! `msync` that follows. But a store to a hole needs a read first, and if that fails the program
//! gets `SIGBUS`, as it does on a full ext4. So a file that is losing pages has its holes refused.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Fs, Ino};
use crate::base::error::{Errno, Result};

const FILES_MAX: usize = 1024;
/// For how long after a loss the file's holes are refused, unless there is room again.
const REFUSAL_TIME: Duration = Duration::from_secs(30);
const AMPLE_BYTES: u64 = 16 << 20;

struct Loss {
    last: Instant,
    /// `None` once it has been told of.
    untold_bytes: Option<u64>,
}

#[derive(Default)]
pub(super) struct LostPages(BTreeMap<Ino, Loss>);

impl Fs {
    pub fn note_lost_pages(&self, ino: Ino, bytes: u64) {
        let losses = &mut self.lost_pages.lock().0;
        if losses.len() < FILES_MAX || losses.contains_key(&ino) {
            let loss = losses.entry(ino).or_insert(Loss { last: Instant::now(), untold_bytes: Some(0) });
            loss.last = Instant::now();
            loss.untold_bytes = loss.untold_bytes.map(|untold| untold + bytes);
        }
    }

    /// The files that have begun to lose pages since the last call, with how much so far.
    pub fn take_lost_pages(&self) -> BTreeMap<Ino, u64> {
        let losses = &mut self.lost_pages.lock().0;
        let untold = losses.iter_mut().filter_map(|(ino, loss)| Some((*ino, loss.untold_bytes.take()?))).collect();
        losses.retain(|_, loss| loss.last.elapsed() < REFUSAL_TIME);
        untold
    }

    /// Fails if a program that can write the file would have its stores to `range` lost.
    pub fn check_mappable(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let is_losing = self.lost_pages.lock().0.contains_key(&ino);
        if !is_losing || self.store.space().usable().free_bytes > AMPLE_BYTES {
            return Ok(());
        }
        let is_all_data = self
            .seek(ino, range.start, true)
            .map_or(true, |hole| hole >= range.end || self.inode(ino).is_ok_and(|inode| hole >= inode.size));
        if is_all_data { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }
}
