//! The migration of a pool in each state that the released binary can leave it in.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use super::old_pool::{OldPool, write_files};
use super::{MIGRATING, RELEASED, released_pool};
use crate::faults::full::fill;
use crate::faults::{number, wait_for_progress};
use crate::harness::{CODES, KIB, Pool, random_bytes};

/// Mounted by the released binary.
fn with_files(size: &str, options: &str) -> Pool {
    let mut pool = released_pool(size, &format!("--chunk-size 1M {options}"));
    pool.mount();
    write_files(&pool);
    pool
}

fn check_migration(mut old: OldPool, state: &str) {
    old.check_reading(state);
    old.migrate();
    old.check_migrated();
}

/// Changes, makes and deletes files both in the catalog and outside it.
fn change_files(pool: &Pool) {
    pool.sh("cd mnt
        for file in small-65536 tree/size-262145; do
            head -c 9000 /dev/urandom | dd of=$file bs=1000 seek=30 conv=notrunc status=none
        done
        head -c 50000 /dev/urandom > later-small
        head -c 400000 /dev/urandom > later-large
        rm small-23456 tree/sparse
        sync .")
        .ok();
}

/// Writes small files until there is no room. The last may be cut short.
fn fill_with_small_files(pool: &Pool) {
    fs::create_dir(pool.path("filling")).unwrap();
    for index in 0.. {
        let bytes = random_bytes(index, 2 * KIB + index as usize * 37_001 % (250 * KIB));
        let written = File::create(pool.path(&format!("filling/{index}"))).and_then(|mut file| file.write_all(&bytes));
        if let Err(error) = written {
            return assert_eq!(error.kind(), ErrorKind::StorageFull);
        }
    }
}

/// With no room at all the pool works, and its catalog is migrated once `make_room` has run.
fn check_full_migration(pool: Pool, make_room: &str) {
    let status = pool.status();
    assert!(number(&status["free_bytes"]) * 100 <= number(&status["total_bytes"]), "{status}");
    let mut old = OldPool::new(pool, Pool::unmount);
    old.check_reading("healthy");

    old.pool.mount();
    assert!(old.pool.log().contains(MIGRATING) && old.pool.log().contains("will go on later"));
    assert_eq!(old.pool.status()["format_version"], 2);
    old.check_files();
    assert_eq!(old.pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
    old.pool.unmount();
    old.check_files_without(&[0, 3]);

    old.pool.mount();
    old.change_files(make_room);
    old.pool.remount();
    old.check_migrated();
}

#[test]
fn a_clean_pool_of_each_code() {
    for code in CODES {
        check_migration(OldPool::new(with_files("32m", &format!("--code {code}")), Pool::unmount), "healthy");
    }
}

#[test]
fn a_pool_that_lacks_two_disks() {
    let mut old = OldPool::new(with_files("32m", ""), Pool::unmount);
    old.pool.sh("find d1 d4 -mindepth 1 -delete").ok();
    old.check_reading("degraded");
    old.migrate();
    old.pool.run("repair --onto d1 --onto d4").ok();
    old.check_migrated();
}

#[test]
fn a_pool_with_a_disk_that_is_behind() {
    let mut pool = with_files("32m", "--code transfer");
    pool.unmount();
    pool.mount_with("rw", &[2]);
    change_files(&pool);
    check_migration(OldPool::new(pool, Pool::unmount), "degraded");
}

#[test]
fn disks_that_missed_the_migration_catch_up() {
    let mut old = OldPool::new(with_files("32m", "--code rs"), Pool::unmount);
    old.pool.mount_with("rw", &[0, 5]);
    assert_eq!(old.pool.status()["format_version"], 2);
    old.check_files();
    old.pool.remount();
    old.pool.wait_for_state("healthy");
    old.pool.remount();
    old.check_migrated();
}

#[test]
fn a_pool_whose_daemon_was_killed() {
    let mut pool = with_files("32m", "");
    pool.remount();
    let _orphan = File::open(pool.path("small-46912")).unwrap();
    fs::remove_file(pool.path("small-46912")).unwrap();
    change_files(&pool);
    let old = OldPool::new(pool, Pool::kill);
    old.pool.sh("umount --lazy mnt; grep -q later-small d?/journal").ok();
    check_migration(old, "healthy");
}

#[test]
fn a_pool_in_the_middle_of_a_conversion() {
    let old = OldPool::new(with_files("32m", "--data 3"), |pool| {
        let words = ["convert", "--data", "4", "--code", "rs", "--rate", "2M", "mnt"];
        let command = pool.scratch.start(pool.scratch.command(RELEASED).args(words));
        wait_for_progress(pool, 1500 * KIB);
        pool.sh("touch -a mnt; sync mnt").ok();
        pool.kill();
        assert_ne!(pool.scratch.wait(command).code, Some(0));
    });
    let status = old.pool.status();
    assert!(status["code"] == "rs" && number(&status["chunks_to_convert"]) > 0, "{status}");
    check_migration(old, "healthy");
}

#[test]
fn a_pool_that_is_full_of_large_files() {
    let pool = with_files("8m", "");
    fill(&pool, "filling");
    check_full_migration(pool, "truncate --size -3M mnt/filling");
}

#[test]
fn a_pool_that_is_full_of_small_files() {
    let pool = with_files("8m", "");
    fill_with_small_files(&pool);
    check_full_migration(pool, "rm mnt/filling/1? mnt/filling/2?");
}
