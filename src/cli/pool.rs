//! From the paths that a user typed to a pool: one that a daemon has, or one opened here.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::paths::{directories, pool_name};
use super::{discovery, holders};
use crate::base::error::{Errno, Error, Kind, Result};
use crate::base::text::show;
use crate::control::{self, Action, Command, Mount, Outcome};
use crate::disk::{Directory, Settings};
use crate::store::{Store, Strictness};
use crate::upkeep::{Progress, Status};

/// How long to wait for a daemon that was unmounted and is making its last commit.
const LOCK_WAIT: Duration = Duration::from_secs(60);

pub enum Pool {
    Mounted(Mount),
    Offline(Arc<Store>),
}

/// The mounted pool that uses any of `directories`.
pub fn holder(directories: &[PathBuf]) -> Option<Mount> {
    holder_among(control::mounts(), directories)
}

pub fn holder_among(mounts: Vec<Mount>, directories: &[PathBuf]) -> Option<Mount> {
    let question = Action::Holds(directories.iter().map(Into::into).collect()).into();
    let holds =
        |mount: &Mount| matches!(control::call(mount, &question, Vec::new(), &mut |_| true), Ok(Outcome::Holds(true)));
    mounts.into_iter().find(holds)
}

/// Opens the pool in `directories`, unless a daemon has it.
pub fn open(directories: &[PathBuf], settings: Settings, strictness: Strictness) -> Result<Pool> {
    let (started, mut has_warned) = (Instant::now(), false);
    // A daemon that waits for its disks does not hold their locks.
    if let Some(mount) = holder(directories) {
        return Ok(Pool::Mounted(mount));
    }
    loop {
        match Store::open(directories.iter().cloned().map(Directory::site).collect(), settings, strictness) {
            Err(error) if error.is(Errno::BUSY) => {}
            other => return other.map(|store| Pool::Offline(store.into())),
        }
        if let Some(mount) = holder(directories) {
            return Ok(Pool::Mounted(mount));
        }
        // A process that is just starting in a namespace of its own may have the mount for a moment.
        if started.elapsed() > Duration::from_secs(1) {
            holders::check_worth_waiting(directories)?;
        }
        if started.elapsed() > LOCK_WAIT {
            return Err(Error::failed(
                "another mendfs process is using the pool. Wait for it to end; fuser -v DIR shows which it is",
            ));
        }
        if started.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut has_warned, true) {
            log::warn!("waiting for another mendfs process to let go of the pool");
        }
        std::thread::sleep((started.elapsed() / 4).clamp(Duration::from_millis(10), Duration::from_millis(500)));
    }
}

/// The mounted pool in which `path` lies.
fn mount_around(path: &Path) -> Option<Mount> {
    let mounts = control::mounts();
    path.ancestors().find_map(|place| mounts.iter().find(|mount| mount.mountpoint == place)).cloned()
}

/// The pool that `paths` name. `also` are further directories that may hold its disks.
pub fn find(paths: &[PathBuf], also: &[PathBuf], settings: Settings, strictness: Strictness) -> Result<Pool> {
    if let Some(name) = pool_name(paths)
        && let Some(mount) = discovery::mount_of(name)?
    {
        return Ok(Pool::Mounted(mount));
    }
    let mut directories = directories(paths)?;
    if let [path] = &directories[..]
        && let Some(mount) = mount_around(path)
    {
        // The path may be the mountpoint of another pool, which is not mounted.
        if settings.writable && *path != mount.mountpoint {
            let (path, mountpoint) = (show(path), show(&mount.mountpoint));
            return Err(Error::usage(format!(
                "{path} is only a part of a pool. To work on all of it, name {mountpoint}"
            )));
        }
        return Ok(Pool::Mounted(mount));
    }
    let further: Vec<PathBuf> = also.iter().filter(|path| !directories.contains(path)).cloned().collect();
    directories.extend(further);
    open(&directories, settings, strictness).map_err(|error| {
        match control::mounts().iter().find(|mount| directories.contains(&mount.mountpoint)) {
            Some(mount) if error.kind == Kind::Unavailable => Error::usage(format!(
                "{} is a pool's mountpoint. Name it alone and last, and a new disk after --onto or --disk",
                show(&mount.mountpoint) )),
            _ => match &directories[..] {
                [path] if error.kind == Kind::Unavailable && path.is_dir() && !path.join("label.0").exists() => Error::unavailable(format!(
                    "found no pool: nothing is mounted on {}, and it holds no disk. Mount the pool, or name its directories; mendfs list finds them",
                    show(path)
                )),
                _ => error,
            },
        }
    })
}

/// Has the daemon of a mounted pool carry out a command.
pub fn call(
    mount: &Mount,
    command: &Command,
    streams: Vec<UnixStream>,
    follow: &mut dyn FnMut(Progress) -> bool,
) -> Result<Outcome> {
    // A new mount is in the kernel's table before its socket is there, but answers only afterwards.
    if control::daemon_pid(mount).is_none() {
        let _ = rustix::fs::statvfs(&mount.mountpoint);
    }
    control::call(mount, command, streams, follow).map_err(|error| match error.is(Errno::CONNREFUSED) {
        true => Error::unavailable(format!(
            "the daemon of {} is not running. Mount the pool again",
            show(&mount.mountpoint)
        )),
        false => error,
    })
}

pub fn status_of(mount: &Mount) -> Result<Status> {
    match call(mount, &Action::Status.into(), Vec::new(), &mut |_| true)? {
        Outcome::Status(status) => Ok(*status),
        _ => Err(unexpected_answer()),
    }
}

pub fn unexpected_answer() -> Error {
    Error::failed("the running daemon gave an unexpected answer. Mount the pool again with this mendfs")
}
