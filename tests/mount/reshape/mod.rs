//! Disks of mixed sizes, and pools that grow, shrink and change their code.

mod convert;
mod members;
mod sizes;

use crate::faults::{kill, shard_counts, start, wait_for_progress};
use crate::harness::{Pool, wait_until};

/// Makes the tmpfs for a further disk, and returns its name. The pool is not told.
fn attach(pool: &mut Pool, size_mib: usize) -> String {
    let name = format!("d{}", pool.disks.len());
    pool.disks.push(pool.scratch.tmpfs(&name, &format!("{size_mib}m")));
    name
}

/// The pool's size and free space according to `df`.
fn df(pool: &Pool) -> (usize, usize) {
    let figures = rustix::fs::statvfs(&pool.mountpoint).unwrap();
    ((figures.f_blocks * figures.f_frsize) as usize, (figures.f_bavail * figures.f_frsize) as usize)
}

#[track_caller]
fn assert_each_chunk_has(pool: &Pool, shards: usize) {
    let mut counts = shard_counts(pool);
    pool.catalog_copies().iter().for_each(|(_, copy)| counts.retain(|name, _| copy.file_name() != Some(name)));
    assert!(counts.values().all(|count| *count == shards), "{counts:?}");
}

/// Starts a slow command on the unmounted pool, and kills it once the disks have a few new shards.
fn kill_offline(pool: &Pool, words: &str) {
    let shards = || (0..pool.disks.len()).flat_map(|disk| pool.shards(disk));
    let before = Vec::from_iter(shards());
    let command = start(pool, &format!("{words} --rate 500K d?"));
    wait_until("shards arrive", || shards().filter(|shard| !before.contains(shard)).count() > 18);
    kill(pool, command);
}

/// Starts a slow command on the mounted pool, and kills the daemon when it is under way.
fn kill_mounted(pool: &mut Pool, words: &str) {
    let command = start(pool, &format!("{words} --rate 500K mnt"));
    wait_for_progress(pool, 400_000);
    pool.kill();
    assert_ne!(pool.scratch.wait(command).code, Some(0));
}
