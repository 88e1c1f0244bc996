//! A disk's worker threads.
//!
//! No other thread touches a disk, so no other thread can hang on it. Writes go
//! through one lane, in order. Reads have a lane of their own, so that they do not
//! queue behind a sync, and so have reading ahead and upkeep. The queues are bounded by their users, each of which waits
//! for its tickets before it asks for much more.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use flume::{Receiver, RecvTimeoutError, Sender};

use super::{Disk, is_impatient};

const READERS: usize = 3;
const HINTS_WAITING_MAX: usize = 256;
const WATCH_INTERVAL: Duration = Duration::from_millis(25);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Read,
    Write,
    /// Hints, which may have to wait for room in the device's queue.
    Ahead,
    /// Long reads, taken in order. The second thread has the next one ready when the disk is.
    Upkeep,
}

pub(super) struct Lanes([Sender<Job>; 4]);

impl Lanes {
    pub(super) fn start() -> io::Result<Self> {
        let lane = |name: &str, threads: usize| -> io::Result<Sender<Job>> {
            let (sender, receiver) = flume::unbounded::<Job>();
            for _ in 0..threads {
                let jobs = receiver.clone();
                std::thread::Builder::new().name(name.into()).spawn(move || jobs.into_iter().for_each(|job| job()))?;
            }
            Ok(sender)
        };
        Ok(Self([lane("disk-read", READERS)?, lane("disk-write", 1)?, lane("disk-ahead", 1)?, lane("disk-upkeep", 2)?]))
    }
}

#[cfg(test)]
thread_local! {
    static WAITS: std::cell::Cell<u64> = const { std::cell::Cell::new(0) };
}

/// How many tickets this thread has waited for. Jobs between two waits could have run side by side.
#[cfg(test)]
pub fn waits_so_far() -> u64 {
    WAITS.get()
}

/// The result of a job, once it has run.
#[must_use]
pub struct Ticket<T> {
    disk: Arc<Disk>,
    lane: Lane,
    result: Receiver<T>,
}

impl<T> Ticket<T> {
    /// `None` if the disk failed or hung, in this job or another. For an impatient thread, also if an outage is overdue.
    pub fn wait(self) -> Option<T> {
        self.wait_unless(|_| false)
    }

    /// Like `wait`, but it also gives up when `is_hopeless`. The job may then still run.
    pub fn wait_unless(self, is_hopeless: impl Fn(&Disk) -> bool) -> Option<T> {
        #[cfg(test)]
        WAITS.set(WAITS.get() + 1);
        loop {
            match self.result.recv_timeout(WATCH_INTERVAL) {
                Ok(value) => return Some(value),
                Err(RecvTimeoutError::Disconnected) => return None,
                Err(RecvTimeoutError::Timeout) => self.disk.check_for_hang(),
            }
            let is_overdue = is_impatient() && self.disk.is_past_waiting(self.lane);
            if !self.disk.is_online() || is_overdue || is_hopeless(&self.disk) {
                return None;
            }
        }
    }

    pub fn is_done(&self) -> bool {
        !self.result.is_empty() || !self.disk.is_online()
    }
}

impl Disk {
    /// Queues a job. An error from it takes the disk out of use.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (sender, result) = flume::bounded(1);
        let disk = self.clone();
        let run = move || match disk.is_online().then(|| job(&disk)) {
            Some(Ok(value)) => {
                // Whoever lets go of the disk after this job must free its lock there and then.
                drop(disk);
                let _ = sender.send(value);
            }
            Some(Err(error)) => disk.fail(&error),
            None => {}
        };
        // Jobs that nobody waits for must not pile up.
        let is_futile = lane != Lane::Write && is_impatient() && self.has_queue(lane) && self.is_past_waiting(lane);
        match &self.lanes {
            _ if is_futile => {}
            Some(lanes) if self.is_online() => drop(lanes.0[lane as usize].send(Box::new(run))),
            _ => run(),
        }
        Ticket { disk: self.clone(), lane, result }
    }

    /// Whether a job is waiting for one of the lane's threads.
    pub(super) fn has_queue(&self, lane: Lane) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| !lanes.0[lane as usize].is_empty())
    }

    /// Hints for a disk that cannot keep up with them would only pile up.
    pub fn takes_hints(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.0[Lane::Ahead as usize].len() < HINTS_WAITING_MAX)
    }

    /// Like `submit`, for a job that nobody waits for.
    pub fn queue(self: &Arc<Self>, lane: Lane, job: impl FnOnce(&Disk) -> io::Result<()> + Send + 'static) {
        let _unheeded = self.submit(lane, job);
    }
}

/// Runs a job on all `disks` side by side, and returns what each gave.
pub fn on_each<'a, T: Send + 'static>(
    disks: impl IntoIterator<Item = &'a Arc<Disk>>,
    lane: Lane,
    job: impl Fn(&Disk) -> io::Result<T> + Clone + Send + 'static,
) -> Vec<Option<T>> {
    let tickets: Vec<_> = disks.into_iter().map(|disk| disk.submit(lane, job.clone())).collect();
    tickets.into_iter().map(Ticket::wait).collect()
}

/// Like `on_each`, for a quick question. A disk that the pool is waiting for gives no answer.
pub fn ask_each<'a, T: Send + 'static>(
    disks: impl IntoIterator<Item = &'a Arc<Disk>>,
    question: fn(&Disk) -> io::Result<T>,
) -> Vec<Option<T>> {
    let is_awaited = |disk: &Disk| disk.awaited_because().is_some();
    let ask = |disk: &Arc<Disk>| {
        let is_stuck = is_awaited(disk) && disk.has_queue(Lane::Read);
        (!is_stuck).then(|| disk.submit(Lane::Read, question))
    };
    let tickets: Vec<Option<Ticket<T>>> = disks.into_iter().map(ask).collect();
    tickets.into_iter().map(|ticket| ticket?.wait_unless(is_awaited)).collect()
}

/// For jobs whose only news is failure, which shows in the disk's state.
pub fn wait_for_all(tickets: Vec<Ticket<()>>) {
    for ticket in tickets {
        ticket.wait();
    }
}
