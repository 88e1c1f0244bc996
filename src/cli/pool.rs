//! From the paths that a user typed to a pool: one that a daemon has, or one opened here.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::error::{Errno, Error, Kind, Result};
use crate::base::text::show;
use crate::control::{self, Action, Command, Mount, Outcome};
use crate::disk::{Directory, Settings};
use crate::store::{Store, Strictness};
use crate::upkeep::{Progress, Status, same_directory};

/// How long to wait for a daemon that was unmounted and is making its last commit.
const LOCK_WAIT: Duration = Duration::from_secs(60);
const PATHS_MAX: usize = 256;

pub enum Pool {
    Mounted(Mount),
    Offline(Arc<Store>),
}

/// The one spelling of a path, even if it is absent or a dead mountpoint.
pub fn canonical(path: &Path) -> PathBuf {
    let absolute: PathBuf = std::path::absolute(path).unwrap_or_else(|_| path.into()).components().collect();
    // Looking into a mount would wait for its daemon.
    if control::mounts().iter().any(|mount| mount.mountpoint == absolute) {
        return absolute;
    }
    absolute.canonicalize().unwrap_or_else(|_| match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => canonical(parent).join(name),
        _ => absolute,
    })
}

fn names_something(word: &Path) -> bool {
    control::mounts().iter().any(|mount| mount.mountpoint == canonical(word)) || word.symlink_metadata().is_ok()
}

/// A word that names nothing is read as a glob, as neither fstab nor a unit has a shell.
fn matches(word: &Path) -> Vec<PathBuf> {
    let pattern = word.to_str().filter(|text| text.contains(['*', '?', '[']) && !names_something(word));
    let found = pattern.and_then(|pattern| glob::glob(pattern).ok()).into_iter().flatten().flatten();
    let found: Vec<PathBuf> = found.take(PATHS_MAX + 1).collect();
    if found.is_empty() { vec![word.into()] } else { found }
}

/// Expands globs, and a single word that is a list with colons.
pub fn expand(paths: &[PathBuf]) -> Vec<PathBuf> {
    match paths {
        [word] if !names_something(word) => {
            let parts = word.as_os_str().as_bytes().split(|byte| *byte == b':').filter(|part| !part.is_empty());
            parts.flat_map(|part| matches(OsStr::from_bytes(part).as_ref())).collect()
        }
        _ => paths.iter().flat_map(|word| matches(word)).collect(),
    }
}

/// The directories that `paths` name, each once.
pub fn directories(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let (paths, mut directories) = (expand(paths), Vec::<PathBuf>::new());
    if paths.len() > PATHS_MAX {
        return Err(Error::usage(format!("more than {PATHS_MAX} paths are named. Name only the pool's directories")));
    }
    for path in paths {
        let own = canonical(&path);
        match directories.iter().find(|known| same_directory(known, &own)) {
            Some(known) => log::warn!("{} is a duplicate of {}, and is used once", show(&path), show(known)),
            None => directories.push(own),
        }
    }
    Ok(directories)
}

/// The mounted pool that uses any of `directories`.
pub fn holder(directories: &[PathBuf]) -> Option<Mount> {
    let question = Action::Holds(directories.iter().map(Into::into).collect()).into();
    let holds =
        |mount: &Mount| matches!(control::call(mount, &question, Vec::new(), &mut |_| true), Ok(Outcome::Holds(true)));
    control::mounts().into_iter().find(holds)
}

/// Opens the pool in `directories`, unless a daemon has it.
pub fn open(directories: &[PathBuf], settings: Settings, strictness: Strictness) -> Result<Pool> {
    let (started, mut has_warned) = (Instant::now(), false);
    loop {
        match Store::open(directories.iter().cloned().map(Directory::site).collect(), settings, strictness) {
            Err(error) if error.is(Errno::BUSY) => {}
            other => return other.map(|store| Pool::Offline(store.into())),
        }
        if let Some(mount) = holder(directories) {
            return Ok(Pool::Mounted(mount));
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
                show(&mount.mountpoint)
            )),
            _ => error,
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
