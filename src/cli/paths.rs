//! From the words that a user typed to directories. A filesystem that hangs holds none of it up for long.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::discovery;
use crate::base::error::{Error, Result};
use crate::base::patience::answers;
use crate::base::text::show;
use crate::control;
use crate::upkeep::identity_of;

const PATHS_MAX: usize = 256;

fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into()).components().collect()
}

/// Looking into such a place would wait for its daemon.
pub fn is_mountpoint_of_pool(path: &Path) -> bool {
    control::mounts().iter().any(|mount| mount.mountpoint == path)
}

/// The one spelling of a path, even if it is absent or a dead mountpoint.
pub fn canonical(path: &Path) -> PathBuf {
    let absolute = absolute(path);
    if is_mountpoint_of_pool(&absolute) {
        return absolute;
    }
    let resolved = answers(&absolute).then(|| absolute.canonicalize().ok()).flatten();
    resolved.unwrap_or_else(|| match (absolute.parent(), absolute.file_name()) {
        (Some(parent), Some(name)) => canonical(parent).join(name),
        _ => absolute,
    })
}

/// What does not answer is taken to be there.
fn names_something(word: &Path) -> bool {
    is_mountpoint_of_pool(&canonical(word)) || !answers(&absolute(word)) || word.symlink_metadata().is_ok()
}

fn is_pattern(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// The entries of `folder` whose names match `pattern`, in order.
fn matching_entries(folder: &Path, pattern: &glob::Pattern) -> Vec<PathBuf> {
    let listed = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    let entries = answers(&absolute(listed)).then(|| listed.read_dir().ok()).flatten().into_iter().flatten().flatten();
    let names =
        entries.map(|entry| entry.file_name()).filter(|name| name.to_str().is_some_and(|name| pattern.matches(name)));
    let mut found: Vec<PathBuf> = names.take(PATHS_MAX + 1).map(|name| folder.join(name)).collect();
    found.sort();
    found
}

/// The paths that a glob stands for. What follows its last wildcard need not exist.
fn glob(word: &Path) -> Vec<PathBuf> {
    let mut found = vec![PathBuf::new()];
    for component in word.components() {
        let text =
            component.as_os_str().to_str().filter(|text| matches!(component, Component::Normal(_)) && is_pattern(text));
        found = match text.and_then(|text| glob::Pattern::new(text).ok()) {
            Some(pattern) => {
                found.iter().flat_map(|folder| matching_entries(folder, &pattern)).take(PATHS_MAX + 1).collect()
            }
            None => found.iter().map(|folder| folder.join(component)).collect(),
        };
    }
    found
}

/// A word that names nothing is read as a glob, as neither fstab nor a unit has a shell. A match whose
/// last folder is absent counts too, since that is how a folder looks on a disk that is not mounted yet.
fn matches(word: &Path) -> Vec<PathBuf> {
    if !word.to_str().is_some_and(is_pattern) || names_something(word) {
        return vec![word.into()];
    }
    let mut found = glob(word);
    found.retain(|path| names_something(path) || path.parent().is_some_and(|parent| parent.is_dir()));
    if found.is_empty() { vec![word.into()] } else { found }
}

/// The parts of a list with colons.
pub fn split_list(word: &Path) -> impl Iterator<Item = &Path> {
    let parts = word.as_os_str().as_bytes().split(|byte| *byte == b':').filter(|part| !part.is_empty());
    parts.map(|part| OsStr::from_bytes(part).as_ref())
}

/// Expands globs, and a single word that is a list with colons.
pub fn expand(paths: &[PathBuf]) -> Vec<PathBuf> {
    match paths {
        [word] if !names_something(word) => split_list(word).flat_map(matches).collect(),
        _ => paths.iter().flat_map(|word| matches(word)).collect(),
    }
}

/// The pool's name, if `paths` are the one word `NAME=...`.
pub fn pool_name(paths: &[PathBuf]) -> Option<&str> {
    let [word] = paths else { return None };
    word.to_str()?.strip_prefix("NAME=").filter(|_| !names_something(word))
}

/// The directories that `paths` name, each once.
pub fn directories(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if let Some(name) = pool_name(paths) {
        return discovery::directories_of(name);
    }
    let paths = expand(paths);
    if paths.len() > PATHS_MAX {
        return Err(Error::usage(format!("more than {PATHS_MAX} paths are named. Name only the pool's directories")));
    }
    // All at once, so that several that hang cost one wait.
    std::thread::scope(|scope| paths.iter().for_each(|path| drop(scope.spawn(|| canonical(path)))));
    let mut directories: Vec<(PathBuf, Option<(u64, u64)>)> = Vec::new();
    for path in paths {
        let own = canonical(&path);
        let identity = identity_of(&own);
        match directories.iter().find(|known| known.0 == own || (identity.is_some() && known.1 == identity)) {
            Some((known, _)) => log::warn!("{} is a duplicate of {}, and is used once", show(&path), show(known)),
            None => directories.push((own, identity)),
        }
    }
    Ok(directories.into_iter().map(|(path, _)| path).collect())
}
