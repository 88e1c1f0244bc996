//! The thread from which the daemon starts other programs.
//!
//! A new process gets a copy of every descriptor of the thread that starts it, and closes them as it begins. On a
//! network filesystem each close waits for the far host, and takes for itself the news of a write that failed. So
//! this thread has a table of descriptors of its own, from before any disk was opened. Threads that it starts share it.

#![allow(unsafe_code)]

use std::io;

use flume::Sender;
use rustix::thread::{UnshareFlags, unshare_unsafe};

type Job = Box<dyn FnOnce() + Send>;

pub struct Launcher(Sender<Job>);

impl Launcher {
    /// Descriptors that are open now have the same meaning in both tables, for as long as they stay open.
    pub fn start() -> io::Result<Self> {
        let (sender, jobs) = flume::unbounded::<Job>();
        std::thread::Builder::new().name("launcher".into()).spawn(move || jobs.into_iter().for_each(|job| job()))?;
        let launcher = Self(sender);
        // SAFETY: a descriptor must not pass between threads with different tables. No job is given one or returns one,
        // and the signal handlers' pipe is made before this and is never replaced.
        let unshared = launcher.run(|| unsafe { unshare_unsafe(UnshareFlags::FILES) });
        if let Err(cause) = unshared {
            log::warn!("a disk that hangs may hold up alerts, since unshare is not allowed here: {cause}");
        }
        Ok(launcher)
    }

    /// Runs a job on the thread and waits for it. Neither the job nor its result may hold a descriptor.
    pub fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let (sender, result) = flume::bounded(1);
        let job = move || {
            let _ = sender.send(job());
        };
        self.0.send(Box::new(job)).expect("the launcher lives as long as its handle");
        result.recv().expect("the launcher finishes every job")
    }
}
