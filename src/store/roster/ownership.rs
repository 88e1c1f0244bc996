//! Keeping a second writer out where `flock` does not: across NFS, sshfs and the like.
//!
//! The labels name the process that has the pool open. Whoever finds such a name must know
//! that process to have ended, or be told so. The owner in turn stops if its labels change.

use std::sync::Arc;

use super::{Assembly, Roster, Witness, failure_of};
use crate::base::error::{Error, Result};
use crate::base::process::{Life, Process};
use crate::base::text::shell_word;
use crate::disk::volume::Site;
use crate::disk::{Disk, Lane, OWNER_CHECK_INTERVAL, Settings, on_each};

impl Assembly {
    /// The disks that took part in the last opening for writing.
    fn latest_witnesses(&self) -> impl Iterator<Item = &Witness> {
        self.witnesses().iter().filter(|witness| witness.last_epoch() == self.last_epoch())
    }

    /// The process that may still have the pool open.
    fn owner(&self) -> Option<&Process> {
        // One disk is enough to tell that the owner closed the pool, or that its lock has gone.
        let is_let_go =
            |witness: &Witness| witness.owner().is_none_or(|owner| owner.is_local && witness.disk.is_local());
        if self.latest_witnesses().any(is_let_go) {
            return None;
        }
        self.latest_witnesses().find_map(|witness| Some(&witness.owner()?.process))
    }

    /// Fails unless whoever had the pool open for writing has ended.
    pub fn check_unowned(&self) -> Result<()> {
        let Some(owner) = self.owner() else { return Ok(()) };
        let paths: Vec<String> = self.witnesses().iter().map(|witness| shell_word(witness.disk.path())).collect();
        match owner.life() {
            Life::Ended => Ok(()),
            Life::Running => Err(Error::failed(format!(
                "{owner} has the pool open, through other paths. Name its mountpoint, or wait for it to end"
            ))),
            Life::Unknown => Err(Error::failed(format!(
                "{owner} has the pool open, and a second writer would destroy it. Unmount it there. \
                 Only if that host is really dead, run: mendfs unlock {}",
                paths.join(" ")
            ))),
        }
    }
}

/// Strikes the owner from the labels. Returns who it was, if the pool had one.
pub fn disown(sites: &[Arc<dyn Site>], settings: Settings) -> Result<Option<Process>> {
    let assembly = Assembly::gather(sites, &[], settings)?;
    let Some(owner) = assembly.owner().cloned() else { return Ok(None) };
    if owner.life() == Life::Running {
        return Err(Error::failed(format!("{owner} is still running. Unmount the pool, or end that process")));
    }

    let disks: Vec<&Arc<Disk>> = assembly.latest_witnesses().map(|witness| &witness.disk).collect();
    let results = on_each(disks.iter().copied(), Lane::Write, Disk::disown);
    if let Some((disk, _)) = disks.iter().zip(results).find(|(_, result)| result.is_none()) {
        return Err(failure_of(disk));
    }
    // An owner that is alive after all has noticed by then.
    std::thread::sleep(2 * OWNER_CHECK_INTERVAL);
    Ok(Some(owner))
}

impl Roster {
    pub(in crate::store) fn stop_if_displaced(&self) {
        let disks = self.disks.read().clone();
        if let Some(reason) = disks.iter().flatten().find_map(|disk| disk.displacement()) {
            let error = Error::unavailable(format!("the pool has stopped writing: {reason}. Unmount it here"));
            if self.stopped().is_none() {
                log::error!("{error}");
            }
            self.refuse_writes(error);
        }
    }
}
