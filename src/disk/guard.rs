//! The gate through which every call on a volume passes.
//!
//! It knows how long the oldest call has been running, so that a hung disk can be
//! left behind. Once it is shut no new call gets through, and the volume with its
//! lock is dropped when the last running call returns: a disk cannot come back
//! while a write of its former self is still under way.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::volume::{Name, Volume};

#[derive(Default)]
struct State {
    volume: Option<Arc<dyn Volume>>,
    /// Why the gate was shut.
    failure: Option<String>,
    /// When each running call began.
    running: Vec<Instant>,
}

#[derive(Default)]
pub struct Guard {
    state: Mutex<State>,
    shut: AtomicBool,
    /// Whether the reserve file holds its space.
    pub has_reserve: AtomicBool,
    /// Set when a call ran out of space, for whoever keeps account of it.
    pub ran_full: AtomicBool,
}

fn shut_error() -> io::Error {
    io::Error::other("the disk is out of use")
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl Guard {
    pub fn attach(&self, open: impl FnOnce() -> io::Result<Arc<dyn Volume>>) -> io::Result<()> {
        let volume = self.timed(open)?;
        let mut state = self.state.lock();
        if state.failure.is_some() {
            return Err(shut_error());
        }
        state.volume = Some(volume);
        Ok(())
    }

    fn timed<T>(&self, call: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        self.state.lock().running.push(start);
        let result = call();
        let running = &mut self.state.lock().running;
        if let Some(index) = running.iter().position(|began| *began == start) {
            running.swap_remove(index);
        }
        result
    }

    pub fn call<T>(&self, call: impl FnOnce(&dyn Volume) -> io::Result<T>) -> io::Result<T> {
        let volume = self.state.lock().volume.clone().ok_or_else(shut_error)?;
        self.timed(move || call(&*volume))
    }

    /// For a call that needs space. If the disk is full, it gets the reserve.
    pub fn call_with_reserve(&self, call: impl Fn(&dyn Volume) -> io::Result<()>) -> io::Result<()> {
        match self.call(&call) {
            Err(error) if is_full(&error) => {
                self.ran_full.store(true, Relaxed);
                if !self.has_reserve.swap(false, Relaxed) {
                    return Err(error);
                }
                self.call(|volume| volume.set_length(Name::Reserve, 0))?;
                self.call(|volume| volume.sync(&[Name::Reserve]))?;
                self.call(call)
            }
            other => other,
        }
    }

    /// Returns whether the gate was open until now.
    pub fn shut(&self, reason: String) -> bool {
        let mut state = self.state.lock();
        let was_open = state.failure.is_none();
        state.failure.get_or_insert(reason);
        self.shut.store(true, Relaxed);
        let volume = state.volume.take();
        drop(state);
        drop(volume);
        was_open
    }

    pub fn is_shut(&self) -> bool {
        self.shut.load(Relaxed)
    }

    pub fn failure(&self) -> Option<String> {
        self.state.lock().failure.clone()
    }

    /// For how long the oldest running call has run, if there is one.
    pub fn oldest_call(&self) -> Option<Duration> {
        self.state.lock().running.iter().min().map(Instant::elapsed)
    }
}
