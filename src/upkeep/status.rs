//! The pool's state at a glance. It is put together from memory, so it answers while a disk hangs.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::convert::chunks_to_convert;
use super::notes::{Finished, Notes};
use super::{Progress, Upkeep};
use crate::base::text::{shell_word, show};
use crate::code::{Family, Spec};
use crate::format::{Member, Slot};
use crate::store::Store;

const UNNAMED: &str = "it is not among the directories named";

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
}

fn disk_status(store: &Store, slot: Slot, member: &Member) -> DiskStatus {
    let disk = store.roster().last_disk(slot);
    let space = store.space().of_disk(slot).unwrap_or_default();
    let state = match &disk {
        Some(disk) if disk.is_online() && member.draining => DiskState::Draining,
        Some(disk) if disk.is_online() && disk.behind_since().is_some() => DiskState::Behind,
        Some(disk) if disk.is_online() => DiskState::Online,
        _ => DiskState::Missing,
    };

    let stray =
        || store.roster().strays().into_iter().find(|stray| stray.path == member.path()).map(|stray| stray.reason);
    let reason = || disk.and_then(|disk| disk.failure()).or_else(stray).unwrap_or_else(|| UNNAMED.to_owned());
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
    }
}

fn online_directories(store: &Store) -> String {
    let words: Vec<String> = store.roster().online_disks().iter().map(|(_, disk)| shell_word(disk.path())).collect();
    words.join(" ")
}

/// What to try on an unmounted pool that is unavailable: naming all its disks, or else saving what is left.
fn rescue_command(store: &Store, status: &Status) -> String {
    let lacks_names = status.missing().any(|disk| disk.reason.as_deref() == Some(UNNAMED));
    if !lacks_names {
        return format!("mendfs extract --to NEW_DIR {}", online_directories(store));
    }

    let mut command = "mendfs status".to_owned();
    for (_, member) in store.config().members() {
        command += &format!(" {}", shell_word(member.path()));
    }
    command
}

fn next_command(store: &Store, status: &Status, mountpoint: Option<&Path>) -> Option<String> {
    if status.state == PoolState::Unavailable {
        return mountpoint.is_none().then(|| rescue_command(store, status));
    }

    let config = store.config();
    let notes = Notes::of(store);
    let missing = store.roster().missing_members(&config);
    let draining = config.members().find(|(_, member)| member.draining);

    let verb = if let Some((_, member)) = draining
        && status.running.is_none()
    {
        format!("remove --disk {}", shell_word(member.path()))
    } else if missing.iter().any(|(_, member)| !member.draining) {
        let mut verb = "repair".to_owned();
        for (_, member) in &missing {
            verb += &format!(" --onto {}", shell_word(member.path()));
        }
        verb
    } else if status.running.is_some() {
        return None;
    } else if status.disks.iter().any(|disk| disk.state == DiskState::Behind) {
        "repair".to_owned()
    } else if status.state == PoolState::DataLost || notes.scrub_cursor != 0 {
        "scrub".to_owned()
    } else if status.chunks_to_convert > 0 {
        "convert".to_owned()
    } else {
        return None;
    };

    let pool = mountpoint.map_or_else(|| online_directories(store), shell_word);
    Some(format!("mendfs {verb} {pool}"))
}

impl Status {
    /// `problem` is why the files cannot be reached, if the store itself does not know.
    pub fn of(store: &Store, mountpoint: Option<&Path>, running: Option<Progress>, problem: Option<String>) -> Self {
        let config = store.config();
        let notes = Notes::of(store);
        let space = store.space().usable();
        let disks: Vec<DiskStatus> = config.members().map(|(slot, member)| disk_status(store, slot, member)).collect();

        let store_error = store.stopped().cloned().or(store.check_available().err());
        let problem = store_error.map(|error| error.to_string()).or(problem);
        let is_short = |slot: Slot| store.roster().disk(slot).is_none_or(|disk| disk.behind_since().is_some());
        let short = disks.iter().filter(|disk| is_short(disk.slot)).count();
        let state = if problem.is_some() {
            PoolState::Unavailable
        } else if !notes.lost.is_empty() {
            PoolState::DataLost
        } else if short > 0 {
            PoolState::Degraded
        } else {
            PoolState::Healthy
        };

        let strays = store.roster().strays().into_iter().filter(|stray| {
            config.members().all(|(slot, member)| member.path() != stray.path || store.roster().disk(slot).is_some())
        });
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
            unused: strays.map(|stray| Unused { path: show(&stray.path), reason: stray.reason }).collect(),
            running,
            last_scrub: notes.last_scrub,
            last_repair: notes.last_repair,
            unrecoverable: notes.lost.into_iter().map(|(_, path)| path).collect(),
            next_command: None,
        };
        status.next_command = next_command(store, &status, mountpoint);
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
        Status::of(self.store(), self.mountpoint.as_deref(), self.progress(), None)
    }
}
