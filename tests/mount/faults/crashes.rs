//! Kills and power cuts, with disks lost on top.

use std::time::Duration;

use super::devices::{cut_power, loop_pool, restore_power};
use super::load::Load;
use super::{assert_no_orphans, kill, put, quick_pool, start};
use crate::harness::{CODES, MIB, Pool};

fn verify_load_without(pool: &mut Pool, load: &Load, absent: &[usize]) {
    pool.mount_with("ro", absent);
    load.verify(pool);
    pool.unmount();
}

#[test]
fn a_kill_and_two_lost_disks_lose_nothing_synced_and_leave_no_orphans() {
    for code in CODES {
        let mut pool = quick_pool(6, &format!("--chunk-size 1M --code {code}"));
        pool.mount();
        let mut load = Load::new(&pool);
        for absent in [[0, 1], [2, 5], [3, 4]] {
            load.run_until(&mut pool, Pool::kill);
            verify_load_without(&mut pool, &load, &absent);
            pool.mount();
        }
        load.verify(&pool);
        assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
        assert_no_orphans(&mut pool, 4);
    }
}

#[test]
fn a_degraded_pool_survives_a_kill_and_takes_its_disks_back() {
    for code in CODES {
        let mut pool = quick_pool(6, &format!("--chunk-size 1M --code {code}"));
        pool.mount();
        let mut load = Load::new(&pool);
        for absent in [&[1][..], &[1, 4]] {
            load.run_until(&mut pool, Pool::kill);
            pool.mount_with("rw", absent);
            load.verify(&pool);
        }
        load.run_until(&mut pool, Pool::kill);
        pool.mount();
        pool.wait_for_state("healthy");
        pool.unmount();
        verify_load_without(&mut pool, &load, &[0, 2]);
        pool.mount();
        assert_no_orphans(&mut pool, 4);
    }
}

#[test]
fn kills_during_recovery_lose_nothing() {
    for code in CODES {
        let mut pool = quick_pool(6, &format!("--chunk-size 1M --code {code}"));
        pool.mount();
        let mut load = Load::new(&pool);
        load.run_until(&mut pool, Pool::kill);
        // The times only spread the kills over the recovery. Any moment is a fair one.
        for milliseconds in (2..40).step_by(4) {
            let daemon = start(&pool, "mount --foreground disks/* mnt");
            std::thread::sleep(Duration::from_millis(milliseconds));
            kill(&pool, daemon);
        }
        verify_load_without(&mut pool, &load, &[0, 3]);
    }
}

#[test]
fn a_power_cut_and_two_lost_disks_lose_nothing_synced() {
    for code in CODES {
        let mut pool = loop_pool(&format!("--chunk-size 1M --code {code}"));
        pool.mount();
        let mut load = Load::new(&pool);
        load.run_until(&mut pool, Pool::kill);
        (0..6).for_each(|disk| cut_power(&pool, disk));
        (0..6).for_each(|disk| restore_power(&pool, disk));
        verify_load_without(&mut pool, &load, &[0, 1]);
        pool.mount_with("rw", &[3, 5]);
        load.verify(&pool);
        pool.remount();
        assert_no_orphans(&mut pool, 4);
    }
}

#[test]
fn recovery_reads_no_more_of_a_larger_pool() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.mount();
    let [small, large] = [MIB, 48 * MIB].map(|length| {
        put(&pool, "file", length);
        pool.remount();
        put(&pool, "last", 100_000);
        pool.kill();
        pool.mount();
        pool.io_count("rchar")
    });
    assert!(large < small + MIB as u64, "{small} bytes were read, and then {large}");
}
