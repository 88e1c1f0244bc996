//! Damage that no disk reports.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{BLOCK, block_offsets, filled, flip, last_shard, number, overwrite, put, quick_pool, spoil_row};
use super::{verify_file, verify_tree, verify_without};
use crate::harness::{CODES, MIB, Pool, blocks_start, random_bytes, table_bytes};

/// Damages one disk's files. It may take material from the next disk.
type Damage = fn(&Pool, usize);

fn each_shard(pool: &Pool, disk: usize, damage: impl Fn(&Path)) {
    pool.shards(disk).iter().for_each(|shard| damage(shard));
}

fn length(path: &Path) -> usize {
    path.metadata().unwrap().len() as usize
}

fn zero(path: &Path) {
    overwrite(path, 0, &vec![0; length(path)]);
}

fn shorten(path: &Path) {
    File::options().write(true).open(path).unwrap().set_len(length(path) as u64 / 2).unwrap();
}

fn swap_shards(pool: &Pool, disk: usize) {
    for pair in pool.shards(disk).chunks_exact(2) {
        let bytes = [&pair[1], &pair[0]].map(|shard| fs::read(shard).unwrap());
        pair.iter().zip(bytes).for_each(|(shard, bytes)| fs::write(shard, bytes).unwrap());
    }
}

/// Puts the first block in the second one's place.
fn misplace_block(shard: &Path) {
    let (bytes, start) = (fs::read(shard).unwrap(), blocks_start(shard));
    overwrite(shard, start + BLOCK, &bytes[start..start + BLOCK]);
}

fn flip_in_both_tables(shard: &Path, offset: usize) {
    [table_bytes(shard), 0].iter().for_each(|table| flip(shard, table + offset));
}

/// Takes the shard of the same chunk from the next disk that has one.
fn copy_shard_from_another(pool: &Pool, disk: usize, shard: &Path) {
    let name = shard.strip_prefix(&pool.disks[disk]).unwrap();
    let other = (1..6).map(|step| pool.disks[(disk + step) % 6].join(name)).find(|other| other.exists()).unwrap();
    fs::copy(other, shard).unwrap();
}

fn copy_from_next(pool: &Pool, disk: usize, path: &Path) {
    let name = path.strip_prefix(&pool.disks[disk]).unwrap();
    fs::copy(pool.disks[(disk + 1) % 6].join(name), path).unwrap();
}

fn both_labels(pool: &Pool, disk: usize, damage: impl Fn(&Path)) {
    ["label.0", "label.1"].iter().for_each(|name| damage(&pool.disks[disk].join(name)));
}

const DAMAGES: [(&str, Damage); 21] = [
    ("flipped blocks", |pool, disk| each_shard(pool, disk, |shard| flip(shard, blocks_start(shard) + 9))),
    ("flipped checksums", |pool, disk| each_shard(pool, disk, |shard| flip(shard, 521))),
    ("both checksums flipped", |pool, disk| each_shard(pool, disk, |shard| flip_in_both_tables(shard, 521))),
    ("both headers flipped", |pool, disk| each_shard(pool, disk, |shard| flip_in_both_tables(shard, 41))),
    ("flipped headers", |pool, disk| each_shard(pool, disk, |shard| flip(shard, 41))),
    ("zeroed blocks and checksums", |pool, disk| {
        each_shard(pool, disk, |shard| overwrite(shard, 512, &vec![0; length(shard) - 512]))
    }),
    ("zeroed shards", |pool, disk| each_shard(pool, disk, zero)),
    ("shortened shards", |pool, disk| each_shard(pool, disk, shorten)),
    ("deleted shards", |pool, disk| each_shard(pool, disk, |shard| fs::remove_file(shard).unwrap())),
    ("a deleted folder of shards", |pool, disk| fs::remove_dir_all(pool.disks[disk].join("shards")).unwrap()),
    ("swapped shards", swap_shards),
    ("misplaced blocks", |pool, disk| each_shard(pool, disk, misplace_block)),
    ("another disk's shards", |pool, disk| each_shard(pool, disk, |shard| copy_shard_from_another(pool, disk, shard))),
    ("a flipped label", |pool, disk| flip(&pool.disks[disk].join("label.0"), 30)),
    ("another disk's label", |pool, disk| copy_from_next(pool, disk, &pool.disks[disk].join("label.1"))),
    ("shortened labels", |pool, disk| both_labels(pool, disk, shorten)),
    ("deleted labels", |pool, disk| both_labels(pool, disk, |label| fs::remove_file(label).unwrap())),
    ("a zeroed journal", |pool, disk| zero(&pool.disks[disk].join("journal"))),
    ("a shortened journal", |pool, disk| shorten(&pool.disks[disk].join("journal"))),
    ("a deleted journal", |pool, disk| fs::remove_file(pool.disks[disk].join("journal")).unwrap()),
    ("another disk's journal", |pool, disk| copy_from_next(pool, disk, &pool.disks[disk].join("journal"))),
];

fn error_counts(pool: &Pool) -> Vec<u64> {
    pool.status()["disks"].as_array().unwrap().iter().map(|disk| number(&disk["checksum_errors"])).collect()
}

/// Each kind strikes two disks. The next strikes two others, so it finds out if the first was not healed.
fn survive_every_kind(code: &str) {
    let mut pool = filled(code);
    for (round, (kind, damage)) in DAMAGES.into_iter().enumerate() {
        eprintln!("{kind}");
        let (struck, before) = ([round % 3, round % 3 + 3], error_counts(&pool));
        struck.iter().for_each(|disk| damage(&pool, *disk));
        verify_without(&mut pool, &[]);
        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) > 0);
        for (disk, after) in error_counts(&pool).into_iter().enumerate() {
            assert_eq!(after > before[disk], struck.contains(&disk), "the count of disk {disk}");
        }
        assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
    }
    pool.run("status").ok();
    verify_without(&mut pool, &[1, 2]);
}

#[test]
fn every_kind_of_rot_is_served_counted_and_healed_with_diagonal() {
    survive_every_kind("diagonal");
}

#[test]
fn every_kind_of_rot_is_served_counted_and_healed_with_transfer() {
    survive_every_kind("transfer");
}

#[test]
fn every_kind_of_rot_is_served_counted_and_healed_with_rs() {
    survive_every_kind("rs");
}

/// An unmounted pool whose last chunk is all of `file`, and has several rows in every code.
fn with_file(code: &str) -> Pool {
    let mut pool = quick_pool(6, &format!("--chunk-size 4M --code {code}"));
    pool.mount();
    put(&pool, "file", 4 * MIB);
    pool.unmount();
    pool
}

#[test]
fn reading_heals_rot_on_all_disks_while_no_row_loses_more_than_two() {
    for code in CODES {
        let mut pool = with_file(code);
        let shards: Vec<_> = (0..6).map(|disk| last_shard(&pool, disk)).collect();
        let (intact, offsets) =
            (Vec::from_iter(shards.iter().map(|shard| fs::read(shard).unwrap())), block_offsets(&shards[0]));
        let rows = [0, offsets.len() / 2 + 5, offsets.len() - 1];
        shards.iter().enumerate().for_each(|(disk, shard)| flip(shard, offsets[rows[disk / 2]]));
        pool.mount();
        verify_file(&pool, "file", 4 * MIB);
        pool.unmount();
        // A read has no cause to look at the parity of a row whose data is good.
        let healed = (0..6).filter(|disk| fs::read(&shards[*disk]).unwrap() == intact[*disk]);
        let counted = error_counts(&pool);
        assert!(healed.filter(|disk| counted[*disk] > 0).count() >= 4, "{counted:?}");
        pool.run("scrub").ok();
        assert!(shards.iter().zip(&intact).all(|(shard, intact)| fs::read(shard).unwrap() == *intact));
    }
}

#[test]
fn past_the_parity_reads_fail_and_the_rest_of_the_file_stays() {
    for code in CODES {
        let mut pool = with_file(code);
        spoil_row(&pool, 0..3);
        pool.mount();
        assert_eq!(fs::read(pool.path("file")).map(drop).unwrap_err().raw_os_error(), Some(libc::EIO));
        let (file, mut failures) = (File::open(pool.path("file")).unwrap(), 0);
        for (index, expected) in random_bytes(4 * MIB as u64, 4 * MIB).chunks(BLOCK).enumerate() {
            let mut found = [0; BLOCK];
            match file.read_exact_at(&mut found, (index * BLOCK) as u64) {
                Ok(()) => assert!(found == expected, "block {index} is wrong"),
                Err(error) => failures += u32::from(error.raw_os_error() == Some(libc::EIO) && index < MIB / BLOCK),
            }
        }
        assert!(failures > 0);
        file.read_exact_at(&mut vec![0; 3 * MIB], MIB as u64).unwrap();
    }
}

#[test]
fn a_listing_past_the_parity_fails_and_is_never_shorter() {
    let mut pool = quick_pool(6, "");
    pool.mount();
    pool.sh("mkdir mnt/many && cd mnt/many && seq -f 'a-name-that-is-rather-long-%05g' 3000 | xargs touch").ok();
    pool.unmount();
    for (_, copy) in pool.catalog_copies() {
        let bytes = fs::read(&copy).unwrap();
        let places = Vec::from_iter((0..bytes.len()).filter(|offset| bytes[*offset..].starts_with(b"long-01500")));
        assert!(!places.is_empty());
        places.into_iter().for_each(|offset| flip(&copy, offset));
    }
    pool.mount();
    pool.sh("ls -l mnt/many > /dev/null || exit 9").exits(9).says("Input/output error");
    pool.run("scrub").exits(4).says("unrecoverable: /lost+found");
    pool.remount();
    assert_eq!(pool.sh("find mnt/many mnt/lost+found -type f | wc -l").ok().stdout, "3000\n");
}

#[test]
fn damaged_journals_after_a_kill_roll_nothing_back() {
    for code in CODES {
        let mut pool = super::with_tree(quick_pool(6, &format!("--chunk-size 1M --code {code}")));
        pool.remount();
        put(&pool, "first", 50_000);
        put(&pool, "second", 60_000);
        pool.kill();
        flip(&pool.disks[0].join("journal"), BLOCK + 40);
        zero(&pool.disks[3].join("journal"));
        pool.mount();
        pool.wait_for_state("healthy");
        pool.unmount();
        pool.mount_with("ro", &[1, 2]);
        verify_tree(&pool);
        verify_file(&pool, "first", 50_000);
        verify_file(&pool, "second", 60_000);
    }
}
