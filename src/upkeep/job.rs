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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    Repair,
    Scrub,
    Add,
    Remove,
    Convert,
    Extract,
    /// What the daemon starts by itself: catch-up, and work that was cut short.
    CatchUp,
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
        Err(Error::failed(format!("the {} was interrupted. Run it again to go on from there", self.kind)))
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
            last_step: Mutex::new((Instant::now(), self.fs.transfers())),
            between_steps: None,
        }
    }

    /// Runs `work` as the pool's one job. Any job interrupts the daemon's own, and a repair any but a repair.
    pub fn run<T>(&self, job: &Arc<Job>, work: impl FnOnce(&Job) -> Result<T>) -> Result<T> {
        self.store().check_writable()?;

        let mut board = self.jobs.board.lock();
        while let Some(running) = board.running.clone() {
            let may_interrupt =
                running.kind != job.kind && (running.kind == JobKind::CatchUp || job.kind == JobKind::Repair);
            if !may_interrupt {
                return Err(Error::failed(format!(
                    "a {} is running. Wait for it; mendfs status shows how far it is",
                    running.kind
                )));
            }
            running.cancel();
            board.waiting += 1;
            self.jobs.ended.wait(&mut board);
            board.waiting -= 1;
        }
        if board.is_closed || (job.kind == JobKind::CatchUp && board.waiting > 0) {
            return Err(Error::failed("the pool is being unmounted or is busy. Try again"));
        }
        board.running = Some(job.clone());
        drop(board);

        let result = work(job);

        self.jobs.board.lock().running = None;
        self.jobs.ended.notify_all();
        result
    }

    pub fn progress(&self) -> Option<Progress> {
        self.jobs.board.lock().running.as_ref().map(|job| job.progress())
    }

    /// Interrupts the running job, waits for it, and lets no other start.
    pub fn close(&self) {
        let mut board = self.jobs.board.lock();
        board.is_closed = true;
        while let Some(running) = &board.running {
            running.cancel();
            self.jobs.ended.wait(&mut board);
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.jobs.board.lock().is_closed
    }
}
