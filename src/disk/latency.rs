//! Telling a disk that is dying slowly from one that is busy or spinning up.
//!
//! A read is *slow* if it takes long in itself, and much longer than the other disks' reads.
//! Reads that overlap count once, so a disk that wakes up has a single slow read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::volume::Access;
use super::{Disk, Lane};
use crate::base::ranges::Ranges;
use crate::format::{Group, Shard};

/// Several seeks of any hard disk.
const SLOW_TIME: Duration = Duration::from_millis(50);
const SLOW_FACTOR: u32 = 4;
/// A quicker read came from the kernel's cache, and says nothing of the disk.
const CACHED_TIME: Duration = Duration::from_millis(1);
const TRANSFER_BYTES_PER_SECOND: f64 = 100e6;
/// What was asked for ahead may be waited for as if it came at this rate.
const AHEAD_BYTES_PER_SECOND: f64 = 20e6;
const ALLOWANCE_MAX: Duration = Duration::from_secs(1);
/// After so many slow reads the disk is read around, and after so many it is reported.
const STRIKES_TO_SHUN: u32 = 2;
const STRIKES_TO_REPORT: u32 = 6;
const TIMES_KEPT: usize = 8;
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);

/// Calls of one kind since the disk was attached.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Calls {
    pub count: u64,
    pub bytes: u64,
    pub seconds: f64,
}

impl Calls {
    pub(super) fn add(&mut self, bytes: usize, time: Duration) {
        self.count += 1;
        self.bytes += bytes as u64;
        self.seconds += time.as_secs_f64();
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Activity {
    pub reads: Calls,
    /// Their time includes the syncs.
    pub writes: Calls,
}

#[derive(Default)]
pub(super) struct Latency {
    /// Of the last reads that reached the disk.
    times: VecDeque<Duration>,
    has_read: bool,
    allowance: Duration,
    strikes: u32,
    last_strike: Option<Instant>,
    is_reported: bool,
    last_sample: Option<Instant>,
}

impl Latency {
    fn mean(&self) -> Option<Duration> {
        self.has_read.then(|| self.times.iter().sum::<Duration>() / self.times.len().max(1) as u32)
    }

    /// Returns the part of `time` that the read is judged by, if any.
    fn note_read(&mut self, time: Duration, bytes: usize, access: Access) -> Option<Duration> {
        self.has_read = true;
        if time < CACHED_TIME && access != Access::Direct {
            return None;
        }
        self.times.push_front(time);
        self.times.truncate(TIMES_KEPT);
        let allowed = time.min(self.allowance);
        self.allowance -= allowed;
        let transfer = Duration::from_secs_f64(bytes as f64 / TRANSFER_BYTES_PER_SECOND);
        Some((time - allowed).saturating_sub(transfer))
    }

    fn judge(&mut self, began: Instant, is_slow: bool) {
        if !is_slow {
            self.strikes = self.strikes.saturating_sub(2);
        } else if self.last_strike.is_none_or(|last| began >= last) {
            self.strikes = (self.strikes + 1).min(STRIKES_TO_REPORT + 2);
            self.last_strike = Some(Instant::now());
        }
        self.is_reported = self.strikes >= STRIKES_TO_REPORT || (self.is_reported && self.strikes > 0);
    }
}

impl Disk {
    /// The median of the other disks' usual times.
    fn time_of_others(&self) -> Option<Duration> {
        let disks = self.company()?.online_disks();
        let others = disks.iter().filter(|other| !std::ptr::eq(&***other, self));
        let mut means: Vec<Duration> = others.filter_map(|other| other.latency.lock().mean()).collect();
        means.sort_unstable();
        means.get(means.len() / 2).copied()
    }

    pub(super) fn note_read_time(&self, began: Instant, bytes: usize, access: Access) {
        // A simulation must not depend on the clock.
        if !self.settings.threads {
            return;
        }
        let Some(time) = self.latency.lock().note_read(began.elapsed(), bytes, access) else { return };
        let is_slow = time > SLOW_TIME
            && self.rebuilt_sums.lock().is_empty()
            && self.time_of_others().is_some_and(|others| time > others * SLOW_FACTOR);
        let mut latency = self.latency.lock();
        latency.judge(began, is_slow);
        self.is_lagging.store(latency.strikes >= STRIKES_TO_SHUN, Relaxed);
    }

    pub(super) fn note_read_ahead(&self, bytes: u64) {
        let mut latency = self.latency.lock();
        let more = Duration::from_secs_f64(bytes as f64 / AHEAD_BYTES_PER_SECOND);
        latency.allowance = (latency.allowance + more).min(ALLOWANCE_MAX);
    }

    /// Whether a read should go to other disks if it can.
    pub fn is_shunned(&self) -> bool {
        self.is_lagging.load(Relaxed) || self.guard.is_held()
    }

    /// The usual time of a read, if that has been so long for so long that the owner should know.
    pub fn slow_read_time(&self) -> Option<Duration> {
        let latency = self.latency.lock();
        latency.mean().filter(|_| latency.is_reported)
    }

    /// Now and then reads one of the `blocks` that were read around this disk, to see whether it has recovered.
    pub fn sample(self: &Arc<Self>, shard: Shard, stamp: Group, blocks: &Ranges) {
        let mut latency = self.latency.lock();
        let is_too_soon =
            latency.is_reported && latency.last_sample.is_some_and(|last| last.elapsed() < SAMPLE_INTERVAL);
        if is_too_soon || self.guard.is_held() || self.is_busy() || self.has_queue(Lane::Read) {
            return;
        }
        latency.last_sample = Some(Instant::now());
        drop(latency);
        let first: Ranges = blocks.values().take(1).collect();
        self.queue(Lane::Read, move |disk| disk.read_blocks(&shard, stamp, &first, Access::Direct).map(drop));
    }

    pub fn activity(&self) -> Activity {
        *self.activity.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_that_wait_for_one_spin_up_count_once() {
        let (mut latency, began) = (Latency::default(), Instant::now());
        (0..10).for_each(|_| latency.judge(began, true));
        assert_eq!(latency.strikes, 1);
        (0..10).for_each(|_| latency.judge(Instant::now(), true));
        assert!(latency.is_reported);
        (0..4).for_each(|_| latency.judge(Instant::now(), false));
        assert!(!latency.is_reported);
    }

    #[test]
    fn waiting_for_what_was_asked_for_ahead_is_no_fault() {
        let mut latency = Latency { allowance: Duration::from_millis(300), ..Latency::default() };
        let mut judged = || latency.note_read(Duration::from_millis(200), 0, Access::Random).unwrap().as_millis();
        assert_eq!([judged(), judged(), judged()], [0, 100, 200]);
    }
}
