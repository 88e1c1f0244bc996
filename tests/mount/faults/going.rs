//! A disk that goes while the pool is mounted and written.

use super::devices::{cut_power, freeze, loop_pool, restore_power, thaw};
use super::load::Load;
use super::{number, put, quick_pool, sized_pool, verify_file, verify_tree, with_tree};
use crate::harness::{MIB, Pool, wait_until};

fn wait_until_missing(pool: &Pool, disk: usize) {
    wait_until("status names the disk", || pool.status()["disks"][disk]["state"] == "missing");
    pool.run("status").exits(3);
    let line = format!("disk {} is out of use", pool.disks[disk].display());
    wait_until("the log names the disk", || pool.log().contains(&line));
}

/// Two disks go, one under load and one while the pool is idle. No program may notice.
fn survive(pool: Pool, take_away: impl Fn(&Pool, usize)) -> Pool {
    let mut pool = with_tree(pool);
    let mut load = Load::new(&pool);
    load.run_through(&pool, || {
        take_away(&pool, 1);
        wait_until_missing(&pool, 1);
    });
    take_away(&pool, 4);
    wait_until_missing(&pool, 4);
    put(&pool, "after", 2 * MIB);
    pool.unmount();
    pool.mount_with("rw", &[1, 4]);
    verify_tree(&pool);
    load.verify(&pool);
    verify_file(&pool, "after", 2 * MIB);
    pool
}

#[test]
fn disks_that_are_deleted() {
    let pool = survive(quick_pool(6, "--chunk-size 1M"), Pool::wipe);
    assert_eq!(pool.sh("find disks/1 disks/4 -mindepth 1").ok().stdout, "");
}

#[test]
fn disks_that_are_moved() {
    survive(quick_pool(6, "--chunk-size 1M"), |pool, disk| {
        _ = pool.sh(&format!("mv disks/{disk} disks/gone{disk}")).ok()
    });
}

#[test]
fn disks_that_are_unmounted_get_nothing_written_under_their_mountpoints() {
    let pool = survive(sized_pool(&[64; 6], ""), |pool, disk| _ = pool.sh(&format!("umount --lazy d{disk}")).ok());
    assert_eq!(pool.sh("find d1 d4 -mindepth 1").ok().stdout, "");
}

#[test]
fn disks_that_turn_read_only() {
    // With files open for writing, only an error makes a filesystem read-only.
    survive(loop_pool("--chunk-size 1M"), super::devices::raise_error);
}

#[test]
fn disks_that_fail_every_call_and_come_back() {
    let mut pool = survive(loop_pool("--chunk-size 1M"), cut_power);
    pool.remount();
    [1, 4].into_iter().for_each(|disk| restore_power(&pool, disk));
    pool.wait_for_state("healthy");
    assert_eq!(number(&pool.status()["disks"][1]["failures"]), 1);
    pool.unmount();
    pool.mount_with("ro", &[0, 2]);
    verify_tree(&pool);
    verify_file(&pool, "after", 2 * MIB);
}

#[test]
fn a_hung_disk_is_left_behind_and_taken_back() {
    let mut pool = with_tree(loop_pool("--chunk-size 1M"));
    pool.unmount();
    pool.mount_with("disk_timeout=4", &[]);
    let mut load = Load::new(&pool);
    load.run_through(&pool, || {
        freeze(&pool, 2);
        wait_until_missing(&pool, 2);
    });
    pool.run("status").says("no answer for 4 seconds");
    put(&pool, "after", 2 * MIB);
    thaw(&pool, 2);
    pool.wait_for_state("healthy");
    pool.unmount();
    pool.mount_with("ro", &[0, 1]);
    verify_tree(&pool);
    load.verify(&pool);
    verify_file(&pool, "after", 2 * MIB);
}

#[test]
fn a_third_disk_gone_means_errors_and_loses_nothing_synced() {
    let mut pool = with_tree(quick_pool(6, "--chunk-size 1M"));
    pool.unmount();
    pool.mount_with("outage_wait=1", &[]);
    pool.sh("for disk in 0 1 2; do mv disks/$disk disks/gone$disk; done").ok();
    pool.wait_for_state("unavailable");
    pool.run("status").exits(4);
    pool.sh("cat mnt/tree/size-3145805 > /dev/null").exits(1).says("Input/output error");
    pool.sh("dd if=/dev/urandom of=mnt/new bs=1M count=1 conv=fsync").exits(1);
    pool.sh("umount mnt").ok();
    let _ = pool.ended();
    pool.sh("mendfs mount disks/[345] mnt").exits(4).says("3 disks of 6 missing");
    pool.sh("mv disks/gone1 disks/1").ok();
    super::verify_without(&mut pool, &[0, 2]);
}
