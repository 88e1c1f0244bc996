//! Commands on an open pool, and the socket through which a mounted one takes them.
//!
//! `execute` is the one way in, so a command does the same offline and mounted.

mod mounts;
mod socket;

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::mounts::{Mount, mounts};
#[cfg(fuzzing)]
pub use self::socket::{Answer, read_message};
pub use self::socket::{Server, call, daemon_pid};
use crate::base::error::{Error, Result};
use crate::base::text::show;
use crate::helper::{Link, Remotes};
use crate::store::Method;
use crate::upkeep::{Conversion, Job, JobKind, Progress, RepairReport, ReshapeReport, ScrubReport, Status, Upkeep};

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
}

/// Makes the directories of missing disks anew, if `onto` names them and they were deleted.
fn recreate<'a>(upkeep: &Upkeep, onto: &'a [OsString]) -> Vec<&'a Path> {
    let missing = upkeep.store().roster().missing_members(&upkeep.store().config());
    let is_of_missing_disk = |path: &&Path| missing.iter().any(|(_, member)| member.path() == *path);
    onto.iter().map(Path::new).filter(is_of_missing_disk).filter(|path| std::fs::create_dir(path).is_ok()).collect()
}

fn work(upkeep: &Upkeep, job: &Job, action: &Action, remotes: &Remotes) -> Result<Outcome> {
    let store = upkeep.store();
    store.roster().probe_disks();
    // All are checked before the first is taken in.
    let targets = |paths: &[OsString], force| {
        paths
            .iter()
            .filter_map(|path| upkeep.check_target(path.as_ref(), force).transpose())
            .collect::<Result<Vec<_>>>()
    };
    match action {
        Action::Repair { onto, method, force } => {
            upkeep.readmit_all();
            let made = recreate(upkeep, onto);
            targets(onto, *force)
                .and_then(|sites| sites.into_iter().try_for_each(|site| upkeep.replace(site)))
                .inspect_err(|_| made.iter().for_each(|path| drop(std::fs::remove_dir(path))))?;
            let report = upkeep.repair(job, *method, remotes)?;
            Ok(Outcome::Repair(RepairReport { helper_errors: remotes.errors(), ..report }))
        }
        Action::Scrub => upkeep
            .scrub(job, remotes)
            .map(|report| Outcome::Scrub(ScrubReport { helper_errors: remotes.errors(), ..report })),
        Action::Add { disks, force } => {
            targets(disks, *force)?.into_iter().try_for_each(|site| upkeep.add(site))?;
            upkeep.balance(job).map(Outcome::Reshape)
        }
        Action::Remove { disk } => {
            let config = store.config();
            let named = config.members().filter(|(_, member)| member.path() == Path::new(disk));
            let not_a_member =
                || Error::failed(format!("{} is not a disk of this pool. Name it as mendfs status does", show(disk)));
            let (slot, _) =
                named.min_by_key(|(slot, _)| store.roster().disk(*slot).is_some()).ok_or_else(not_a_member)?;
            upkeep.remove(job, slot).map(Outcome::Reshape)
        }
        Action::Convert(conversion) => upkeep.convert(job, *conversion).map(Outcome::Reshape),
        Action::Status | Action::Holds(_) => unreachable!("these are not jobs"),
    }
}

/// Carries out a command. `follow` hears of its progress, and calls it off by returning false.
pub fn execute(
    upkeep: &Upkeep,
    command: Command,
    streams: Vec<UnixStream>,
    follow: &mut dyn FnMut(Progress) -> bool,
) -> Result<Outcome> {
    let kind = match &command.action {
        Action::Status => return Ok(Outcome::Status(Box::new(upkeep.status()))),
        Action::Holds(paths) => {
            let disks = upkeep.store().roster().online_disks();
            return Ok(Outcome::Holds(
                disks.iter().any(|(_, disk)| paths.iter().any(|path| disk.path() == Path::new(path))),
            ));
        }
        Action::Repair { .. } => JobKind::Repair,
        Action::Scrub => JobKind::Scrub,
        Action::Add { .. } => JobKind::Add,
        Action::Remove { .. } => JobKind::Remove,
        Action::Convert(_) => JobKind::Convert,
    };
    if !upkeep.store().is_writable() {
        return Err(Error::failed("the pool is mounted read-only. Unmount it first"));
    }
    let job = Arc::new(upkeep.new_job(kind, command.bytes_per_second_max));
    let (sender, result) = flume::bounded(1);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let connect = || Remotes::connect(upkeep.store(), command.links.iter().cloned().zip(streams).collect());
            let _ = sender.send(upkeep.run(&job, |job| work(upkeep, job, &command.action, &connect()?)));
        });
        loop {
            match result.recv_timeout(PROGRESS_INTERVAL) {
                Ok(outcome) => return outcome,
                Err(_) if follow(job.progress()) => {}
                Err(_) => job.cancel(),
            }
        }
    })
}
