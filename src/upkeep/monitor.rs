//! Noticing trouble in a mounted pool, and telling of it. The watcher asks the disks and may
//! have to wait for them; the reporter works from memory. Neither touches a disk's media.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{DiskState, DiskStatus, Event, Upkeep};
use crate::base::buffer::release_spare_buffers;
use crate::base::text::show;
use crate::format::Slot;
use crate::fs::Visit;

const TICK: Duration = Duration::from_millis(500);
/// Space is low below this share of the pool, and no longer above twice that.
const LOW_SPACE_DIVISOR: u64 = 20;
/// Bad blocks come in crowds, which are reported together.
const ROT_REPORT_INTERVAL: Duration = Duration::from_secs(60);
const SLOW_REPORT_INTERVAL: Duration = Duration::from_secs(3600);
/// A pool that has been idle for this long gives back the memory that it kept for reuse.
const IDLE_TIME: Duration = Duration::from_secs(5);

/// What has been reported already.
#[derive(Default)]
pub(super) struct Reported {
    missing: BTreeMap<Slot, bool>,
    /// The count of errors, and when it was reported.
    errors: BTreeMap<Slot, (u64, Option<Instant>)>,
    slow: BTreeMap<Slot, Instant>,
    low_space: bool,
    stopped: bool,
}

impl Upkeep {
    pub(super) fn every_tick(&self, mut work: impl FnMut()) {
        while !self.is_closed() {
            work();
            std::thread::sleep(TICK);
        }
    }

    fn warn_of(&self, event: Event) {
        log::warn!("{}", event.message());
        self.announce(event);
    }

    fn report_disk_news(&self, disk: &DiskStatus, reported: &mut Reported) {
        // A disk that the pool waits for is told of with the pool.
        let is_missing = self.store().roster().disk(disk.slot).is_none() && disk.state == DiskState::Missing;
        let was_missing = reported.missing.insert(disk.slot, is_missing).unwrap_or(false);
        if is_missing && !was_missing && !disk.offline {
            // A paused removal or replacement may be what makes the pool whole again.
            self.set_paused(false);
            let reason = disk.reason.clone().unwrap_or_default();
            self.announce(Event::DiskFailed { disk: disk.path.clone(), reason });
        }

        let errors = disk.checksum_errors.saturating_add(disk.read_errors);
        let (known, time) = reported.errors.entry(disk.slot).or_insert((errors, None));
        if errors > *known && time.is_none_or(|time| time.elapsed() > ROT_REPORT_INTERVAL) {
            self.announce(Event::RotFound { disk: disk.path.clone(), errors: errors - *known });
            *known = errors;
            *time = Some(Instant::now());
        }
        *known = errors.min(*known);

        let is_news = reported.slow.get(&disk.slot).is_none_or(|time| time.elapsed() > SLOW_REPORT_INTERVAL);
        if let Some(milliseconds) = disk.slow_read_milliseconds.filter(|_| is_news) {
            self.warn_of(Event::DiskSlow { disk: disk.path.clone(), milliseconds });
            reported.slow.insert(disk.slot, Instant::now());
        }
    }

    /// Tells of what has changed in a mounted pool since the last call.
    pub fn report_news(&self) {
        if self.mountpoint.is_none() {
            return;
        }
        let reported = &mut *self.reported.lock();
        let status = self.status();
        for disk in &status.disks {
            self.report_disk_news(disk, reported);
        }

        let was_low = reported.low_space;
        let low_bytes = status.total_bytes / LOW_SPACE_DIVISOR;
        let limit_bytes = if was_low { 2 * low_bytes } else { low_bytes };
        reported.low_space = status.free_bytes < limit_bytes;
        if reported.low_space && !was_low {
            self.warn_of(Event::SpaceLow { free_bytes: status.free_bytes, total_bytes: status.total_bytes });
        }

        let was_stopped = std::mem::replace(&mut reported.stopped, status.problem.is_some());
        match status.problem {
            Some(reason) if !was_stopped => self.warn_of(Event::PoolStopped { reason }),
            None if was_stopped => self.warn_of(Event::PoolResumed),
            _ => {}
        }
    }

    pub fn run_reporter(&self) {
        self.every_tick(|| {
            self.report_news();
            self.fs.dismiss_overdue_waiters();
        });
    }

    /// Names the files that have lost pages which programs changed through mmap.
    pub fn report_lost_pages(&self) {
        let mut lost = self.fs.take_lost_pages();
        if lost.is_empty() {
            return;
        }
        // A file that is not found has been deleted, and lacks nothing.
        let _ = self.fs.walk(|path, visit| {
            if let Visit::Enter(inode) = visit
                && let Some(bytes) = lost.remove(&inode.ino)
            {
                let root = self.mountpoint.as_deref().unwrap_or(Path::new("/"));
                self.warn_of(Event::WriteLost { path: show(root.join(path)), bytes });
            }
            Ok(())
        });
    }

    pub fn run_watcher(&self) {
        let store = self.store();
        let mut last_use = (Instant::now(), 0);
        let mut known_disks = Vec::new();
        self.every_tick(|| {
            store.roster().probe_disks();
            store.roster().release_former_if_needless();
            store.space().refresh();
            let before = store.config();
            store.roster().count_errors();
            if store.config() != before {
                self.fs.note_change();
            }

            let disks: Vec<usize> =
                store.roster().online_disks().iter().map(|(_, disk)| Arc::as_ptr(disk).addr()).collect();
            if disks != known_disks && !store.roster().is_in_outage() {
                self.note_drives();
                known_disks = disks;
            }

            if self.fs.transfers() != last_use.1 || self.progress().is_some() {
                last_use = (Instant::now(), self.fs.transfers());
            } else if last_use.0.elapsed() > IDLE_TIME {
                release_spare_buffers();
            }
        });
    }
}
