//! The gate through which every call on a volume passes.
//!
//! It knows how long each call has been running, so that a hung disk can be
//! left behind. Once it is shut no new call gets through, and the volume with its
//! lock is dropped when the last running call returns: a disk cannot come back
//! while a write of its former self is still under way.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::volume::Volume;

/// A longer gap between two looks means that the process was paused, which is no disk's fault.
const TICK_MAX: Duration = Duration::from_millis(250);

struct Call {
    began: Instant,
    is_read: bool,
    /// When `awake` and `blamed` were last brought up to date.
    ticked: Instant,
    /// How long it has run while the process did.
    awake: Duration,
    /// How much of that counts against the disk.
    blamed: Duration,
}

#[derive(Default)]
struct State {
    volume: Option<Arc<dyn Volume>>,
    /// Why the gate was shut.
    failure: Option<String>,
    /// Why the volume was let go of, and when, while the disk is being waited for.
    held: Option<(String, Instant)>,
    running: Vec<Call>,
}

#[derive(Default)]
pub struct Guard {
    state: Mutex<State>,
    shut: AtomicBool,
    is_held: AtomicBool,
}

pub fn shut_error() -> io::Error {
    io::Error::other("the disk is out of use")
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl Guard {
    /// Lets calls through to `volume`.
    pub fn open(&self, volume: Arc<dyn Volume>) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.failure.is_some() {
            return Err(shut_error());
        }
        state.volume = Some(volume);
        state.held = None;
        self.is_held.store(false, Relaxed);
        Ok(())
    }

    /// `None` while the disk is held.
    pub fn volume(&self) -> io::Result<Option<Arc<dyn Volume>>> {
        let state = self.state.lock();
        if state.volume.is_none() && state.held.is_none() { Err(shut_error()) } else { Ok(state.volume.clone()) }
    }

    pub fn timed<T>(&self, is_read: bool, call: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let new = Call { began, is_read, ticked: began, awake: Duration::ZERO, blamed: Duration::ZERO };
        self.state.lock().running.push(new);
        let result = call();
        let running = &mut self.state.lock().running;
        if let Some(index) = running.iter().position(|call| call.began == began) {
            running.swap_remove(index);
        }
        result
    }

    /// Lets go of `failed`, so that its filesystem can be unmounted. Returns whether it was the volume in use.
    pub fn hold(&self, failed: &Arc<dyn Volume>, cause: String) -> bool {
        let mut state = self.state.lock();
        if state.volume.take_if(|volume| Arc::ptr_eq(volume, failed)).is_none() {
            return false;
        }
        state.held = Some((cause, Instant::now()));
        self.is_held.store(true, Relaxed);
        true
    }

    pub fn is_held(&self) -> bool {
        self.is_held.load(Relaxed)
    }

    /// Why the disk is held, and since when.
    pub fn held(&self) -> Option<(String, Instant)> {
        self.state.lock().held.clone()
    }

    /// Returns whether the gate was open until now.
    pub fn shut(&self, reason: String) -> bool {
        let mut state = self.state.lock();
        let was_open = state.failure.is_none();
        state.failure.get_or_insert(reason);
        state.held = None;
        self.shut.store(true, Relaxed);
        self.is_held.store(false, Relaxed);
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

    /// Adds the time since the last tick to the running calls. Returns the most that any is blamed for.
    pub fn tick(&self, blames: bool) -> Duration {
        let now = Instant::now();
        let mut most = Duration::ZERO;
        for call in &mut self.state.lock().running {
            let step = now.saturating_duration_since(call.ticked).min(TICK_MAX);
            call.ticked = now;
            call.awake += step;
            if blames {
                call.blamed += step;
            }
            most = most.max(call.blamed);
        }
        most
    }

    /// For how long the oldest running call has run, if there is one.
    pub fn oldest_call(&self) -> Option<Duration> {
        self.state.lock().running.iter().map(|call| call.began.elapsed()).max()
    }

    pub fn oldest_read(&self) -> Option<Duration> {
        self.state.lock().running.iter().filter(|call| call.is_read).map(|call| call.began.elapsed()).max()
    }

    /// Like `oldest_call`, without the time in which the process was paused.
    pub fn longest_awake(&self) -> Duration {
        self.state.lock().running.iter().map(|call| call.awake).max().unwrap_or_default()
    }
}
