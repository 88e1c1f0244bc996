//! Keeping the pool whole: repair, catch-up, scrub, and moving and converting chunks.
//!
//! One job runs at a time, the same way whether the pool is mounted or not. Each can be
//! cut short at any point, and finds from the pool's own state what is left to do.

mod batch;
mod compactor;
mod convert;
mod events;
mod extract;
mod job;
mod monitor;
mod notes;
mod repair;
mod reshape;
mod scrub;
mod status;
mod target;

use std::sync::Arc;

use parking_lot::Mutex;

pub use self::convert::Conversion;
pub use self::events::{Event, Listener};
pub use self::extract::{Partial, extract};
pub use self::job::{Job, JobKind, Progress};
pub use self::monitor::Spare;
pub use self::notes::Finished;
pub use self::repair::RepairReport;
pub use self::reshape::ReshapeReport;
pub use self::scrub::ScrubReport;
pub use self::status::{DiskState, DiskStatus, PoolState, Status};
pub use self::target::{check_empty, device_of, same_directory};
use crate::base::error::Result;
use crate::fs::Fs;
use crate::store::{Store, Turn};

pub struct Upkeep {
    fs: Arc<Fs>,
    /// The mountpoint, if the pool is mounted.
    mountpoint: Option<std::path::PathBuf>,
    listener: Listener,
    jobs: job::Jobs,
    /// Held while a directory is being looked at or taken in.
    door: Mutex<()>,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>, mountpoint: Option<std::path::PathBuf>, listener: Listener) -> Self {
        Self { fs, mountpoint, listener, jobs: Default::default(), door: Mutex::default() }
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    /// Runs `join` with nothing uncommitted on its way to the disks, and commits what it changed.
    fn admit<T>(&self, join: impl FnOnce(&mut Turn) -> Result<T>) -> Result<T> {
        let mut turn = self.store().turn();
        if !self.store().is_writable() {
            return join(&mut turn);
        }

        let _paused = self.store().pause_streaming();
        self.fs.flush_in(&mut turn)?;
        let joined = join(&mut turn)?;
        self.fs.commit_in(&mut turn)?;
        Ok(joined)
    }
}
