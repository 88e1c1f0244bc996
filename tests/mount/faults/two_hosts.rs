//! A second opener that reaches the disks over sshfs, which `flock` does not cross.

use std::fs::File;
use std::io::Write;

use super::{put, quick_pool, verify_file};
use crate::harness::{MIB, Pool, Run, wait_until};

/// A mounted pool with `file`, whose disks are also seen as `far/0` and so on.
fn shared_pool() -> Pool {
    let mut pool = quick_pool(3, "--parity 1");
    pool.scratch.mount_sshfs(&pool.scratch.path("disks"), &pool.scratch.directory("far"), "dir_cache=no");
    pool.mount();
    put(&pool, "file", MIB);
    pool
}

/// Runs `mendfs WORDS far/*` as another machine would.
fn on_other_host(pool: &Pool, words: &str) -> Run {
    pool.sh(&format!(
        "cat /proc/sys/kernel/random/uuid > boot_id
        unshare --uts --mount sh -ec 'hostname elsewhere; mount --bind boot_id /proc/sys/kernel/random/boot_id; exec mendfs {words} far/*'"
    ))
}

#[test]
fn a_second_writer_is_refused_and_told_who_has_the_pool() {
    let mut pool = shared_pool();
    let host = pool.sh("hostname").ok().stdout.trim().to_owned();
    let owner = format!("process {} on the host {host}", pool.pid());
    pool.sh("mendfs scrub far/*").exits(1).says(&owner);
    pool.sh("mendfs unlock far/*").exits(1).says("still running");
    on_other_host(&pool, "scrub").exits(1).says(&owner).says("mendfs unlock /");

    put(&pool, "later", MIB + 1);
    pool.unmount();
    on_other_host(&pool, "scrub").ok();
    pool.mount();
    verify_file(&pool, "later", MIB + 1);
}

#[test]
fn a_crashed_owner_needs_no_step_on_its_own_machine_and_one_on_another() {
    let mut pool = shared_pool();
    pool.kill();
    on_other_host(&pool, "scrub").exits(1).says("mendfs unlock");
    pool.sh("mendfs scrub far/*").ok();

    pool.mount();
    pool.kill();
    on_other_host(&pool, "unlock").ok().says("no longer belongs to process");
    on_other_host(&pool, "scrub").ok();
    pool.mount();
    verify_file(&pool, "file", MIB);
}

#[test]
fn a_daemon_that_has_been_displaced_stops_writing() {
    let mut pool = shared_pool();
    on_other_host(&pool, "unlock").ok();
    on_other_host(&pool, "scrub").ok();
    let fingerprint = || pool.sh("find disks -type f -exec cksum {} +").ok().stdout.clone();
    let before = fingerprint();

    let written =
        File::create(pool.path("later")).and_then(|mut file| file.write_all(&vec![1; MIB]).and(file.sync_all()));
    assert!(written.is_err());
    wait_until("it says so", || pool.log().contains("has taken the pool over. Unmount it here"));
    assert_eq!(fingerprint(), before);
    pool.kill();
    pool.mount();
    verify_file(&pool, "file", MIB);
}
