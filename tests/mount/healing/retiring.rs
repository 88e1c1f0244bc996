//! `repair --replace`, `offline` and `online`.

use super::{pool_of, take_away, wait_until_settled_on};
use crate::faults::{number, put, start, verify_file, verify_without, wait_for_progress};
use crate::harness::{BLOCK, MIB, blocks_start, flip};

#[test]
fn a_working_disk_is_copied_and_its_bad_block_decoded() {
    let mut pool = pool_of(6);
    put(&pool, "file", 20 * MIB);
    pool.remount();
    let shard = pool.file_shards(3).pop().unwrap();
    flip(&shard, blocks_start(&shard) + BLOCK);
    pool.disks.push(pool.scratch.tmpfs("d6", "32m"));
    let report = pool.run("repair --json --replace d3 --onto d6").ok().json();
    let (read, rebuilt) = (number(&report["bytes_read"]), number(&report["bytes_rebuilt"]));
    assert!(rebuilt > 5 << 20 && read < rebuilt * 3 / 2, "{report}");
    wait_until_settled_on(&pool, 6);
    assert!(pool.shards(3).is_empty());
    pool.unmount();
    verify_without(&mut pool, &[0, 1, 3]);
}

#[test]
fn protection_never_drops_while_a_disk_is_retired() {
    let mut pool = pool_of(6);
    pool.disks.push(pool.scratch.tmpfs("d6", "32m"));
    let command = start(&pool, "repair --rate 300K --replace d3 --onto d6 mnt");
    wait_for_progress(&pool, 200_000);
    put(&pool, "meanwhile", 2 * MIB);
    assert_eq!(pool.status()["can_lose"], 2);
    pool.kill();
    assert_ne!(pool.scratch.wait(command).code, Some(0));
    for absent in [[0, 1], [0, 6], [3, 6]] {
        verify_without(&mut pool, &absent);
    }
    pool.mount();
    wait_until_settled_on(&pool, 6);
    verify_file(&pool, "meanwhile", 2 * MIB);
}

#[test]
fn a_disk_that_is_offline_can_be_unmounted_and_stays_out_until_online() {
    let mut pool = pool_of(6);
    pool.sh("umount d1").exits(32);
    pool.run("offline --disk d1").ok();
    pool.sh("mkdir kept; mount --bind d1 kept; umount d1; mount --bind kept d1").ok();
    put(&pool, "meanwhile", 2 * MIB);
    // The daemon looks for disks that have returned twice a second.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    pool.run("status").exits(3).says("offline").says("mendfs online --disk");

    take_away(&pool, 2);
    pool.run("offline --disk d3").exits(1).says("can do without 2");
    pool.run("online --disk d1").ok();
    pool.run("repair --onto d2").ok();
    wait_until_settled_on(&pool, 6);
    pool.unmount();
    pool.mount_with("ro", &[0, 3]);
    verify_file(&pool, "meanwhile", 2 * MIB);
}

#[test]
fn a_scrub_while_a_disk_is_offline_leaves_that_disks_shards_current() {
    let mut pool = crate::faults::sized_pool(&[16; 3], "--parity 1 --chunk-size 4M");
    pool.mount();
    (0..30).for_each(|index| put(&pool, &index.to_string(), 20_000 + index));
    pool.remount();
    let shard = pool.file_shards(2).pop().unwrap();
    flip(&shard, blocks_start(&shard) + 7);
    pool.run("offline --disk d1").ok();
    pool.run("scrub").exits(4);
    pool.run("online --disk d1").ok();
    pool.run("scrub").ok();
    (0..30).for_each(|index| verify_file(&pool, &index.to_string(), 20_000 + index));
}

#[test]
fn a_disk_that_dies_while_its_replacement_is_paused_is_rebuilt() {
    let mut pool = pool_of(6);
    pool.disks.push(pool.scratch.tmpfs("d6", "32m"));
    let command = start(&pool, "repair --rate 200K --replace d3 --onto d6 mnt");
    wait_for_progress(&pool, 1);
    crate::faults::kill(&pool, command);
    crate::harness::wait_until("it is paused", || pool.status()["running"].is_null());
    take_away(&pool, 3);
    wait_until_settled_on(&pool, 6);
}
