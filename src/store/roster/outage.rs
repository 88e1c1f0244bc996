//! Waiting while more disks are gone than the pool can do without. `disk::company` has how.

use std::time::Duration;

use super::Roster;
use crate::base::error::{Error, Result};
use crate::base::text::show_all;
use crate::disk::{Quorum, is_impatient};
use crate::format::{Group, PoolRecord, tolerance};

const LOOK_INTERVAL: Duration = Duration::from_millis(50);

impl Roster {
    /// Tells the disks what the pool needs of them. `changed` is the group just made, if it changed any chunk.
    pub(in crate::store) fn note_quorum(&self, pool: &PoolRecord, changed: Option<Group>) {
        let disks = pool.config.members().count().saturating_sub(tolerance(&pool.config, &pool.counters));
        let last_change = changed.unwrap_or(self.company.quorum().last_change);
        self.company.set_quorum(Quorum { disks, last_change });
    }

    /// From now on the pool waits for disks that it cannot do without, and programs do for `wait`.
    /// No disk may have unsynced changes.
    pub fn ride_out_outages(&self, wait: Duration) {
        self.company.allow_waiting(wait);
    }

    /// From now on the pool itself waits no longer than programs do.
    pub fn note_closing(&self) {
        self.company.note_closing();
    }

    /// Whether the pool is waiting for disks, as of the last look.
    pub fn is_in_outage(&self) -> bool {
        self.company.is_out()
    }

    /// What the pool is waiting for, if anything.
    pub fn outage(&self) -> Option<Error> {
        self.company.review();
        let disks = self.online_disks();
        let awaited: Vec<_> = disks.iter().filter(|(_, disk)| disk.awaited_because().is_some()).collect();
        if awaited.is_empty() {
            return None;
        }
        let meanwhile = if self.company.is_overdue() { "calls that need them fail" } else { "programs wait too" };
        Some(Error::unavailable(format!(
            "the pool is waiting for {}, and {meanwhile}. Mount the disks there again, and it goes on by itself",
            show_all(awaited.iter().map(|(_, disk)| disk.path()))
        )))
    }

    /// Fails if programs have waited long enough for the disks.
    pub fn check_not_overdue(&self) -> Result<()> {
        if !self.is_in_outage() || !self.company.is_overdue() {
            return Ok(());
        }
        self.outage().map_or(Ok(()), Err)
    }

    /// Returns when there is no outage, or for an impatient thread fails when it is overdue.
    pub fn wait_out_outage(&self) -> Result<()> {
        while self.settings.threads && self.is_in_outage() {
            if is_impatient() {
                self.check_not_overdue()?;
            }
            std::thread::sleep(LOOK_INTERVAL);
            self.online_disks().iter().for_each(|(_, disk)| disk.check_for_hang());
            self.company.review();
        }
        Ok(())
    }

    /// The error for a user who was not allowed to open the files of a disk.
    pub fn denial(&self) -> Option<Error> {
        self.disks.read().iter().flatten().find_map(|disk| super::denial_of(disk))
    }
}
