//! Repairs that meet trouble of their own.

use super::{assert_no_orphans, filled, kill, number, put, quick_pool, sized_pool, spoil_row, start};
use super::{verify_file, verify_without, wait_for_progress, with_tree};
use crate::harness::{CODES, MIB, Pool, blocks_start, wait_until};

const FILE_BYTES: usize = 32 * MIB;

fn with_disk_lost(code: &str) -> Pool {
    let mut pool = quick_pool(6, &format!("--chunk-size 256K --code {code}"));
    pool.mount();
    put(&pool, "file", FILE_BYTES / 2);
    put(&pool, "other", FILE_BYTES / 2);
    pool.unmount();
    pool.wipe(2);
    pool
}

fn verify_files_without(pool: &mut Pool, absent: &[usize]) {
    pool.mount_with("ro", absent);
    ["file", "other"].iter().for_each(|name| verify_file(pool, name, FILE_BYTES / 2));
    pool.unmount();
}

#[test]
fn a_killed_repair_goes_on_where_it_was() {
    for code in CODES {
        let mut pool = with_disk_lost(code);
        let all = pool.shards(0).iter().map(|shard| crate::harness::space_used(shard)).sum::<u64>();
        let repair = start(&pool, &format!("repair --rate {} --onto disks/2 disks/*", all / 3));
        wait_until("part is rebuilt", || pool.shards(2).len() > pool.shards(0).len() / 3);
        kill(&pool, repair);
        pool.run("status").exits(3);
        verify_files_without(&mut pool, &[4]);
        let rest = number(&pool.run("repair --json").ok().json()["bytes_rebuilt"]);
        assert!((1..all * 7 / 8).contains(&rest), "{rest} of {all} bytes were left");
        pool.run("status").ok();
        verify_files_without(&mut pool, &[0, 1]);
    }
}

#[test]
fn a_daemon_killed_in_a_repair_finishes_it_at_the_next_mount() {
    for code in CODES {
        let mut pool = with_disk_lost(code);
        pool.mount();
        let repair = start(&pool, "repair --rate 2M --onto disks/2 mnt");
        wait_for_progress(&pool, MIB);
        put(&pool, "during", MIB + 5);
        pool.kill();
        assert_ne!(pool.scratch.wait(repair).code, Some(0));
        pool.mount_with("rw", &[5]);
        verify_file(&pool, "during", MIB + 5);
        pool.remount();
        pool.wait_for_state("healthy");
        pool.unmount();
        verify_files_without(&mut pool, &[0, 1]);
        pool.mount();
        assert_no_orphans(&mut pool, 4);
    }
}

#[test]
fn a_second_disk_may_go_during_a_repair() {
    for code in CODES {
        let mut pool = with_disk_lost(code);
        pool.mount();
        let repair = start(&pool, "repair --rate 12M --onto disks/2 mnt");
        wait_until("the repair has begun", || !pool.shards(2).is_empty());
        pool.wipe(4);
        pool.scratch.wait(repair).ok();
        pool.unmount();
        verify_files_without(&mut pool, &[0, 4]);
    }
}

#[test]
fn a_bad_block_on_a_helper_is_healed_and_not_passed_on() {
    for code in CODES {
        let mut pool = filled(code);
        pool.mount();
        put(&pool, "file", MIB);
        pool.unmount();
        // Every disk is lost once, so that the bad block meets every plan.
        for lost in 0..6 {
            let shard = super::last_shard(&pool, lost);
            let blocks = || std::fs::read(&shard).unwrap().split_off(blocks_start(&shard));
            let intact = blocks();
            spoil_row(&pool, [(lost + 1) % 6]);
            pool.wipe(lost);
            pool.run(&format!("repair --onto disks/{lost}")).ok();
            assert!(blocks() == intact, "{code}: disk {lost} was rebuilt wrong");
            pool.run("scrub").ok();
        }
        verify_without(&mut pool, &[0, 1]);
    }
}

#[test]
fn a_wrong_target_is_refused_before_any_work() {
    let mut pool = with_tree(sized_pool(&[32; 6], ""));
    put(&pool, "file", 16 * MIB);
    pool.unmount();
    pool.sh("umount d3 && mkdir d0/inside shared").ok();
    pool.scratch.tmpfs("small", "3m");
    // The scratch folder need not be on the root filesystem.
    let on_root = tempfile::Builder::new().prefix("mendfs-test-").tempdir_in("/").unwrap();
    let refusals = [
        (on_root.path().to_str().unwrap(), "root filesystem"),
        ("shared", "same filesystem as"),
        ("d0/inside", "lies inside"),
        ("small", "too small"),
        ("tree", "not empty"),
    ];
    pool.sh("mkdir d1/beside && mount --bind d1/beside shared").ok();
    for (target, reason) in refusals {
        pool.run(&format!("repair --onto {target}")).exits(1).says(reason);
        assert!(!pool.scratch.path(target).join("journal").exists());
    }
    pool.run("repair --force --onto small").exits(1).says("too small");
    pool.run("repair --force --onto shared").ok();
    pool.disks[3] = pool.scratch.path("shared");
    verify_without(&mut pool, &[0, 2]);
}
