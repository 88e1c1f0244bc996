//! More disks go than the pool can do without, and they come back.

use super::assert_no_disk_was_dropped;
use crate::faults::devices::{cut_power, freeze, loop_pool, raise_error, restore_power, thaw};
use crate::faults::load::Load;
use crate::faults::{put, verify_file, verify_tree, with_tree};
use crate::harness::{MIB, Pool, wait_until};

fn mounted(options: &str) -> Pool {
    let mut pool = with_tree(loop_pool("--chunk-size 1M"));
    pool.unmount();
    pool.mount_with(options, &[]);
    pool
}

/// The pool must be whole on its disks, whichever two are left out.
#[track_caller]
fn verify(mut pool: Pool, load: &Load) {
    pool.wait_for_state("healthy");
    assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
    pool.unmount();
    pool.mount_with("ro", &[0, 3]);
    verify_tree(&pool);
    load.verify(&pool);
}

#[test]
fn disks_that_stall_together_are_waited_for() {
    let pool = mounted("disk_timeout=2");
    let mut load = Load::new(&pool);
    load.run_through(&pool, || {
        (0..6).for_each(|disk| freeze(&pool, disk));
        pool.wait_for_state("unavailable");
        pool.sh("df mnt").ok();
        (0..6).for_each(|disk| thaw(&pool, disk));
    });
    verify(pool, &load);
}

#[test]
fn programs_do_not_notice_a_reset_of_all_disks() {
    let pool = mounted("rw");
    let mut load = Load::new(&pool);
    load.run_through(&pool, || {
        (0..6).for_each(|disk| cut_power(&pool, disk));
        pool.wait_for_state("unavailable");
        pool.run("status").exits(4).says("goes on by itself").says("next: mount -a");
        (0..6).for_each(|disk| restore_power(&pool, disk));
    });
    wait_until("the log tells of the end", || pool.log().contains("the pool goes on"));
    verify(pool, &load);
}

#[test]
fn past_the_wait_calls_fail_and_accepted_writes_still_arrive() {
    let pool = mounted("outage_wait=1");
    let load = Load::new(&pool);
    pool.sh("head -c 3M /dev/urandom > accepted; cp accepted mnt/").ok();
    (0..6).for_each(|disk| cut_power(&pool, disk));
    pool.sh("dd if=/dev/zero of=mnt/late bs=1M count=1 conv=fsync").exits(1).says("Input/output error");
    (0..6).for_each(|disk| restore_power(&pool, disk));
    pool.wait_for_state("healthy");
    put(&pool, "after", 2 * MIB);
    pool.sh("dd if=mnt/accepted bs=1M iflag=direct | cmp - accepted").ok();
    verify_file(&pool, "after", 2 * MIB);
    verify(pool, &load);
}

#[test]
fn reading_goes_on_from_disks_that_take_no_writes() {
    let pool = mounted("outage_wait=1");
    (0..3).for_each(|disk| raise_error(&pool, disk));
    pool.sh("dd if=/dev/zero of=mnt/late bs=1M count=1 conv=fsync").exits(1);
    verify_tree(&pool);
}

#[test]
fn a_pause_of_the_daemon_counts_against_no_disk() {
    let pool = mounted("disk_timeout=3");
    let mut load = Load::new(&pool);
    load.run_through(&pool, || _ = pool.sh(&format!("kill -STOP {0}; sleep 5; kill -CONT {0}", pool.pid())).ok());
    assert_no_disk_was_dropped(&pool);
    verify(pool, &load);
}

#[test]
fn a_hung_disk_does_not_hold_up_mounting() {
    let mut pool = mounted("rw");
    pool.unmount();
    freeze(&pool, 2);
    pool.mount_with("disk_timeout=2", &[]);
    verify_tree(&pool);
    put(&pool, "after", 2 * MIB);
    pool.run("status").exits(3);
    thaw(&pool, 2);
    pool.wait_for_state("healthy");
}

#[test]
fn a_disk_that_returns_as_an_older_image_is_not_taken_for_current() {
    let pool = mounted("rw");
    let load = Load::new(&pool);
    // Without a pause of a second there is no checkpoint, and so the labels stay as they are.
    pool.sh("step() { head -c 300K /dev/urandom > mnt/$1; sync mnt/$1; }
        step one; cp images/d1 images/old; step two; step three
        for disk in d1 d2 d4; do xfs_io -x -c shutdown $disk; done")
        .ok();
    pool.wait_for_state("unavailable");
    wait_until("the disk is let go", || pool.sh("umount d1").code == Some(0));
    pool.sh("mount -o loop images/old d1").ok();
    [2, 4].into_iter().for_each(|disk| restore_power(&pool, disk));
    put(&pool, "after", MIB);
    verify(pool, &load);
}

#[test]
fn disks_that_return_read_only_at_first_show_the_unsynced_writes() {
    let pool = mounted("rw");
    let load = Load::new(&pool);
    pool.sh("head -c 3M /dev/urandom > file; cp file mnt/; dd if=file of=mnt/file bs=4K count=1 conv=notrunc
        for disk in d?; do xfs_io -x -c shutdown $disk; done")
        .ok();
    pool.wait_for_state("unavailable");
    for disk in 0..6 {
        wait_until("the disk is let go", || pool.sh(&format!("umount d{disk}")).code == Some(0));
        pool.sh(&format!("mount -o loop images/d{disk} d{disk}; mount -o remount,ro d{disk} || true")).ok();
    }
    pool.sh("dd if=mnt/file bs=1M iflag=direct | cmp - file &
        sleep 1; for disk in d?; do mount -o remount,rw $disk; done; wait $!")
        .ok();
    assert!(pool.status()["disks"].as_array().unwrap().iter().all(|disk| disk["checksum_errors"] == 0));
    verify(pool, &load);
}

#[test]
fn disks_that_are_out_of_date_do_not_end_the_wait_for_a_current_one() {
    let pool = mounted("outage_wait=1");
    let load = Load::new(&pool);
    [0, 1].into_iter().for_each(|disk| cut_power(&pool, disk));
    put(&pool, "without two", 2 * MIB);
    pool.sh("head -c 2M /dev/urandom > accepted; cp accepted mnt/; xfs_io -x -c shutdown d2").ok();
    pool.wait_for_state("unavailable");
    pool.sh("mendfs mount -o remount,rw d? mnt").exits(4).says("waiting for");
    [0, 1].into_iter().for_each(|disk| restore_power(&pool, disk));
    std::thread::sleep(std::time::Duration::from_secs(4));
    restore_power(&pool, 2);
    pool.wait_for_state("healthy");
    pool.sh("dd if=mnt/accepted bs=1M iflag=direct | cmp - accepted").ok();
    verify(pool, &load);
}

#[test]
fn a_daemon_that_is_stopped_while_all_disks_hang_gives_up_and_says_so() {
    let mut pool = mounted("disk_timeout=2,outage_wait=1");
    (0..6).for_each(|disk| freeze(&pool, disk));
    pool.sh(&format!("echo text > mnt/file; kill {}", pool.pid())).ok();
    wait_until("the daemon gives up", || pool.log().contains("no answer for"));
    (0..6).for_each(|disk| thaw(&pool, disk));
    assert_ne!(pool.ended().code, Some(0));
}
