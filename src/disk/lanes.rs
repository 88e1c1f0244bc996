//! A disk's worker threads.
//!
//! No other thread touches a disk, so no other thread can hang on it. Writes go
//! through one lane, in order. Reads have a lane of their own, so that they do not
//! queue behind a sync. The queues are bounded by their users, each of which waits
//! for its tickets before it asks for much more.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use flume::{Receiver, RecvTimeoutError, Sender};

use super::Disk;

const READERS: usize = 3;
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone, Copy)]
pub enum Lane {
    Read,
    Write,
}

pub(super) struct Lanes([Sender<Job>; 2]);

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
        Ok(Self([lane("disk-read", READERS)?, lane("disk-write", 1)?]))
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
    result: Receiver<T>,
}

impl<T> Ticket<T> {
    /// `None` if the disk failed or hung, in this job or another.
    pub fn wait(self) -> Option<T> {
        #[cfg(test)]
        WAITS.set(WAITS.get() + 1);
        loop {
            match self.result.recv_timeout(WATCH_INTERVAL) {
                Ok(value) => return Some(value),
                Err(RecvTimeoutError::Disconnected) => return None,
                Err(RecvTimeoutError::Timeout) => self.disk.check_for_hang(),
            }
            if !self.disk.is_online() {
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
        match &self.lanes {
            Some(lanes) if self.is_online() => drop(lanes.0[lane as usize].send(Box::new(run))),
            _ => run(),
        }
        Ticket { disk: self.clone(), result }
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

/// For jobs whose only news is failure, which shows in the disk's state.
pub fn wait_for_all(tickets: Vec<Ticket<()>>) {
    for ticket in tickets {
        ticket.wait();
    }
}
