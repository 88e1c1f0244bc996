//! What a mounted pool does by itself, on three threads that never hold each other up:
//! one notices trouble, one lets disks back in, and one does the work that follows.
//! None of them touches a disk's media while all is well.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{DiskState, Event, JobKind, NoHelpers, Upkeep};
use crate::base::error::Result;
use crate::base::text::show;
use crate::disk::Disk;
use crate::disk::volume::Site;
use crate::store::{Method, Slot};

const TICK: Duration = Duration::from_millis(500);
/// The wait before a directory that held a disk is tried again. It doubles up to the second figure.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(600)];
/// Space is low below this share of the pool, and no longer above twice that.
const LOW_SPACE_DIVISOR: u64 = 20;
/// Bad blocks come in crowds, which are reported together.
const ROT_REPORT_INTERVAL: Duration = Duration::from_secs(60);

pub struct Spare {
    pub path: PathBuf,
    /// How long a disk must have been missing.
    pub wait: Duration,
}

/// What has been reported already.
#[derive(Default)]
struct Reported {
    missing: BTreeMap<Slot, bool>,
    /// The count of errors, and when it was reported.
    errors: BTreeMap<Slot, (u64, Option<Instant>)>,
    low_space: bool,
    stopped: bool,
}

struct Attempt {
    disk: Option<Arc<Disk>>,
    last: Instant,
    wait: Duration,
}

impl Upkeep {
    fn every_tick(&self, mut work: impl FnMut()) {
        while !self.is_closed() {
            work();
            std::thread::sleep(TICK);
        }
    }

    fn report_news(&self, reported: &mut Reported) {
        let status = self.status();
        for disk in &status.disks {
            let is_missing = disk.state == DiskState::Missing;
            if reported.missing.insert(disk.slot, is_missing) != Some(true) && is_missing {
                (self.listener)(Event::DiskFailed {
                    disk: disk.path.clone(),
                    reason: disk.reason.clone().unwrap_or_default(),
                });
            }
            let errors = disk.checksum_errors.saturating_add(disk.read_errors);
            let (known, time) = reported.errors.entry(disk.slot).or_insert((errors, None));
            if errors > *known && time.is_none_or(|time| time.elapsed() > ROT_REPORT_INTERVAL) {
                (self.listener)(Event::RotFound { disk: disk.path.clone(), errors: errors - *known });
                (*known, *time) = (errors, Some(Instant::now()));
            }
            *known = errors.min(*known);
        }
        let is_low = status.free_bytes < status.total_bytes / LOW_SPACE_DIVISOR * (1 + u64::from(reported.low_space));
        if !std::mem::replace(&mut reported.low_space, is_low) && is_low {
            let event = Event::SpaceLow { free_bytes: status.free_bytes, total_bytes: status.total_bytes };
            log::warn!("{}", event.message());
            (self.listener)(event);
        }
        if let Some(reason) = status.problem.filter(|_| !std::mem::replace(&mut reported.stopped, true)) {
            (self.listener)(Event::PoolStopped { reason });
        }
    }

    pub fn run_watcher(&self) {
        let (mut reported, store) = (Reported::default(), self.store());
        self.every_tick(|| {
            store.probe_disks();
            store.refresh_space();
            let before = store.config();
            store.count_errors();
            if store.config() != before {
                self.fs.note_change();
            }
            if !self.is_closed() {
                self.report_news(&mut reported);
            }
        });
    }

    fn try_site(&self, site: Arc<dyn Site>, attempt: &mut Attempt) -> Result<()> {
        let _door = self.door.lock();
        if self.store().online_disks().iter().any(|(_, disk)| disk.path() == site.path()) {
            return Ok(());
        }
        let candidate = self.store().examine(site)?;
        // An empty directory is cheap to look at. A disk that is refused or keeps failing is not.
        if candidate.holds_a_disk() {
            let was_steady = attempt.last.elapsed() > RETRY[1] + attempt.wait;
            (attempt.last, attempt.wait) =
                (Instant::now(), if was_steady { RETRY[0] } else { (2 * attempt.wait).clamp(RETRY[0], RETRY[1]) });
        }
        attempt.disk = Some(candidate.disk());
        let result = self.readmit_candidate(candidate);
        if !matches!(result, Ok(None)) {
            attempt.disk.iter().for_each(|disk| disk.close());
        }
        result.map(drop)
    }

    pub fn run_doorkeeper(&self) {
        let (mut attempts, store): (BTreeMap<PathBuf, Attempt>, _) = (BTreeMap::new(), self.store());
        self.every_tick(|| {
            if store.missing_members(&store.config()).is_empty() || store.stopped().is_some() {
                return;
            }
            for site in store.sites() {
                let attempt = attempts.entry(site.path().into()).or_insert(Attempt {
                    disk: None,
                    last: Instant::now(),
                    wait: Duration::ZERO,
                });
                let still_hangs = attempt.disk.as_ref().is_some_and(|disk| disk.is_busy());
                if !still_hangs
                    && attempt.last.elapsed() >= attempt.wait
                    && let Err(error) = self.try_site(site, attempt)
                {
                    log::warn!("{error}");
                }
            }
        });
    }

    /// Changes whenever there may be new work, or new hope for work that failed.
    fn situation(&self) -> Vec<(Slot, usize, u64)> {
        self.store()
            .online_disks()
            .iter()
            .map(|(slot, disk)| (*slot, Arc::as_ptr(disk).addr(), disk.lag_reports()))
            .collect()
    }

    fn use_spare(&self, spare: &Spare) {
        log::warn!(
            "a disk has been missing for {} seconds; repairing onto the spare {}",
            spare.wait.as_secs(),
            show(&spare.path)
        );
        if let Err(error) =
            self.check_target(&spare.path, false).and_then(|site| site.map_or(Ok(()), |site| self.replace(site)))
        {
            log::error!("cannot use the spare: {error}");
        }
    }

    pub fn run_worker(&self, mut spare: Option<Spare>) {
        let (mut failed_in, mut missing_since, store) = (None, None, self.store());
        self.every_tick(|| {
            self.forget_deleted_losses();
            let is_degraded = !store.missing_members(&store.config()).is_empty();
            missing_since = is_degraded.then(|| missing_since.unwrap_or_else(Instant::now));
            if let Some(spare) = spare.take_if(|spare| missing_since.is_some_and(|since| since.elapsed() >= spare.wait))
            {
                self.use_spare(&spare);
            }
            let (situation, has_work) =
                (Some(self.situation()), !self.disks_behind().is_empty() || self.has_unfinished_work());
            if !has_work || failed_in == situation || self.progress().is_some() || store.check_writable().is_err() {
                return;
            }
            let job = Arc::new(self.new_job(JobKind::CatchUp, None));
            let _ = self.run(&job, |job| {
                let result = self.repair(job, Method::default(), &NoHelpers).and_then(|_| self.resume(job));
                if !job.is_cancelled() {
                    failed_in = situation;
                    result.unwrap_or_else(|error| log::error!("{error}"));
                }
                Ok(())
            });
            if self.disks_behind().is_empty() && !self.has_unfinished_work() {
                failed_in = None;
            }
        });
    }
}
