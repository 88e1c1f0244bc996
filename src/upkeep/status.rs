//! The pool's state at a glance. It is put together from memory, so it answers while a disk hangs.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::advice::Adviser;
use super::convert::chunks_to_convert;
use super::door::OFFLINE;
use super::notes::{Finished, Notes};
use super::{Progress, Upkeep};
use crate::base::error::Error;
use crate::base::patience::answers;
use crate::base::text::show;
use crate::code::{Family, Spec};
use crate::disk::{Activity, Drive};
use crate::format::{Member, Slot};
use crate::store::Store;

pub(super) const UNNAMED: &str = "it is not among the directories named";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PoolState {
    Healthy,
    Degraded,
    DataLost,
    Unavailable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiskState {
    Online,
    /// Online, but it lacks shards until it has caught up.
    Behind,
    Draining,
    Missing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskStatus {
    pub slot: Slot,
    pub path: String,
    pub state: DiskState,
    /// Why it is missing.
    pub reason: Option<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub read_errors: u64,
    pub checksum_errors: u64,
    pub failures: u64,
    // A daemon of an older release leaves the rest out.
    #[serde(default)]
    pub offline: bool,
    /// How long its reads take, if it is so slow that it is read around.
    #[serde(default)]
    pub slow_read_milliseconds: Option<u64>,
    #[serde(default, flatten)]
    pub drive: Drive,
    #[serde(default)]
    pub activity: Activity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SpareState {
    Ready,
    /// It has become one of the pool's disks.
    Used,
    Unusable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spare {
    pub path: String,
    pub state: SpareState,
    /// Why it is unusable.
    pub reason: Option<String>,
}

/// A directory that was named and is not a disk of the pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Unused {
    pub path: String,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    pub format_version: u32,
    pub mountpoint: Option<String>,
    pub state: PoolState,
    /// Why the pool is unavailable.
    pub problem: Option<String>,
    /// How many more disks the weakest chunk can lose.
    pub can_lose: usize,
    pub code: Family,
    pub data: u8,
    pub parity: u8,
    /// Chunks that are still in another code.
    pub chunks_to_convert: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub disks: Vec<DiskStatus>,
    pub unused: Vec<Unused>,
    pub running: Option<Progress>,
    pub last_scrub: Option<Finished>,
    pub last_repair: Option<Finished>,
    pub unrecoverable: Vec<String>,
    pub next_command: Option<String>,
    // A daemon of an older release leaves the rest out.
    #[serde(default)]
    pub command_without_new_disk: Option<String>,
    #[serde(default)]
    pub name: Option<String>,
    #[serde(default)]
    pub spares: Vec<Spare>,
    #[serde(default)]
    pub self_heal: bool,
    #[serde(default)]
    pub snapshots: usize,
    /// What only the snapshots hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
}

fn disk_status(store: &Store, notes: &Notes, slot: Slot, member: &Member) -> DiskStatus {
    let disk = store.roster().last_disk(slot);
    let awaited_because = disk.as_ref().and_then(|disk| disk.awaited_because());
    let present = store.roster().disk(slot).filter(|_| awaited_because.is_none());
    let space = store.space().of_disk(slot).unwrap_or_default();
    let state = match &present {
        Some(_) if member.draining => DiskState::Draining,
        Some(disk) if disk.behind_since().is_some() => DiskState::Behind,
        Some(_) => DiskState::Online,
        None => DiskState::Missing,
    };
    let offline = state == DiskState::Missing && notes.offline.contains(&member.id);
    let stray =
        || store.roster().strays().into_iter().find(|stray| stray.path == member.path()).map(|stray| stray.reason);
    let reason = || {
        let known = offline.then(|| OFFLINE.to_owned()).or(awaited_because).or_else(|| disk?.failure());
        known.or_else(stray).unwrap_or_else(|| UNNAMED.to_owned())
    };
    DiskStatus {
        slot,
        path: show(member.path()),
        state,
        reason: (state == DiskState::Missing).then(reason),
        total_bytes: space.total_bytes,
        free_bytes: space.free_bytes,
        read_errors: member.errors.read,
        checksum_errors: member.errors.checksum,
        failures: member.errors.failures,
        offline,
        slow_read_milliseconds: present
            .as_ref()
            .and_then(|disk| disk.slow_read_time())
            .map(|time| time.as_millis() as u64),
        drive: notes.drive_of(member),
        activity: present.map(|disk| disk.activity()).unwrap_or_default(),
    }
}

/// The directories that were named, or that the pool has healed around, and are no members.
fn unused(store: &Store, notes: &Notes) -> Vec<Unused> {
    let config = store.config();
    let is_of_missing_member = |path: &Path| {
        config.members().any(|(slot, member)| member.path() == path && store.roster().disk(slot).is_none())
    };
    let mut unused = Vec::new();
    for healed in notes.healed.iter().filter(|healed| config.slot_of(healed.disk).is_none()) {
        let reason = format!(
            "its drive ({}) went missing, and was rebuilt into the others. It is taken back if it returns",
            healed.drive
        );
        unused.push(Unused { path: show(healed.path()), reason });
    }
    for stray in store.roster().strays().into_iter().filter(|stray| !is_of_missing_member(&stray.path)) {
        if notes.healed.iter().all(|healed| healed.path() != stray.path) {
            unused.push(Unused { path: show(&stray.path), reason: stray.reason });
        }
    }
    unused
}

impl Status {
    /// `problem` is why the files cannot be reached, if the store itself does not know.
    pub fn of(store: &Store, mountpoint: Option<&Path>, running: Option<Progress>, problem: Option<String>) -> Self {
        let config = store.config();
        let notes = Notes::of(store);
        let space = store.space().offered();
        let outage = store.roster().outage();
        let disks: Vec<DiskStatus> =
            config.members().map(|(slot, member)| disk_status(store, &notes, slot, member)).collect();

        let store_error = store.stopped().cloned().or(outage).or(store.check_available().err());
        let problem = store_error.map(|error| error.to_string()).or(problem);
        let short = disks
            .iter()
            .filter(|disk| disk.state == DiskState::Missing || store.roster().short_slots().contains(disk.slot))
            .count();
        let state = if problem.is_some() {
            PoolState::Unavailable
        } else if !notes.lost.is_empty() {
            PoolState::DataLost
        } else if short > 0 {
            PoolState::Degraded
        } else {
            PoolState::Healthy
        };

        let Spec { family: code, data, parity, .. } = config.spec;

        let mut status = Self {
            pool: store.pool().to_string(),
            format_version: store.roster().format_version(),
            mountpoint: mountpoint.map(show),
            state,
            problem,
            can_lose: store.tolerance().saturating_sub(short),
            code,
            data,
            parity,
            chunks_to_convert: chunks_to_convert(store),
            total_bytes: space.total_bytes,
            free_bytes: space.free_bytes,
            disks,
            unused: unused(store, &notes),
            running,
            last_scrub: notes.last_scrub.clone(),
            last_repair: notes.last_repair.clone(),
            unrecoverable: notes.lost.iter().map(|(_, path)| path.clone()).collect(),
            next_command: None,
            command_without_new_disk: None,
            name: notes.name.clone(),
            spares: Vec::new(),
            self_heal: false,
            snapshots: 0,
            snapshot_bytes: 0,
        };
        let adviser = Adviser { store, status: &status, notes: &notes, mountpoint };
        (status.next_command, status.command_without_new_disk) =
            (adviser.next_command(), adviser.command_without_new_disk());
        status
    }

    pub fn missing(&self) -> impl Iterator<Item = &DiskStatus> {
        self.disks.iter().filter(|disk| disk.state == DiskState::Missing)
    }

    /// What whoever opens the pool should know, a line each.
    pub fn warnings(&self) -> Vec<String> {
        let missing = self
            .missing()
            .map(|disk| format!("disk {} is missing: {}", disk.path, disk.reason.as_deref().unwrap_or_default()));
        let unused = self.unused.iter().map(|unused| format!("{} is not used: {}", unused.path, unused.reason));
        missing.chain(unused).collect()
    }
}

impl Upkeep {
    pub fn status(&self) -> Status {
        let status = Status::of(self.store(), self.mountpoint.as_deref(), self.progress(), None);
        let totals = self.fs.snapshot_totals();
        Status {
            self_heal: self.remedies.self_heal,
            snapshots: totals.count,
            snapshot_bytes: totals.held_bytes,
            ..status
        }
    }

    /// Like `status`. It looks into the spare's directory too, but does not wait long for that.
    pub fn status_with_spares(&self) -> Status {
        let spare = |path: &PathBuf| {
            if self.store().config().members().any(|(_, member)| member.path() == path) {
                return Spare { path: show(path), state: SpareState::Used, reason: None };
            }
            let checked = if answers(path) {
                self.check_target(path, false).map(drop)
            } else {
                Err(Error::failed("it does not answer"))
            };
            let state = if checked.is_ok() { SpareState::Ready } else { SpareState::Unusable };
            Spare { path: show(path), state, reason: checked.err().map(|error| error.to_string()) }
        };
        Status { spares: self.remedies.spare.iter().map(spare).collect(), ..self.status() }
    }
}
