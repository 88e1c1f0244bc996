//! Getting files out without writing to the pool: `extract` and `-o ro`.

use std::fs;

use serde_json::json;

use super::{BLOCK, filled, put, quick_pool, spoil_row, verify_file, verify_tree, with_tree};
use crate::harness::{CODES, MIB, Pool, assert_same_tree, random_bytes};

/// The names, times and contents of all that the disks hold.
fn fingerprint(pool: &Pool) -> String {
    pool.sh("find disks -printf '%p %s %T@ %C@\\n' -type f -exec cksum {} +").ok().stdout.clone()
}

#[test]
fn a_crashed_rotten_and_degraded_pool_is_read_without_a_write() {
    for code in CODES {
        let mut pool = with_tree(quick_pool(6, &format!("--chunk-size 1M --code {code}")));
        put(&pool, "last", MIB);
        pool.kill();
        spoil_row(&pool, [0]);
        pool.wipe(3);
        let before = fingerprint(&pool);
        pool.run("extract --to out").ok();
        assert_same_tree(&pool.scratch.path("tree"), &pool.scratch.path("out/tree"));
        assert!(fs::read(pool.scratch.path("out/last")).unwrap() == random_bytes(MIB as u64, MIB));
        pool.mount_with("ro", &[]);
        verify_tree(&pool);
        verify_file(&pool, "last", MIB);
        pool.sh("touch mnt/new").exits(1).says("Read-only");
        pool.run("scrub").exits(1).says("read-only");
        pool.unmount();
        assert_eq!(fingerprint(&pool), before);
    }
}

#[test]
fn extract_salvages_what_it_can_and_lists_the_rest() {
    let mut pool = filled("diagonal");
    pool.mount();
    put(&pool, "lost", MIB);
    pool.unmount();
    spoil_row(&pool, 0..6);
    assert_eq!(pool.run("extract --json --to out").exits(4).json()["unrecoverable"], json!(["/lost"]));
    assert_same_tree(&pool.scratch.path("tree"), &pool.scratch.path("out/tree"));
    assert!(!pool.scratch.path("out/lost").exists());
    let partial = fs::read(pool.scratch.path("out/lost.partial")).unwrap();
    assert!(partial[4 * BLOCK..] == random_bytes(MIB as u64, MIB)[4 * BLOCK..]);
    pool.run("extract --to out").exits(1).says("not empty");
}

#[test]
fn extract_keeps_a_file_that_has_a_lost_one_s_partial_name() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.mount();
    put(&pool, "lost", MIB);
    put(&pool, "lost.partial", 100);
    pool.unmount();
    spoil_row(&pool, 0..6);
    assert_eq!(pool.run("extract --json --to out").exits(4).json()["unrecoverable"], json!(["/lost"]));
    assert_eq!(fs::read(pool.scratch.path("out/lost.partial")).unwrap(), random_bytes(100, 100));
}

#[test]
fn extract_saves_the_files_that_missed_the_lost_disks_of_a_wide_pool() {
    let mut pool = quick_pool(9, "--data 2 --parity 1 --chunk-size 1M");
    let spare: Vec<usize> = (0..9).filter(|disk| pool.shards(*disk).is_empty()).collect();
    pool.mount();
    (0..18).for_each(|index| put(&pool, &format!("file-{index}"), 300_000 + index));
    pool.unmount();
    spare[..3].iter().for_each(|disk| pool.wipe(*disk));
    let report = pool.run("extract --json --to out").exits(4).json();
    let lost = report["unrecoverable"].as_array().unwrap();
    assert!(lost.len() < 18);
    for index in 0..18 {
        let expected = (!lost.contains(&json!(format!("/file-{index}"))))
            .then(|| random_bytes(300_000 + index as u64, 300_000 + index));
        assert!(fs::read(pool.scratch.path(format!("out/file-{index}"))).ok() == expected, "file {index}");
    }
}
