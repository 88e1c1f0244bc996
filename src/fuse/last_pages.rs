//! Saving the pages that programs changed through mmap, when the daemon stops while they still run.
//!
//! `syncfs` sends such pages on their way but does not wait for a FUSE daemon, and a program can change them again.
//! So reads and writes are refused first, and then every cached page is written back and dropped. From then on a
//! store to a mapping needs a read, and raises `SIGBUS`: every store that succeeded has been saved.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::base::error::{Context, Errno, Error, Result};
use crate::base::text::size;
use crate::fs::{Fs, Ino, Writer};

/// So long without a page, the kernel has none left on its way.
const QUIET_TIME: Duration = Duration::from_millis(50);
/// The same, if other requests keep coming and one of them might be a page.
const BUSY_QUIET_TIME: Duration = Duration::from_secs(5);

/// Takes the pages that the kernel writes back, and keeps count of them.
#[derive(Default)]
pub struct Writeback {
    is_ending: AtomicBool,
    begun: AtomicU64,
    finished: AtomicU64,
    lost_bytes: AtomicU64,
}

impl Writeback {
    /// For requests that would put pages into the kernel's cache.
    pub fn check_not_ending(&self) -> Result<()> {
        if self.is_ending.load(SeqCst) { Err(Errno::NOTCONN.into()) } else { Ok(()) }
    }

    pub fn write(&self, fs: &Fs, ino: Ino, offset: u64, bytes: &[u8], writer: Writer) -> Result<usize> {
        self.begun.fetch_add(1, SeqCst);
        let result = fs.write(ino, offset, bytes, writer);
        let lost_bytes = bytes.len() - result.as_ref().map_or(0, |count| *count);
        self.lost_bytes.fetch_add(lost_bytes as u64, SeqCst);
        if lost_bytes > 0 {
            fs.note_lost_pages(ino, lost_bytes as u64);
        }
        self.finished.fetch_add(1, SeqCst);
        match result {
            // The kernel takes any count as success.
            Ok(_) if lost_bytes > 0 => Err(Errno::NOSPC.into()),
            result => result,
        }
    }
}

pub struct LastPages {
    pub(super) fs: Arc<Fs>,
    pub(super) writeback: Arc<Writeback>,
    pub(super) notifier: Notifier,
    pub(super) device: OwnedFd,
}

impl LastPages {
    /// Fails if any mapped page was lost since the mount began. No file can be read or written afterwards.
    pub fn save(&self) -> Result<()> {
        self.writeback.is_ending.store(true, SeqCst);
        for ino in self.fs.referenced_inodes() {
            let dropped = self.notifier.inval_inode(INodeNo(ino), 0, 0);
            if dropped.is_err() && self.is_unmounted() {
                break;
            }
            dropped.context("cannot save the pages changed through mmap")?;
        }
        self.wait_for_stragglers();
        match self.writeback.lost_bytes.load(SeqCst) {
            0 => Ok(()),
            lost_bytes => Err(Error::failed(format!(
                "{} that programs changed through mmap could not be saved, as the pool was full or unavailable",
                size(lost_bytes)
            ))),
        }
    }

    fn device_state(&self) -> PollFlags {
        let mut device = [PollFd::new(&self.device, PollFlags::IN)];
        let _ = poll(&mut device, Some(&Timespec::default()));
        device[0].revents()
    }

    fn is_unmounted(&self) -> bool {
        self.device_state().contains(PollFlags::ERR)
    }

    fn has_requests_waiting(&self) -> bool {
        self.device_state() == PollFlags::IN
    }

    /// Older kernels write back a copy of a page, and drop the page without waiting for that.
    fn wait_for_stragglers(&self) {
        let mut quiet_since = Instant::now();
        loop {
            let finished = self.writeback.finished.load(SeqCst);
            let was_idle = !self.has_requests_waiting();
            std::thread::sleep(QUIET_TIME);
            if self.writeback.begun.load(SeqCst) != finished {
                quiet_since = Instant::now();
            } else if was_idle || quiet_since.elapsed() > BUSY_QUIET_TIME {
                return;
            }
        }
    }
}
