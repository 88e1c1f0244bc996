//! What snapshots cost, and how their space comes back.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::faults::full::{fill, verify_filling};
use crate::faults::{assert_no_orphans, number, put, quick_pool, sized_pool, verify_file};
use crate::harness::{KIB, MIB, Pool, random_bytes, space_used, wait_until};

fn used_bytes(pool: &Pool) -> u64 {
    pool.disks.iter().map(|disk| space_used(&disk.join("shards"))).sum()
}

fn unique_bytes(pool: &Pool) -> Vec<usize> {
    let listed = pool.run("snapshot list --json").ok().json();
    listed.as_array().unwrap().iter().map(|snapshot| number(&snapshot["unique_bytes"]) as usize).collect()
}

#[test]
fn scattered_overwrites_cost_about_their_size_and_only_the_first_time() {
    const BYTES: usize = 64 * MIB;
    let mut pool = Pool::new(6, "");
    pool.mount();
    put(&pool, "image", BYTES);
    pool.run("snapshot create before").ok();
    let mut expected = random_bytes(BYTES as u64, BYTES);
    let mut growth_of_overwriting = |pool: &mut Pool, byte: u8| {
        pool.remount();
        let (before, file) = (used_bytes(pool), File::options().write(true).open(pool.path("image")).unwrap());
        for offset in (0..BYTES).step_by(BYTES / 128) {
            expected[offset..][..4 * KIB].fill(byte);
            file.write_all_at(&[byte; 4 * KIB], offset as u64).and_then(|()| file.sync_data()).unwrap();
        }
        drop(file);
        pool.remount();
        assert!(fs::read(pool.path("image")).unwrap() == expected);
        used_bytes(pool).saturating_sub(before) as usize
    };

    let (first, second) = (growth_of_overwriting(&mut pool, 1), growth_of_overwriting(&mut pool, 2));
    println!("128 overwrites under a snapshot took {first} bytes, and {second} the second time");
    assert!(first < 4 * MIB && second < 64 * KIB);
    assert_eq!(unique_bytes(&pool), [128 * 4 * KIB]);
    verify_file(&pool, ".snapshots/before/image", BYTES);
}

#[test]
fn the_list_tells_what_each_alone_holds_and_status_what_all_do() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.mount();
    put(&pool, "in-both", 4 * MIB);
    put(&pool, "in-first", 2 * MIB);
    pool.sh("mendfs snapshot create first mnt; rm mnt/in-first").ok();
    put(&pool, "in-second", 64 * KIB);
    pool.sh("mendfs snapshot create second mnt; rm mnt/in-*").ok();
    wait_until("the files are gone", || unique_bytes(&pool) == [2 * MIB, 64 * KIB]);
    wait_until("all is counted", || pool.status()["snapshot_bytes"] == 6 * MIB + 64 * KIB);
    pool.run("status").ok().says("by 2 snapshots");

    pool.run("snapshot delete second").ok();
    wait_until("the first has the rest", || unique_bytes(&pool) == [6 * MIB]);
    verify_file(&pool, ".snapshots/first/in-both", 4 * MIB);
    pool.unmount();
    assert_eq!(pool.status()["snapshot_bytes"], 6 * MIB);
    pool.run("snapshot delete first").ok();
    assert!(used_bytes(&pool) < MIB as u64);
}

#[test]
fn a_full_pool_deletes_files_and_snapshots_and_has_its_space_back() {
    let mut pool = sized_pool(&[16; 6], "");
    pool.mount();
    put(&pool, "kept", 8 * MIB);
    pool.run("snapshot create first").ok();
    let length = fill(&pool, "filling");
    pool.run("snapshot create full").ok();

    let file = File::options().write(true).open(pool.path("kept")).unwrap();
    let refusal = (0..8).find_map(|index| file.write_all_at(&[7; MIB], index * MIB as u64).err());
    assert_eq!(refusal.unwrap().kind(), std::io::ErrorKind::StorageFull);
    drop(file);
    pool.sh("rm mnt/filling").ok();
    pool.remount();
    verify_filling(&pool, ".snapshots/full/filling", length);

    pool.run("snapshot delete full").ok();
    wait_until("the space is back", || number(&pool.status()["free_bytes"]) as usize > length * 8 / 10);
    assert!(fill(&pool, "again") > length * 8 / 10);
    verify_file(&pool, ".snapshots/first/kept", 8 * MIB);
    pool.run("snapshot delete first").ok();
    wait_until("nothing is held", || pool.status()["snapshot_bytes"] == 0);
    assert_no_orphans(&mut pool, 4);
}

/// Each of these frees nothing under a snapshot, and needs more rows in the catalog than the disks' margins have room for.
#[test]
fn rows_for_a_snapshot_never_overfill_a_full_pool() {
    let deletions = [
        "exec 3< mnt/sparse; rm mnt/sparse; sync mnt",
        "python3 -c 'import ctypes, os; file = os.open(\"mnt/dense\", os.O_RDWR); long = ctypes.c_long
for block in range(0, 6000, 2): ctypes.CDLL(None).fallocate(file, 3, long(block * 4096), long(4096))'",
        "rm mnt/attributes || true",
    ];
    let mut pool = sized_pool(&[28; 6], "");
    pool.mount_with("outage_wait=0", &[]);
    let sparse = File::create(pool.path("sparse")).unwrap();
    sparse.set_len(1 << 30).unwrap();
    (0..3000).for_each(|index| sparse.write_all_at(b"x", index * 32 * KIB as u64).unwrap());
    drop(sparse);
    put(&pool, "dense", 24 * MIB);
    pool.sh(
        "touch mnt/attributes; for n in {1..15}; do setfattr -n user.$n -v $(printf %064000d 1) mnt/attributes; done",
    )
    .ok();
    pool.run("snapshot create before").ok();
    fill(&pool, "filling");

    for deletion in deletions {
        pool.sh(&format!("{deletion}\nsync mnt")).ok();
        pool.run("status").ok();
    }
    pool.remount();
    verify_file(&pool, ".snapshots/before/dense", 24 * MIB);
    pool.sh("mendfs snapshot delete before mnt; rm mnt/*").ok();
    wait_until("all is freed", || used_bytes(&pool) < 8 * MIB as u64 && pool.status()["snapshot_bytes"] == 0);
}

#[test]
fn a_file_that_was_deleted_before_the_snapshot_is_not_kept() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    put(&pool, "file", 4 * MIB);
    pool.sh("exec 3< mnt/file; rm mnt/file; mendfs snapshot create now mnt").ok();
    pool.unmount();
    assert_eq!(pool.status()["snapshot_bytes"], 0);
    pool.run("snapshot rollback now").ok();
    pool.run("scrub").ok();
}
