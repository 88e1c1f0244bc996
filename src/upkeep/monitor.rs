//! What a mounted pool does by itself, on three threads that never hold each other up:
//! one notices trouble, one lets disks back in, and one does the work that follows.
//! None of them touches a disk's media while all is well.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{DiskState, DiskStatus, Event, JobKind, Upkeep};
use crate::base::error::Result;
use crate::base::text::show;
use crate::disk::Disk;
use crate::disk::volume::Site;
use crate::format::Slot;
use crate::store::{Method, NoHelpers};

const TICK: Duration = Duration::from_millis(500);
/// The wait before a directory that held a disk is tried again. It doubles up to the maximum.
const RETRY_WAIT_MIN: Duration = Duration::from_secs(1);
const RETRY_WAIT_MAX: Duration = Duration::from_secs(600);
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

impl Attempt {
    fn new() -> Self {
        Self { disk: None, last: Instant::now(), wait: Duration::ZERO }
    }

    fn is_due(&self) -> bool {
        let still_hangs = self.disk.as_ref().is_some_and(|disk| disk.is_busy());
        !still_hangs && self.last.elapsed() >= self.wait
    }

    fn back_off(&mut self) {
        let was_steady = self.last.elapsed() > RETRY_WAIT_MAX + self.wait;
        self.last = Instant::now();
        self.wait = if was_steady { RETRY_WAIT_MIN } else { (2 * self.wait).clamp(RETRY_WAIT_MIN, RETRY_WAIT_MAX) };
    }
}

impl Upkeep {
    pub(super) fn every_tick(&self, mut work: impl FnMut()) {
        while !self.is_closed() {
            work();
            std::thread::sleep(TICK);
        }
    }

    fn report_disk_news(&self, disk: &DiskStatus, reported: &mut Reported) {
        let is_missing = disk.state == DiskState::Missing;
        let was_missing = reported.missing.insert(disk.slot, is_missing).unwrap_or(false);
        if is_missing && !was_missing {
            let reason = disk.reason.clone().unwrap_or_default();
            (self.listener)(Event::DiskFailed { disk: disk.path.clone(), reason });
        }

        let errors = disk.checksum_errors.saturating_add(disk.read_errors);
        let (known, time) = reported.errors.entry(disk.slot).or_insert((errors, None));
        if errors > *known && time.is_none_or(|time| time.elapsed() > ROT_REPORT_INTERVAL) {
            (self.listener)(Event::RotFound { disk: disk.path.clone(), errors: errors - *known });
            *known = errors;
            *time = Some(Instant::now());
        }
        *known = errors.min(*known);
    }

    fn report_news(&self, reported: &mut Reported) {
        let status = self.status();
        for disk in &status.disks {
            self.report_disk_news(disk, reported);
        }

        let was_low = reported.low_space;
        let low_bytes = status.total_bytes / LOW_SPACE_DIVISOR;
        let limit_bytes = if was_low { 2 * low_bytes } else { low_bytes };
        reported.low_space = status.free_bytes < limit_bytes;
        if reported.low_space && !was_low {
            let event = Event::SpaceLow { free_bytes: status.free_bytes, total_bytes: status.total_bytes };
            log::warn!("{}", event.message());
            (self.listener)(event);
        }

        if let Some(reason) = status.problem
            && !reported.stopped
        {
            reported.stopped = true;
            (self.listener)(Event::PoolStopped { reason });
        }
    }

    pub fn run_watcher(&self) {
        let store = self.store();
        let mut reported = Reported::default();
        self.every_tick(|| {
            store.roster().probe_disks();
            store.roster().release_former_if_needless();
            store.space().refresh();

            let before = store.config();
            store.roster().count_errors();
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
        if self.store().roster().is_in_use(site.path()) {
            return Ok(());
        }

        let candidate = self.store().roster().examine(site)?;
        // An empty directory is cheap to look at. A disk that is refused or keeps failing is not.
        if candidate.holds_a_disk() {
            attempt.back_off();
        }
        let disk = candidate.disk();
        attempt.disk = Some(disk.clone());

        let result = self.take_back(candidate);
        if !self.store().roster().is_in_use(disk.path()) {
            disk.close();
        }
        result
    }

    pub fn run_doorkeeper(&self) {
        let store = self.store();
        let mut attempts: BTreeMap<PathBuf, Attempt> = BTreeMap::new();
        self.every_tick(|| {
            if !store.roster().lacks_shards() || store.stopped().is_some() {
                return;
            }
            for site in store.roster().sites() {
                let attempt = attempts.entry(site.path().into()).or_insert_with(Attempt::new);
                if !attempt.is_due() {
                    continue;
                }
                if let Err(error) = self.try_site(site, attempt) {
                    log::warn!("{error}");
                }
            }
        });
    }

    /// Changes whenever there may be new work, or new hope for work that failed.
    fn situation(&self) -> Vec<(usize, u64)> {
        let roster = self.store().roster();
        let members = roster.online_disks().into_iter().map(|(_, disk)| disk);
        members.chain(roster.former_disks()).map(|disk| (Arc::as_ptr(&disk).addr(), disk.lag_reports())).collect()
    }

    fn use_spare(&self, spare: &Spare) {
        log::warn!(
            "a disk has been missing for {} seconds; repairing onto the spare {}",
            spare.wait.as_secs(),
            show(&spare.path)
        );
        let result = match self.check_target(&spare.path, false) {
            Ok(Some(site)) => self.replace(site),
            Ok(None) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            log::error!("cannot use the spare: {error}");
        }
    }

    fn has_work(&self) -> bool {
        !self.disks_behind().is_empty() || self.has_unfinished_work()
    }

    /// Catches up and finishes what was cut short. Returns false if another job kept it from trying to the end.
    fn run_own_job(&self) -> bool {
        let job = Arc::new(self.new_job(JobKind::CatchUp, None));
        let outcome = self.run(&job, |job| {
            let result = self.repair(job, Method::default(), &NoHelpers).and_then(|_| self.resume(job));
            if job.is_cancelled() {
                return Ok(false);
            }
            if let Err(error) = result {
                log::error!("{error}");
            }
            Ok(true)
        });
        outcome.unwrap_or(false)
    }

    pub fn run_worker(&self, mut spare: Option<Spare>) {
        let store = self.store();
        let mut missing_since = None;
        // The situation in which a job ran and left work undone.
        let mut failed_in = None;
        self.every_tick(|| {
            self.forget_deleted_losses();

            let is_degraded = !store.roster().missing_members(&store.config()).is_empty();
            missing_since = is_degraded.then(|| missing_since.unwrap_or_else(Instant::now));
            let due_spare = spare.take_if(|spare| missing_since.is_some_and(|since| since.elapsed() >= spare.wait));
            if let Some(spare) = due_spare {
                self.use_spare(&spare);
            }

            let situation = Some(self.situation());
            if !self.has_work()
                || failed_in == situation
                || self.progress().is_some()
                || store.check_writable().is_err()
            {
                return;
            }

            let has_tried = self.run_own_job();
            if !self.has_work() {
                failed_in = None;
            } else if has_tried {
                failed_in = situation;
            }
        });
    }
}
