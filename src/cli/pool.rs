//! From the paths that a user typed to a pool: one that a daemon has, or one opened here.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::error::{Errno, Error, Result};
use crate::base::text::show;
use crate::control::{self, Action, Mount, Outcome};
use crate::disk::{Directory, Settings};
use crate::store::{Store, Strictness};
use crate::upkeep::same_directory;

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

/// A single word that names nothing is read as in fstab: globs, with colons between them.
fn expand(paths: &[PathBuf]) -> Vec<PathBuf> {
    let [word] = paths else { return paths.to_vec() };
    if control::mounts().iter().any(|mount| mount.mountpoint == canonical(word)) || word.symlink_metadata().is_ok() {
        return paths.to_vec();
    }
    let matches = |pattern: &OsStr| -> Vec<PathBuf> {
        let found = pattern.to_str().and_then(|pattern| glob::glob(pattern).ok()).into_iter().flatten().flatten();
        Some(found.take(PATHS_MAX + 1).collect::<Vec<_>>())
            .filter(|found| !found.is_empty())
            .unwrap_or_else(|| vec![pattern.into()])
    };
    word.as_os_str()
        .as_bytes()
        .split(|byte| *byte == b':')
        .filter(|part| !part.is_empty())
        .map(OsStr::from_bytes)
        .flat_map(matches)
        .collect()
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

/// The pool that `paths` name. `also` are further directories that may hold its disks.
pub fn find(paths: &[PathBuf], also: &[PathBuf], settings: Settings, strictness: Strictness) -> Result<Pool> {
    let mut directories = directories(paths)?;
    if let [path] = &directories[..]
        && let Some(mount) = control::mounts().into_iter().find(|mount| mount.mountpoint == *path)
    {
        return Ok(Pool::Mounted(mount));
    }
    let further: Vec<PathBuf> = also.iter().filter(|path| !directories.contains(path)).cloned().collect();
    directories.extend(further);
    open(&directories, settings, strictness)
}

pub fn explain_call(mount: &Mount, error: Error) -> Error {
    match error.is(Errno::CONNREFUSED) {
        true => Error::unavailable(format!(
            "the daemon of {} is not running. Mount the pool again",
            show(&mount.mountpoint)
        )),
        false => error,
    }
}

pub fn unexpected_answer() -> Error {
    Error::failed("the running daemon gave an unexpected answer. Mount the pool again with this mendfs")
}
