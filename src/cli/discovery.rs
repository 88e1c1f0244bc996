//! Finding pools by their labels, on the mounted filesystems. It writes and locks nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::pool::status_of;
use crate::base::error::{Error, Result};
use crate::base::id::Id;
use crate::base::mount_table::mounts_of;
use crate::base::patience::answers;
use crate::base::patience::within;
use crate::base::text::{show, show_all};
use crate::control::{self, Mount};
use crate::disk::{Directory, peek_label};
use crate::format::{Config, Group, Label, State};
use crate::upkeep::{identity_of, name_in};

/// How far below a mountpoint a disk's directory is looked for.
const DEPTH_MAX: usize = 2;
const ENTRIES_MAX: usize = 512;
/// Enough for a disk to spin up.
const SEARCH_TIME: Duration = Duration::from_secs(15);
/// The kernel's own filesystems, and those that only show others.
const PASSED_OVER: &str = "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs fusectl hugetlbfs \
    mqueue nfsd nsfs proc pstore rpc_pipefs securityfs squashfs sysfs tracefs fuse.mendfs fuseblk.mendfs fuse.mergerfs";

pub struct FoundPool {
    pub id: Id,
    /// As the disk that has come furthest has it.
    pub config: Config,
    decided: Group,
    /// Each with the disk that is in it.
    pub directories: Vec<(PathBuf, Id)>,
}

/// The configuration of the pool that has a disk in `directory`.
pub fn config_in(directory: &Path) -> Option<Config> {
    let label = answers(directory).then(|| peek_label(&*Directory::site_without_lock(directory.into())));
    Some(State::decode(&label??.state)?.pool.config)
}

fn search(folder: &Path, depth: usize, mountpoints: &[PathBuf], found: &mut Vec<(PathBuf, Label)>) {
    if ["label.0", "label.1"].iter().any(|name| folder.join(name).symlink_metadata().is_ok_and(|file| file.is_file())) {
        found.extend(peek_label(&*Directory::site_without_lock(folder.into())).map(|label| (folder.into(), label)));
        return;
    }
    let entries = (depth < DEPTH_MAX).then(|| folder.read_dir().ok()).flatten().into_iter().flatten().flatten();
    for entry in entries.take(ENTRIES_MAX) {
        if !mountpoints.contains(&entry.path()) && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            search(&entry.path(), depth + 1, mountpoints, found);
        }
    }
}

/// Searches from each of `starts` side by side.
fn search_all(starts: &[PathBuf], depth: usize, mountpoints: &[PathBuf]) -> Vec<(PathBuf, Label)> {
    let search_from = |start: &PathBuf| {
        let (start, mountpoints) = (start.clone(), mountpoints.to_vec());
        within(SEARCH_TIME, move || {
            let mut found = Vec::new();
            search(&start, depth, &mountpoints, &mut found);
            found
        })
    };
    std::thread::scope(|scope| {
        let searches: Vec<_> = starts.iter().map(|start| scope.spawn(move || search_from(start))).collect();
        searches.into_iter().filter_map(|search| search.join().ok()?).flatten().collect()
    })
}

fn enter(pools: &mut BTreeMap<Id, FoundPool>, found: Vec<(PathBuf, Label)>) {
    for (path, label) in found {
        let Some(State { pool: record, .. }) = State::decode(&label.state) else { continue };
        let (id, decided) = (label.identity.pool, label.decided);
        let pool = pools.entry(id).or_insert_with(|| FoundPool {
            id,
            config: record.config.clone(),
            decided,
            directories: Vec::new(),
        });
        if decided > pool.decided {
            (pool.config, pool.decided) = (record.config, decided);
        }
        // A bind mount shows one directory twice.
        let twin = pool
            .directories
            .iter()
            .position(|(known, disk)| *disk == label.identity.disk && identity_of(known) == identity_of(&path));
        match twin {
            Some(index) if pool.config.members().any(|(_, member)| member.path() == path) => {
                pool.directories[index].0 = path
            }
            Some(_) => {}
            None => pool.directories.push((path, label.identity.disk)),
        }
    }
}

/// All pools that have a disk near the top of a mounted filesystem.
pub fn pools() -> Vec<FoundPool> {
    let mounts = mounts_of("self");
    let mountpoints: Vec<PathBuf> = mounts.iter().map(|mount| mount.mountpoint.clone()).collect();
    let searched = mounts.into_iter().filter(|mount| PASSED_OVER.split_whitespace().all(|kind| kind != mount.kind));
    let starts: Vec<PathBuf> = searched.map(|mount| mount.mountpoint).collect();
    let mut pools = BTreeMap::new();
    enter(&mut pools, search_all(&starts, 0, &mountpoints));

    // One disk tells where the others were, however deep that is.
    let mut last_seen = Vec::new();
    for pool in pools.values() {
        let paths = pool.config.members().map(|(_, member)| member.path().to_owned());
        last_seen.extend(paths.filter(|path| pool.directories.iter().all(|(known, _)| known != path)));
    }
    enter(&mut pools, search_all(&last_seen, DEPTH_MAX, &mountpoints));
    pools.values_mut().for_each(|pool| pool.directories.sort());
    pools.into_values().collect()
}

/// The directories of the pool with this name, and those where its missing disks were last seen.
pub fn directories_of(name: &str) -> Result<Vec<PathBuf>> {
    let mut named = pools();
    named.retain(|pool| name_in(&pool.config).as_deref() == Some(name));
    match &named[..] {
        [] => Err(Error::unavailable(format!(
            "found no pool named {}. Mount its disks, or name its directories; mendfs list shows what there is",
            show(name)
        ))),
        [pool] => {
            let mut directories: Vec<PathBuf> = pool.directories.iter().map(|(path, _)| path.clone()).collect();
            for (_, member) in pool.config.members() {
                if pool.directories.iter().all(|(path, disk)| *disk != member.id && path != member.path()) {
                    directories.push(member.path().into());
                }
            }
            Ok(directories)
        }
        several => Err(Error::failed(format!(
            "several pools are named {}, on {}. Name the directories of one, and give it another name with mendfs rename",
            show(name),
            show_all(several.iter().map(|pool| &pool.directories[0].0))
        ))),
    }
}

/// Each mounted pool once, whatever bind mounts it has.
pub fn mounted_pools() -> Vec<Mount> {
    let mut mounts: Vec<Mount> = Vec::new();
    for mount in control::mounts().into_iter().rev() {
        if mounts.iter().all(|known| known.device != mount.device) {
            mounts.push(mount);
        }
    }
    mounts
}

/// The mounted pool with this name, if any.
pub fn mount_of(name: &str) -> Result<Option<Mount>> {
    let mut named = mounted_pools();
    named.retain(|mount| {
        control::daemon_pid(mount).is_some()
            && status_of(mount).is_ok_and(|status| status.name.as_deref() == Some(name))
    });
    if named.len() > 1 {
        let mountpoints = show_all(named.iter().map(|mount| &mount.mountpoint));
        return Err(Error::failed(format!(
            "several pools are named {}, on {mountpoints}. Name the mountpoint",
            show(name)
        )));
    }
    Ok(named.pop())
}
