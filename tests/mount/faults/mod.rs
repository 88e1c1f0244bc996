//! Crashes, rot, and disks that go, return and fill up.

mod bad_sectors;
mod catalog;
mod crashes;
pub mod devices;
pub mod full;
mod going;
pub mod load;
mod lost_writes;
mod repairs;
mod rescue;
mod returning;
mod rot;
mod scrub;
mod sweep;
mod two_hosts;
mod written_off;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Child;

use serde_json::Value;

use crate::harness::{BLOCK, blocks_start, flip, overwrite};
use crate::harness::{MENDFS, MIB, Pool, Scratch, assert_same_tree, make_tree, random_bytes, wait_until};

/// A pool on `disks/0`, `disks/1` and so on, which are plain directories on one tmpfs.
#[track_caller]
pub fn quick_pool(disks: usize, options: &str) -> Pool {
    let scratch = Scratch::new();
    scratch.tmpfs("disks", "200m");
    Pool::on(&scratch, (0..disks).map(|index| scratch.directory(format!("disks/{index}"))).collect(), options)
}

/// A pool on `d0`, `d1` and so on, each a tmpfs of so many MiB.
#[track_caller]
pub fn sized_pool(sizes_mib: &[usize], options: &str) -> Pool {
    let scratch = Scratch::new();
    let disk = |(index, size): (usize, &usize)| scratch.tmpfs(&format!("d{index}"), &format!("{size}m"));
    Pool::on(&scratch, sizes_mib.iter().enumerate().map(disk).collect(), options)
}

/// Mounts the pool and copies `tree` into it.
#[track_caller]
pub fn with_tree(mut pool: Pool) -> Pool {
    make_tree(&pool.scratch.path("tree"), 3 * MIB + 77);
    pool.mount();
    pool.sh("cp -a tree mnt/ && sync mnt/tree").ok();
    pool
}

/// An unmounted 4+2 pool that holds `tree`.
#[track_caller]
fn filled(code: &str) -> Pool {
    let mut pool = with_tree(quick_pool(6, &format!("--chunk-size 1M --code {code}")));
    pool.unmount();
    pool
}

#[track_caller]
pub fn verify_tree(pool: &Pool) {
    assert_same_tree(&pool.scratch.path("tree"), &pool.path("tree"));
}

/// Reads the tree back from the unmounted pool, without the disks `absent`.
#[track_caller]
pub fn verify_without(pool: &mut Pool, absent: &[usize]) {
    pool.mount_with("ro", absent);
    verify_tree(pool);
    pool.unmount();
}

/// Writes and syncs a file of random bytes, which follow from its length. If it is
/// over half a chunk, all of it lies in chunks of its own.
#[track_caller]
pub fn put(pool: &Pool, name: &str, length: usize) {
    let mut file = File::create(pool.path(name)).unwrap();
    file.set_len(length as u64).unwrap();
    file.write_all(&random_bytes(length as u64, length)).and_then(|()| file.sync_all()).unwrap();
}

#[track_caller]
pub fn verify_file(pool: &Pool, name: &str, length: usize) {
    assert!(fs::read(pool.path(name)).unwrap() == random_bytes(length as u64, length), "{name} has other contents");
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Starts a command line, whose process is the command's own.
pub fn start(pool: &Pool, words: &str) -> Child {
    pool.scratch.start(pool.scratch.command("bash").args(["-c", &format!("exec '{MENDFS}' {words}")]))
}

pub fn kill(pool: &Pool, mut child: Child) {
    child.kill().unwrap();
    let run = pool.scratch.wait(child);
    assert_eq!(run.code, None, "it ended before it was killed: {run:?}");
}

/// Waits until the mounted pool's job has done so many bytes.
#[track_caller]
pub fn wait_for_progress(pool: &Pool, bytes: usize) {
    wait_until("the job is under way", || pool.status()["running"]["bytes_done"].as_u64() >= Some(bytes as u64));
}

/// How many shards each chunk has on the pool's disks.
pub fn shard_counts(pool: &Pool) -> BTreeMap<OsString, usize> {
    let mut counts = BTreeMap::new();
    for shard in (0..pool.disks.len()).flat_map(|disk| pool.shards(disk)) {
        *counts.entry(shard.file_name().unwrap().to_owned()).or_default() += 1;
    }
    counts
}

/// Deletes all files of the mounted pool and unmounts it. Only the catalog's `copies` may remain.
#[track_caller]
pub fn assert_no_orphans(pool: &mut Pool, copies: usize) {
    wait_until("the daemon has no work left", || {
        let status = pool.status();
        status["running"].is_null() && status["next_command"].is_null()
    });
    pool.sh("find mnt -mindepth 1 -delete").ok();
    // This has the catalog give back all its unused pages.
    pool.run("scrub").ok();
    pool.unmount();
    assert_eq!(Vec::from_iter(shard_counts(pool).into_values()), [copies], "{:?}", shard_counts(pool));
}

/// A disk's shard of the files' chunk that was made last.
fn last_shard(pool: &Pool, disk: usize) -> PathBuf {
    pool.file_shards(disk).pop().unwrap()
}

/// Where a shard of random bytes has its blocks.
fn block_offsets(shard: &Path) -> Vec<usize> {
    let bytes = fs::read(shard).unwrap();
    (blocks_start(shard)..bytes.len()).step_by(BLOCK).filter(|offset| bytes[*offset..][..16] != [0; 16]).collect()
}

/// Flips a bit in the first row of the last chunk on each of `disks`.
fn spoil_row(pool: &Pool, disks: impl IntoIterator<Item = usize>) {
    for shard in disks.into_iter().map(|disk| last_shard(pool, disk)) {
        flip(&shard, blocks_start(&shard) + 7);
    }
}
