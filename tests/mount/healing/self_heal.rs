//! `-o self_heal`, and shrinking by hand where that has too few disks.

use super::{bring_back, disk_count, pool_of, take_away, wait_until_settled_on};
use crate::faults::{put, start, verify_file, verify_tree, verify_without, wait_for_progress};
use crate::harness::{MIB, blocks_start, flip, wait_until};

#[test]
fn a_missing_disk_is_rebuilt_into_free_space_and_taken_back() {
    let mut pool = pool_of(7);
    pool.unmount();
    pool.mount_with("self_heal,spare_wait=1s", &[]);
    take_away(&pool, 2);
    wait_until_settled_on(&pool, 6);
    assert_eq!(pool.status()["can_lose"], 2);
    put(&pool, "meanwhile", 3 * MIB);
    pool.unmount();
    verify_without(&mut pool, &[0, 1, 2]);

    pool.mount_with("self_heal,spare_wait=1s", &[]);
    bring_back(&pool, 2);
    wait_until_settled_on(&pool, 7);
    assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
    pool.unmount();
    pool.mount_with("ro", &[0, 1]);
    verify_tree(&pool);
    verify_file(&pool, "meanwhile", 3 * MIB);
}

#[test]
fn with_too_few_disks_it_says_so_and_changes_nothing() {
    let mut pool = pool_of(6);
    pool.unmount();
    pool.mount_with("self_heal,spare_wait=0", &[]);
    take_away(&pool, 2);
    wait_until("the log says why", || pool.log().contains("cannot heal itself"));
    assert_eq!(disk_count(&pool), 6);
    bring_back(&pool, 2);
    wait_until_settled_on(&pool, 6);
}

#[test]
fn two_dead_of_six_shrink_to_a_narrower_code_as_status_says() {
    let mut pool = pool_of(6);
    [1, 4].into_iter().for_each(|disk| take_away(&pool, disk));
    wait_until("both are missed", || pool.status()["can_lose"] == 0);
    let command = pool.status()["command_without_new_disk"].as_str().unwrap().to_owned();
    assert!(command.contains("convert --data 2 --parity 2"), "{command}");
    pool.run("status").says(&command);
    pool.sh(&command).ok();
    wait_until_settled_on(&pool, 4);
    assert_eq!(pool.status()["can_lose"], 2);
    pool.unmount();
    verify_without(&mut pool, &[0, 1, 4]);
}

#[test]
fn a_spare_shows_and_one_that_cannot_be_used_raises_an_event() {
    let mut pool = pool_of(6);
    pool.unmount();
    pool.scratch.tmpfs("spare", "32m");
    pool.mount_with("spare=spare,spare_wait=0", &[]);
    assert_eq!(pool.status()["spares"][0]["state"], "ready");
    pool.run("status --prometheus").says("mendfs_spare_ready");
    pool.sh("touch spare/file").ok();
    take_away(&pool, 2);
    wait_until("the failure is told", || pool.run("history").stdout.contains("repair-failed"));
    assert_ne!(pool.status()["spares"][0]["state"], "ready");
}

#[test]
fn a_disk_that_holds_the_last_of_a_row_stays_a_member_until_it_returns() {
    let mut pool = crate::faults::sized_pool(&[16; 4], "--data 2 --parity 1 --chunk-size 256K");
    pool.mount();
    put(&pool, "file", 4 * MIB);
    pool.unmount();
    for shard in pool.file_shards(2) {
        flip(&shard, blocks_start(&shard) + 7);
    }
    take_away(&pool, 1);
    pool.mount_with("self_heal,spare_wait=0", &[]);
    wait_until("the pool has done what it can", || pool.log().contains("so the disk stays"));
    bring_back(&pool, 1);
    wait_until("the disk is back", || pool.status()["disks"][1]["state"] == "online");
    verify_file(&pool, "file", 4 * MIB);
}

#[test]
fn neither_healing_nor_a_spare_waits_for_a_scrub() {
    for (option, disks) in [("self_heal", 6), ("spare=spare", 7)] {
        let mut pool = pool_of(7);
        pool.unmount();
        pool.scratch.tmpfs("spare", "32m");
        pool.mount_with(&format!("{option},spare_wait=0"), &[]);
        put(&pool, "file", 40 * MIB);
        let scrub = start(&pool, "scrub --rate 1M mnt");
        wait_for_progress(&pool, 1);
        take_away(&pool, 2);
        wait_until("the disk is missed", || pool.log().contains("is out of use"));
        wait_until("the pool is whole", || pool.status()["state"] == "healthy" && disk_count(&pool) == disks);
        assert!(pool.status()["last_scrub"].is_null());
        pool.run("cancel").ok();
        let _ = pool.scratch.wait(scrub);
    }
}
