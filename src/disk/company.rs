//! The disks of one pool, as each needs to know the others: is it the only one in trouble?
//!
//! An *outage* is a time in which too many disks are held or stalled for the pool to go on
//! without them. The pool's own threads wait it out, however long it takes. Threads that
//! serve programs are *impatient*: they give up once it is overdue.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Disk, Lane};
use crate::base::memory::share_bytes;
use crate::format::Group;

/// A disk with a call this old does not count as one that answers.
const ANSWER_TIME: Duration = Duration::from_millis(500);
/// Disks come back one after the other. For this long after one, no other is given up.
const STRAGGLER_WAIT: Duration = Duration::from_secs(3);
/// An outage that follows another within this time goes on with its clock.
const CALM_TIME: Duration = Duration::from_secs(2);

thread_local! {
    static IS_IMPATIENT: Cell<bool> = const { Cell::new(false) };
}

/// Marks this thread as one whose callers must get an answer.
pub fn become_impatient() {
    IS_IMPATIENT.set(true);
}

pub fn is_impatient() -> bool {
    IS_IMPATIENT.get()
}

/// What the pool needs of its disks in order to commit.
#[derive(Clone, Copy, Default)]
pub struct Quorum {
    pub disks: usize,
    /// A disk that has this group lacks no shard.
    pub last_change: Group,
}

#[derive(Default)]
struct Clock {
    /// When the latest outage began, and when it was last seen.
    outage: Option<(Instant, Instant)>,
    last_return: Option<Instant>,
}

#[derive(Default)]
pub struct Company {
    disks: Mutex<Vec<Weak<Disk>>>,
    quorum: Mutex<Quorum>,
    /// How long programs wait. Unless it is set, no disk is waited for.
    wait: OnceLock<Duration>,
    clock: Mutex<Clock>,
    is_out: AtomicBool,
    is_closing: AtomicBool,
}

impl Company {
    pub fn admit(self: &Arc<Self>, disk: &Arc<Disk>) {
        let mut disks = self.disks.lock();
        disks.retain(|known| known.strong_count() > 0);
        disks.push(Arc::downgrade(disk));
        *disk.company.lock() = Some(self.clone());
    }

    pub(super) fn online_disks(&self) -> Vec<Arc<Disk>> {
        self.disks.lock().iter().filter_map(Weak::upgrade).filter(|disk| disk.is_online()).collect()
    }

    pub fn quorum(&self) -> Quorum {
        *self.quorum.lock()
    }

    pub fn set_quorum(&self, quorum: Quorum) {
        *self.quorum.lock() = quorum;
    }

    /// From now on outages are waited out. No disk may have unsynced changes.
    pub fn allow_waiting(&self, wait: Duration) {
        self.wait.get_or_init(|| wait);
    }

    pub(super) fn is_waiting_allowed(&self) -> bool {
        self.wait.get().is_some()
    }

    /// From now on an outage that is overdue is the end of its disks.
    pub fn note_closing(&self) {
        self.is_closing.store(true, Relaxed);
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.is_closing.load(Relaxed) && self.is_overdue()
    }

    /// How much one disk may have unsynced, and so in memory.
    pub(super) fn unsynced_bytes_max(&self) -> usize {
        share_bytes(64 << 20..=384 << 20) / self.disks.lock().len().clamp(1, 16)
    }

    /// Whether the disks that `is_left` would be enough to go on with.
    fn has_quorum(&self, is_left: impl Fn(&Disk) -> bool) -> bool {
        let quorum = self.quorum();
        let left: Vec<Arc<Disk>> = self.online_disks().into_iter().filter(|disk| is_left(disk)).collect();
        let is_complete = |disk: &&Arc<Disk>| disk.behind_since().is_none_or(|since| since >= quorum.last_change);
        left.iter().filter(is_complete).count() >= quorum.disks
    }

    /// Whether enough of the other disks answer.
    pub(super) fn can_spare(&self, disk: &Disk) -> bool {
        let last_return = self.clock.lock().last_return;
        let awaits_stragglers =
            disk.settings.threads && last_return.is_some_and(|last| last.elapsed() < STRAGGLER_WAIT);
        !awaits_stragglers && self.has_quorum(|other| !std::ptr::eq(other, disk) && !other.is_troubled())
    }

    pub(super) fn note_return(&self) {
        self.clock.lock().last_return = Some(Instant::now());
        self.review();
    }

    /// Has the others find out whether they have gone too.
    pub(super) fn probe_idle_disks(&self) {
        for disk in self.online_disks().iter().filter(|disk| !disk.is_troubled()) {
            disk.queue(Lane::Read, Disk::probe);
        }
    }

    /// Works out whether there is an outage.
    pub fn review(&self) {
        let is_lost = |disk: &Disk| disk.guard.is_held() || disk.is_stalled();
        let is_out = self.is_waiting_allowed()
            && self.online_disks().iter().any(|disk| is_lost(disk))
            && !self.has_quorum(|disk| !is_lost(disk));
        if is_out {
            let mut clock = self.clock.lock();
            let ongoing = clock.outage.filter(|(_, seen)| seen.elapsed() < CALM_TIME);
            let now = Instant::now();
            clock.outage = Some((ongoing.map_or(now, |(began, _)| began), now));
        }
        self.is_out.store(is_out, Relaxed);
    }

    pub fn is_out(&self) -> bool {
        self.is_out.load(Relaxed)
    }

    /// Whether programs have waited long enough.
    pub fn is_overdue(&self) -> bool {
        let (Some(wait), Some((began, seen))) = (self.wait.get(), self.clock.lock().outage) else { return false };
        seen.elapsed() < CALM_TIME && seen - began >= *wait
    }
}

impl Disk {
    pub(super) fn company(&self) -> Option<Arc<Company>> {
        self.company.lock().clone()
    }

    pub(super) fn is_troubled(&self) -> bool {
        self.guard.is_held() || self.guard.oldest_call().is_some_and(|age| age > ANSWER_TIME)
    }

    pub(super) fn is_stalled(&self) -> bool {
        // Once the pool is closing, nobody keeps the clock of every disk.
        let is_closing = self.company().is_some_and(|company| company.is_closing.load(Relaxed));
        let longest =
            if is_closing { self.guard.oldest_call().unwrap_or_default() } else { self.guard.longest_awake() };
        longest > self.settings.timeout
    }

    /// Leaves the disk behind if a call has taken too long, at a time when the pool could have done without it.
    pub fn check_for_hang(&self) {
        if !self.is_busy() {
            return;
        }
        let company = self.company().filter(|company| company.is_waiting_allowed() && self.is_troubled());
        company.iter().for_each(|company| company.review());
        let blames = company.as_ref().is_none_or(|company| company.can_spare(self));
        let has_given_up = company.is_some_and(|company| company.has_given_up());
        if self.guard.tick(blames) > self.settings.timeout || (has_given_up && self.is_stalled()) {
            self.fail(&format_args!("no answer for {} seconds", self.settings.timeout.as_secs()));
        }
    }

    /// Whether a program should stop waiting for a job in `lane`.
    pub(super) fn is_past_waiting(&self, lane: Lane) -> bool {
        if !self.company().is_some_and(|company| company.is_out() && company.is_overdue()) {
            return false;
        }
        let is_unreadable = self.guard.is_held() && !self.is_readable_while_held.load(Relaxed);
        match lane {
            Lane::Write => self.is_troubled(),
            _ => is_unreadable || self.guard.oldest_read().is_some_and(|age| age > CALM_TIME),
        }
    }
}
