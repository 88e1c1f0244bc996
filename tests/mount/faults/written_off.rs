//! Disks that the pool has gone on without, and what they do or do not still hold.

use super::{kill, put, quick_pool, start, verify_file};
use crate::harness::{MIB, Pool, wait_until};

const FILES: usize = 30;

fn with_files(disks: usize) -> Pool {
    let mut pool = quick_pool(disks, "--data 4 --parity 2 --chunk-size 1M");
    pool.mount();
    (0..FILES).for_each(|index| put(&pool, &format!("{index}"), MIB - index));
    pool.unmount();
    pool
}

#[track_caller]
fn verify_files(pool: &mut Pool, options: &str, absent: &[usize]) {
    pool.mount_with(options, absent);
    (0..FILES).for_each(|index| verify_file(pool, &format!("{index}"), MIB - index));
    pool.unmount();
}

#[test]
fn an_image_from_before_shards_moved_to_its_disk_is_caught_up_with_them() {
    let mut pool = with_files(7);
    pool.sh("cp -a disks/0 image").ok();
    pool.run("remove --disk disks/6").ok();
    pool.disks.pop();
    pool.sh("rm -r disks/0 && cp -a image disks/0").ok();
    pool.run("status").exits(3);
    pool.run("repair").ok();
    assert_eq!(pool.status()["can_lose"], 2);
    verify_files(&mut pool, "ro", &[1, 2]);
}

/// Disk 0 was away when a repair onto disk 6 began. That was cut short, and then disks 1 and 2 died.
fn with_repair_overtaken() -> Pool {
    let mut pool = with_files(6);
    pool.disks.push(pool.scratch.directory("disks/6"));
    let repair = start(&pool, "repair --rate 1M --onto disks/6 disks/[1-5]");
    wait_until("the repair has begun", || pool.shards(6).len() > 2);
    kill(&pool, repair);
    pool.wipe(1);
    pool.wipe(2);
    pool
}

#[test]
fn a_replaced_disk_is_read_where_nothing_else_will_do() {
    let mut pool = with_repair_overtaken();
    pool.run("extract --to with-new").ok();
    pool.sh("mendfs extract --to without-new disks/[0345] && diff -r with-new without-new").ok();
    verify_files(&mut pool, "ro", &[]);

    pool.run("repair --onto disks/0").exits(1).says("may hold the last of some files");
    pool.run("repair --onto disks/1 --onto disks/2").ok();
    assert_eq!(pool.status()["can_lose"], 2);
    verify_files(&mut pool, "ro", &[0, 3, 4]);
}

#[test]
fn a_replaced_disk_that_turns_up_under_a_mounted_pool_completes_the_repair() {
    let mut pool = with_repair_overtaken();
    pool.sh("mv disks/0 disks/away && mkdir disks/0").ok();
    pool.mount();
    pool.sh("mv -T disks/away disks/0").ok();
    wait_until("the new disk is complete", || pool.status()["disks"][0]["state"] == "online");
    pool.unmount();
    verify_files(&mut pool, "ro", &[0]);
}
