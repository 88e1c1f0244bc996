//! `mendfs add` and `mendfs remove`.

use std::fs;

use super::{assert_each_chunk_has, attach, df, kill_mounted, kill_offline};
use crate::faults::full::{fill, verify_filling};
use crate::faults::{assert_no_orphans, number, put, sized_pool, verify_file, verify_without, with_tree};
use crate::harness::{CODES, MIB, Pool, wait_until};

#[test]
fn a_full_pool_takes_new_files_after_add() {
    for (code, is_mounted) in CODES.into_iter().zip([true, false, true]) {
        let mut pool = with_tree(sized_pool(&[10; 6], &format!("--code {code}")));
        let (length, (total, _)) = (fill(&pool, "filling"), df(&pool));
        if !is_mounted {
            pool.unmount();
        }
        let disk = attach(&mut pool, 10);
        let moved = number(&pool.run(&format!("add --json --disk {disk}")).ok().json()["bytes_moved"]);
        assert!(moved < 9 * MIB as u64, "{code}: {moved} bytes were moved");
        if !is_mounted {
            pool.mount();
        }
        assert!(df(&pool).0.abs_diff(total * 7 / 6) < MIB);
        let more = fill(&pool, "more");
        assert!(more > length / 8, "{code}: {more} bytes fit after {length}");
        pool.unmount();
        assert_each_chunk_has(&pool, 6);
        verify_without(&mut pool, &[0, 6]);
        pool.mount_with("ro", &[2, 3]);
        verify_filling(&pool, "filling", length);
        verify_filling(&pool, "more", more);
    }
}

#[test]
fn old_files_and_the_catalog_can_grow_after_a_whole_set_of_disks_is_added() {
    let mut pool = sized_pool(&[8; 3], "--parity 1");
    pool.mount();
    fill(&pool, "filling");
    let disks = [(); 3].map(|()| attach(&mut pool, 8));
    pool.run(&format!("add --disk {}", disks.join(" --disk "))).ok();
    pool.sh("head -c 2M /dev/urandom >> mnt/filling").ok();
    (0..500).for_each(|index| fs::write(pool.path(&format!("small-{index}")), [7; 6000]).unwrap());
    put(&pool, "large", 6 * MIB);
}

#[test]
fn a_disk_is_drained_present_or_dead() {
    for (code, is_mounted) in CODES.into_iter().zip([true, false, true]) {
        let mut pool = with_tree(sized_pool(&[16; 8], &format!("--data 4 --code {code} --chunk-size 256K")));
        if !is_mounted {
            pool.unmount();
        }
        pool.run("remove --disk d2").ok();
        assert_eq!(pool.sh("find d2 -type f").ok().stdout, "");
        pool.sh("umount --lazy d0").ok();
        pool.run("remove --disk d0").ok();
        pool.disks.retain(|disk| !disk.ends_with("d0") && !disk.ends_with("d2"));
        let status = pool.run("status --json").ok().json();
        assert_eq!((status["disks"].as_array().unwrap().len(), number(&status["can_lose"])), (6, 2));
        pool.run("remove --disk d1").exits(1).says("needs 6 disks");
        if is_mounted {
            pool.unmount();
        }
        assert_each_chunk_has(&pool, 6);
        verify_without(&mut pool, &[0, 5]);
        pool.run("add --disk d2").ok();
    }
}

#[test]
fn remove_says_beforehand_that_there_is_no_room() {
    let mut pool = sized_pool(&[8; 4], "--data 2 --parity 1");
    pool.mount();
    put(&pool, "file", 17 * MIB);
    let before = pool.shards(0);
    pool.run("remove --disk d3").exits(1).says("no room for");
    pool.run("remove --disk elsewhere").exits(1).says("not a disk of this pool");
    assert_eq!((pool.shards(0), pool.status()["disks"][3]["state"].as_str()), (before, Some("online")));
}

const FILE_BYTES: usize = 14 * MIB;

fn nearly_full(disks: usize) -> Pool {
    let mut pool = sized_pool(&vec![8; disks], "--data 4 --chunk-size 256K");
    pool.mount();
    put(&pool, "file", FILE_BYTES);
    pool
}

/// Whatever was cut short, the pool is as well protected as before.
fn verify_protection(pool: &mut Pool) {
    for absent in [[0, 1], [2, 6]] {
        pool.mount_with("ro", &absent);
        verify_file(pool, "file", FILE_BYTES);
        pool.unmount();
    }
}

#[test]
fn a_killed_add_is_finished_by_the_daemon() {
    let mut pool = nearly_full(6);
    pool.unmount();
    let disk = attach(&mut pool, 32);
    kill_offline(&pool, &format!("add --disk {disk}"));
    verify_protection(&mut pool);
    pool.mount();
    wait_until("the space is usable", || df(&pool).1 > 19 * MIB);
    pool.unmount();
    pool.run(&format!("add --disk {disk}")).ok();
    assert_each_chunk_has(&pool, 6);
    verify_protection(&mut pool);
    pool.mount();
    assert_no_orphans(&mut pool, 4);
}

#[test]
fn a_killed_remove_is_finished_by_the_command_or_by_the_daemon() {
    let mut pool = nearly_full(8);
    kill_mounted(&mut pool, "remove --disk d7");
    verify_protection(&mut pool);
    pool.run("status").ok().says("mendfs remove --disk");
    pool.run("remove --disk d7").ok();
    pool.disks.pop();
    assert_each_chunk_has(&pool, 6);
    kill_offline(&pool, "remove --disk d6");
    verify_protection(&mut pool);
    pool.mount();
    wait_until("the disk has left", || pool.status()["disks"].as_array().unwrap().len() == 6);
    pool.unmount();
    assert_each_chunk_has(&pool, 6);
    verify_protection(&mut pool);
}
