//! Keeping the pool whole: repair, catch-up, scrub, and moving and converting chunks.
//!
//! One job runs at a time, the same way whether the pool is mounted or not. Each can be
//! cut short at any point, and finds from the pool's own state what is left to do.

mod advice;
mod batch;
mod cancel;
mod compactor;
mod convert;
mod door;
mod drain;
mod events;
mod extract;
mod history;
mod job;
mod losses;
mod monitor;
mod notes;
mod repair;
mod reshape;
mod retention;
mod rooms;
mod scrub;
mod snapshots;
mod status;
mod target;
mod worker;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

pub use self::convert::Conversion;
pub use self::events::{Event, Listener};
pub use self::extract::{Partial, extract};
pub use self::history::{Happening, check_pool_name, history_of};
pub use self::job::{Job, JobKind, Progress};
pub use self::notes::{Finished, name_in};
pub use self::repair::RepairReport;
pub use self::reshape::ReshapeReport;
pub use self::retention::Retention;
pub use self::scrub::ScrubReport;
pub use self::snapshots::SnapshotStatus;
pub use self::status::{DiskState, DiskStatus, PoolState, SpareState, Status};
pub use self::target::{check_empty, identity_of};
pub use self::worker::Remedies;

use crate::fs::Fs;
use crate::store::Store;

pub struct Upkeep {
    fs: Arc<Fs>,
    /// The mountpoint, if the pool is mounted.
    mountpoint: Option<std::path::PathBuf>,
    listener: Listener,
    jobs: job::Jobs,
    /// Held while a directory is being looked at or taken in.
    door: Mutex<()>,
    reported: Mutex<monitor::Reported>,
    remedies: Remedies,
    is_paused: AtomicBool,
    /// Set for the worker when the owner has cancelled a repair.
    was_cancelled: AtomicBool,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>, mountpoint: Option<std::path::PathBuf>, listener: Listener) -> Self {
        Self {
            fs,
            mountpoint,
            listener,
            jobs: Default::default(),
            door: Mutex::default(),
            reported: Mutex::default(),
            remedies: Remedies::default(),
            is_paused: false.into(),
            was_cancelled: false.into(),
        }
    }

    pub fn with_remedies(self, remedies: Remedies) -> Self {
        Self { remedies, ..self }
    }

    pub fn fs(&self) -> &Fs {
        &self.fs
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }
}
