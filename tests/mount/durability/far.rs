//! Disks on sshfs, which takes a write at once and tells of its failure only when that descriptor is synced or closed.

use std::fs::{self, File};
use std::io::{self, Write};

use crate::harness::{KIB, MIB, Pool, Scratch, random_bytes, wait_until};

/// A 2+1 pool whose first disks are sshfs mounts, each with an SFTP server whose id is a line of the file `servers`.
fn far_pool(far_disks: usize) -> Pool {
    let scratch = Scratch::new();
    let disks = Vec::from_iter((0..3).map(|disk| scratch.directory(format!("d{disk}"))));
    for (disk, near) in disks.iter().enumerate().take(far_disks) {
        scratch.mount_sshfs(&scratch.directory(format!("far{disk}")), near, "rw");
    }
    Pool::on(&scratch, disks, "--parity 1 --chunk-size 16M")
}

fn limit_far_files(pool: &Pool, bytes: &str) {
    pool.sh(&format!("for server in $(cat servers); do prlimit --pid $server --fsize={bytes}:; done")).ok();
}

/// Writes a file whose last far writes are refused, then so many other files, and syncs.
fn assert_sync_fails_or_file_is_there(other_files: usize) {
    let mut pool = far_pool(3);
    pool.mount_with("outage_wait=1", &[]);
    let bytes = random_bytes(1, 4 * MIB);
    limit_far_files(&pool, &(2 * MIB).to_string());
    let write = || -> io::Result<()> {
        let mut file = File::create(pool.path("file"))?;
        file.write_all(&bytes)?;
        for index in 0..other_files {
            fs::write(pool.path(&index.to_string()), &bytes[..300 * KIB])?;
        }
        file.sync_all()
    };
    let is_acknowledged = write().is_ok();
    pool.kill();
    limit_far_files(&pool, "unlimited");
    pool.mount();
    if is_acknowledged {
        assert!(fs::read(pool.path("file")).unwrap() == bytes);
    }
}

#[test]
fn a_far_write_that_failed_is_not_acknowledged() {
    assert_sync_fails_or_file_is_there(0);
}

#[test]
fn a_far_write_that_failed_is_not_forgotten_among_many_files() {
    assert_sync_fails_or_file_is_there(100);
}

#[test]
fn a_far_disk_that_hangs_does_not_hold_up_its_alert() {
    let mut pool = far_pool(1);
    pool.sh(r#"printf '#!/bin/sh\ntouch %q/"$MENDFS_EVENT"\n' "$PWD" > alert; chmod +x alert"#).ok();
    pool.mount_with("disk_timeout=3,on_event=alert", &[]);
    pool.sh("append() { head -c 1M /dev/urandom >> mnt/file; sync mnt/file; }
        append; kill -STOP $(cat servers); append")
        .ok();
    wait_until("the alert has run", || pool.scratch.path("disk-failed").exists());
    pool.sh("kill -CONT $(cat servers)").ok();
}
