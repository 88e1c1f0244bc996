//! Disks that were away, and old copies of disks.

use std::fs;

use super::{filled, number, put, quick_pool, verify_file, verify_tree, verify_without};
use crate::harness::{CODES, MIB, Pool, random_bytes};

/// Overwrites, adds, renames and deletes, in the mounted pool and in its model alike.
fn change_tree(pool: &Pool) {
    pool.sh("head -c 70000 /dev/urandom > patch
        for tree in tree mnt/tree; do
            dd if=patch of=$tree/size-3145805 bs=70000 seek=20 conv=notrunc status=none
            cp patch $tree/new
            mv $tree/size-4095 $tree/renamed
            rm $tree/size-262145
            touch -r patch $tree/size-3145805 $tree/new
        done
        sync mnt/tree")
        .ok();
}

#[test]
fn a_disk_that_was_away_catches_up_at_the_cost_of_what_changed() {
    for code in CODES {
        let mut pool = filled(code);
        pool.mount();
        put(&pool, "unchanged", 16 * MIB);
        pool.unmount();
        pool.mount_with("rw", &[2]);
        change_tree(&pool);
        pool.unmount();
        pool.run("status").exits(3).says("behind");
        verify_without(&mut pool, &[0]);
        let rebuilt = number(&pool.run("repair --json").ok().json()["bytes_rebuilt"]);
        assert!((1..=MIB as u64).contains(&rebuilt), "{code}: {rebuilt} bytes were rebuilt");
        assert_eq!(pool.file_shards(2).len(), pool.file_shards(0).len());
        verify_without(&mut pool, &[0, 1]);
    }
}

#[test]
fn a_disk_that_returns_while_mounted_catches_up_by_itself() {
    for code in CODES {
        let mut pool = filled(code);
        pool.mount();
        pool.sh("mv disks/3 disks/away").ok();
        pool.wait_for_state("degraded");
        change_tree(&pool);
        pool.sh("mv disks/away disks/3").ok();
        pool.wait_for_state("healthy");
        pool.unmount();
        verify_without(&mut pool, &[0, 1]);
    }
}

#[test]
fn old_copies_of_disks_or_of_their_shards_are_not_trusted() {
    for (code, part) in CODES.into_iter().flat_map(|code| [(code, ""), (code, "/shards")]) {
        let mut pool = filled(code);
        pool.sh(&format!("cp -a disks/0{part} disks/old0 && cp -a disks/4{part} disks/old4")).ok();
        pool.mount();
        change_tree(&pool);
        pool.unmount();
        pool.sh(&format!("for disk in 0 4; do rm -r disks/$disk{part}; mv disks/old$disk disks/$disk{part}; done"))
            .ok();
        pool.mount();
        verify_tree(&pool);
        pool.wait_for_state("healthy");
        pool.unmount();
        verify_without(&mut pool, &[1, 2]);
    }
}

#[test]
fn a_file_that_only_waits_for_disks_is_not_remembered_as_lost() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.sh("cp disks/0/label.0 old-label").ok();
    pool.mount();
    put(&pool, "file", MIB);
    pool.unmount();
    // Disk 0 is as if its catch-up had stopped between the catalog and the file.
    pool.sh("cp old-label disks/0/label.0 && cp old-label disks/0/label.1").ok();
    fs::remove_file(super::last_shard(&pool, 0)).unwrap();
    pool.sh("mendfs repair disks/[0-3]").exits(4).says("unrecoverable: /file");
    pool.run("repair").ok();
    pool.run("status").ok();
}

#[test]
fn halves_that_were_written_apart_are_not_mixed() {
    let mut pool = quick_pool(4, "");
    for (name, absent) in [("left", [2, 3]), ("right", [0, 1])] {
        pool.mount_with("rw", &absent);
        put(&pool, name, 100_000);
        pool.unmount();
    }
    pool.sh("mendfs mount disks/* mnt").exits(4).says("written apart");
    pool.mount_with("rw", &[2, 3]);
    verify_file(&pool, "left", 100_000);
}

#[test]
fn any_sequence_of_absences_gives_current_data_or_a_refusal() {
    let (mut pool, mut random) = (quick_pool(6, "--chunk-size 1M"), fastrand::Rng::with_seed(3));
    let (mut current, mut served, mut refused) = (random_bytes(0, MIB), 0, 0);
    pool.mount();
    fs::write(pool.path("file"), &current).unwrap();
    pool.unmount();
    for round in 1..25 {
        let present = random.choose_multiple(0..6, 4 + round % 2).into_iter().map(|disk| format!("disks/{disk} "));
        let run = pool.sh(&format!("mendfs mount {} mnt 2>> mounts.log", present.collect::<String>()));
        if run.code != Some(0) {
            run.exits(4);
            refused += 1;
            continue;
        }
        match fs::read(pool.path("file")) {
            Ok(found) => {
                assert!(found == current, "round {round} served the past");
                served += 1;
                current = random_bytes(round as u64, MIB);
                fs::write(pool.scratch.path("next"), &current).unwrap();
                pool.sh("dd if=next of=mnt/file bs=1M conv=notrunc,fsync").ok();
            }
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                refused += 1;
            }
        }
        crate::harness::wait_until("the mount is not busy", || pool.sh("umount mnt").code == Some(0));
    }
    assert!(served > 1 && refused > 1, "{served} served, {refused} refused");
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == current);
    pool.wait_for_state("healthy");
}
