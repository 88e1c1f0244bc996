//! The running job: its progress, its pace, and who may interrupt it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use super::Upkeep;
use crate::base::error::{Error, Result};
use crate::fs::Fs;
use crate::store::Pace;

/// While programs use the pool, a job rests this many times as long as it works.
const REST_FACTOR: u32 = 3;
const REST_MAX: Duration = Duration::from_millis(500);
const NAP: Duration = Duration::from_millis(50);
/// A program that reads pauses for less than this.
const BUSY_FOR: Duration = Duration::from_millis(500);
/// An interruption of a job with a rate loses no more work than this.
const BATCH_SECONDS_MAX: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Repair,
    Scrub,
    Add,
    Remove,
    Convert,
    Extract,
    Import,
    /// Rebuilding missing disks into the free space of the others.
    SelfHeal,
    /// What the daemon starts by itself: catch-up, and work that was cut short.
    CatchUp,
}

impl JobKind {
    /// Whether the daemon starts it, and takes it up again after any other.
    fn is_own(self) -> bool {
        matches!(self, Self::CatchUp | Self::SelfHeal)
    }
}

impl std::fmt::Display for JobKind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub kind: JobKind,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub seconds: f64,
}

pub struct Job {
    kind: JobKind,
    fs: Arc<Fs>,
    bytes_per_second_max: Option<u64>,
    started: Instant,
    bytes_done: AtomicU64,
    bytes_total: AtomicU64,
    is_cancelled: AtomicBool,
    /// The owner wants it undone, and not only interrupted.
    is_called_off: AtomicBool,
    /// When programs were last seen to use the pool.
    last_busy: Mutex<Option<Instant>>,
    /// When the last step ended, and the filesystem's count of transfers then.
    last_step: Mutex<(Instant, u64)>,
    /// Called between steps. The simulator works on the files there.
    pub between_steps: Option<Box<dyn Fn() + Send + Sync>>,
}

impl Job {
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub(super) fn batch_bytes_max(&self) -> u64 {
        self.bytes_per_second_max.map_or(u64::MAX, |rate| rate.saturating_mul(BATCH_SECONDS_MAX))
    }

    /// Announces that about `bytes` are left to do.
    pub(super) fn expect(&self, bytes: u64) {
        self.bytes_total.store(self.bytes_done.load(Relaxed) + bytes, Relaxed);
    }

    pub fn progress(&self) -> Progress {
        let bytes_done = self.bytes_done.load(Relaxed);
        let bytes_total = self.bytes_total.load(Relaxed).max(bytes_done);
        Progress { kind: self.kind, bytes_done, bytes_total, seconds: self.started.elapsed().as_secs_f64() }
    }
}

impl Pace for Job {
    fn advance(&self, bytes: u64) -> Result<()> {
        let done_before = self.bytes_done.fetch_add(bytes, Relaxed);
        let done = done_before + bytes;
        let (last, transfers) = *self.last_step.lock();

        let mut resume = Instant::now();
        if let Some(between_steps) = &self.between_steps {
            between_steps();
        } else if self.fs.transfers() != transfers {
            *self.last_busy.lock() = Some(resume);
        }
        if self.gives_way() {
            resume += (last.elapsed() * REST_FACTOR).min(REST_MAX);
        }
        if let Some(rate) = self.bytes_per_second_max {
            let seconds_at_rate = (done as f64 / rate.max(1) as f64).min(1e9);
            resume = resume.max(self.started + Duration::from_secs_f64(seconds_at_rate));
        }

        let transfers = self.fs.transfers();
        while !self.is_cancelled() {
            let Some(left) = resume.checked_duration_since(Instant::now()) else {
                *self.last_step.lock() = (Instant::now(), transfers);
                return Ok(());
            };
            std::thread::sleep(left.min(NAP));
        }
        if self.is_called_off.load(Relaxed) {
            return Err(Error::failed(format!("the {} was cancelled", self.kind)));
        }
        Err(Error::failed(format!("the {} was interrupted. Run it again to go on from there", self.kind)))
    }

    fn gives_way(&self) -> bool {
        self.last_busy.lock().is_some_and(|last| last.elapsed() < BUSY_FOR)
    }
}

#[derive(Default)]
struct Board {
    running: Option<Arc<Job>>,
    waiting: usize,
    is_closed: bool,
}

#[derive(Default)]
pub(super) struct Jobs {
    board: Mutex<Board>,
    ended: Condvar,
}

impl Upkeep {
    pub fn new_job(&self, kind: JobKind, bytes_per_second_max: Option<u64>) -> Job {
        Job {
            kind,
            fs: self.fs.clone(),
            bytes_per_second_max,
            started: Instant::now(),
            bytes_done: 0.into(),
            bytes_total: 0.into(),
            is_cancelled: false.into(),
            is_called_off: false.into(),
            last_busy: Mutex::default(),
            last_step: Mutex::new((Instant::now(), self.fs.transfers())),
            between_steps: None,
        }
    }

    /// Runs `work` as the pool's one job. Any job interrupts the daemon's own, and a repair any but a repair.
    pub fn run<T>(&self, job: &Arc<Job>, work: impl FnOnce(&Job) -> Result<T>) -> Result<T> {
        self.store().check_writable()?;
        self.store().roster().outage().map_or(Ok(()), Err)?;
        let mut board = self.jobs.board.lock();
        while let Some(running) = board.running.clone() {
            let may_interrupt = running.kind != job.kind
                && (running.kind.is_own() || job.kind == JobKind::Repair)
                && !job.kind.is_own();
            if !may_interrupt {
                return Err(Error::failed(format!(
                    "a {} is running. Wait for it, or stop it with mendfs cancel; mendfs status shows how far it is",
                    running.kind
                )));
            }
            running.cancel();
            board.waiting += 1;
            self.jobs.ended.wait(&mut board);
            board.waiting -= 1;
        }
        if board.is_closed || (job.kind.is_own() && board.waiting > 0) {
            return Err(Error::failed("the pool is being unmounted or is busy. Try again"));
        }
        board.running = Some(job.clone());
        drop(board);

        let result = work(job);

        self.jobs.board.lock().running = None;
        self.jobs.ended.notify_all();
        result
    }

    /// Stops the running job, if any, and runs `undo` with its kind before another can start.
    pub(super) fn call_off<T>(&self, undo: impl FnOnce(Option<JobKind>) -> T) -> T {
        let mut board = self.jobs.board.lock();
        let kind = board.running.as_ref().map(|job| job.kind);
        board.waiting += 1;
        while let Some(running) = &board.running {
            running.is_called_off.store(true, Relaxed);
            running.cancel();
            self.jobs.ended.wait(&mut board);
        }
        board.waiting -= 1;
        undo(kind)
    }

    /// A scrub keeps its place, and `status` says how to go on with it.
    pub(super) fn interrupt_scrub(&self) {
        self.jobs.board.lock().running.iter().filter(|job| job.kind == JobKind::Scrub).for_each(|job| job.cancel());
    }

    pub fn progress(&self) -> Option<Progress> {
        self.jobs.board.lock().running.as_ref().map(|job| job.progress())
    }

    /// Interrupts the running job, waits for it, and lets no other start.
    pub fn close(&self) {
        self.store().roster().note_closing();
        let mut board = self.jobs.board.lock();
        board.is_closed = true;
        while let Some(running) = &board.running {
            running.cancel();
            self.jobs.ended.wait(&mut board);
        }
    }

    pub fn is_closed(&self) -> bool {
        self.jobs.board.lock().is_closed
    }
}
