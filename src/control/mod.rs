//! Commands on an open pool, and the socket through which a mounted one takes them.
//!
//! `execute` is the one way in, so a command does the same offline and mounted.

mod actions;
mod mounts;
mod snapshots;
mod socket;

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::mounts::{Mount, mounts};
pub use self::snapshots::SnapshotAction;
#[cfg(fuzzing)]
pub use self::socket::{Answer, read_message};
pub use self::socket::{Server, call, daemon_pid, served_devices};
use crate::base::error::{Error, Result};
use crate::fs::{Habits, Ino};
use crate::helper::{Link, Remotes};
use crate::store::Method;
use crate::upkeep::{
    Conversion, Happening, JobKind, Progress, RepairReport, ReshapeReport, ScrubReport, SnapshotStatus, Status, Upkeep,
    history_of,
};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// Paths are absolute and canonical.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Status,
    /// Whether any of these directories is a disk in use.
    Holds(Vec<OsString>),
    Repair {
        onto: Vec<OsString>,
        method: Method,
        force: bool,
    },
    Scrub,
    Add {
        disks: Vec<OsString>,
        force: bool,
    },
    Remove {
        disk: OsString,
    },
    Convert(Conversion),
    Replace {
        old: OsString,
        onto: OsString,
        method: Method,
        force: bool,
    },
    Offline(OsString),
    Online(OsString),
    Cancel,
    History,
    /// The counts of one disk, or of all.
    Clear(Option<OsString>),
    Rename(String),
    /// Adds a command that ran outside the daemon to the history.
    Record(String),
    /// Makes everything durable, and has these files read from the media next.
    Evict(Vec<Ino>),
    Remount(Habits),
    Snapshot(SnapshotAction),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    pub action: Action,
    pub bytes_per_second_max: Option<u64>,
    /// Each comes with a stream to its helper.
    pub links: Vec<Link>,
}

impl From<Action> for Command {
    fn from(action: Action) -> Self {
        Self { action, bytes_per_second_max: None, links: Vec::new() }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    Status(Box<Status>),
    Holds(bool),
    Repair(RepairReport),
    Scrub(ScrubReport),
    Reshape(ReshapeReport),
    History(Vec<Happening>),
    Snapshots(Vec<SnapshotStatus>),
    NewSnapshot {
        name: String,
        warning: Option<String>,
    },
    /// What there is to say of it, a line each.
    Done(Vec<String>),
}

/// Carries out a command. `follow` hears of its progress, and calls it off by returning false.
pub fn execute(
    upkeep: &Upkeep,
    command: Command,
    streams: Vec<UnixStream>,
    follow: &mut dyn FnMut(Progress) -> bool,
) -> Result<Outcome> {
    match &command.action {
        Action::Status => return Ok(Outcome::Status(Box::new(upkeep.status_with_spares()))),
        Action::History => return Ok(Outcome::History(history_of(upkeep.store()))),
        Action::Holds(paths) => {
            let disks = upkeep.store().roster().online_disks();
            return Ok(Outcome::Holds(
                disks.iter().any(|(_, disk)| paths.iter().any(|path| disk.path() == Path::new(path))),
            ));
        }
        Action::Snapshot(action) if action.is_read_only() => return action.carry_out(upkeep),
        Action::Remount(habits) if habits.is_read_only && !upkeep.store().is_writable() => {
            return Ok(Outcome::Done(Vec::new()));
        }
        _ if !upkeep.store().is_writable() => {
            return Err(Error::failed("the pool is mounted read-only. Unmount it first"));
        }
        _ => {}
    }
    let outcome = match (&command.action, command.action.job_kind()) {
        (_, Some(kind)) => run_job(upkeep, kind, &command, streams, follow),
        (Action::Snapshot(action), None) => action.carry_out(upkeep),
        (action, None) => actions::act(upkeep, action).map(Outcome::Done),
    };
    if let Some(words) = command.action.words() {
        let ending = outcome.as_ref().err().map(|error| format!(": {error}")).unwrap_or_default();
        upkeep.record("command", &format!("{words}{ending}"));
    }
    outcome
}

fn run_job(
    upkeep: &Upkeep,
    kind: JobKind,
    command: &Command,
    streams: Vec<UnixStream>,
    follow: &mut dyn FnMut(Progress) -> bool,
) -> Result<Outcome> {
    let job = Arc::new(upkeep.new_job(kind, command.bytes_per_second_max));
    let (sender, result) = flume::bounded(1);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let connect = || Remotes::connect(upkeep.store(), command.links.iter().cloned().zip(streams).collect());
            let _ = sender.send(upkeep.run(&job, |job| actions::work(upkeep, job, &command.action, &connect()?)));
        });
        loop {
            match result.recv_timeout(PROGRESS_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(_) if follow(job.progress()) => {}
                Err(_) => {
                    if command.action.reshapes() {
                        upkeep.set_paused(true);
                    }
                    job.cancel();
                }
            }
        }
    })
}
