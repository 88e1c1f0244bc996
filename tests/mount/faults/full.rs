//! Disks that fill up.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use super::devices::loop_pool;
use super::{put, sized_pool, verify_file, verify_tree, verify_without, with_tree};
use crate::harness::{CODES, KIB, MIB, Pool, random_bytes};

const PIECE_BYTES: usize = 128 * KIB;

/// Writes a file until there is no room, and returns its length. All that was accepted must sync.
#[track_caller]
pub fn fill(pool: &Pool, name: &str) -> usize {
    let (mut file, mut length) = (File::create(pool.path(name)).unwrap(), 0);
    let piece = random_bytes(1, PIECE_BYTES + 1);
    loop {
        match file.write(&piece[length % piece.len()..]) {
            Ok(count) => length += count,
            Err(error) => break assert_eq!(error.kind(), ErrorKind::StorageFull),
        }
    }
    file.sync_all().unwrap();
    length
}

#[track_caller]
pub fn verify_filling(pool: &Pool, name: &str, length: usize) {
    let (found, piece) = (fs::read(pool.path(name)).unwrap(), random_bytes(1, PIECE_BYTES + 1));
    assert_eq!(found.len(), length);
    assert!(found.chunks(piece.len()).all(|found| piece.starts_with(found)), "{name} has other contents");
}

/// From a mounted pool that has just refused a write.
fn recover_from_full(pool: &mut Pool, length: usize) {
    pool.run("status").ok();
    pool.remount();
    verify_tree(pool);
    verify_filling(pool, "filling", length);
    File::options().write(true).open(pool.path("filling")).unwrap().set_len(length as u64 / 2).unwrap();
    pool.remount();
    verify_filling(pool, "filling", length / 2);
    fs::remove_file(pool.path("filling")).unwrap();
    put(pool, "after", length / 2);
    pool.run("status").ok();
    pool.unmount();
    verify_without(pool, &[1, 2]);
}

#[test]
fn a_full_pool_refuses_writes_and_stays_usable() {
    for code in CODES {
        let mut pool = with_tree(sized_pool(&[12; 6], &format!("--code {code}")));
        let length = fill(&pool, "filling");
        assert!(length > 24 * MIB, "{code} took only {length} bytes");
        recover_from_full(&mut pool, length);
    }
}

#[test]
fn full_ext4_disks_are_not_marked_as_failed() {
    let mut pool = with_tree(loop_pool(""));
    let length = fill(&pool, "filling");
    recover_from_full(&mut pool, length);
}

#[test]
fn one_disk_filled_by_another_program_is_not_marked_as_failed() {
    let mut pool = with_tree(sized_pool(&[32; 6], ""));
    put(&pool, "old", 8 * MIB);
    pool.sh("touch mnt/early && cat /dev/zero > d3/other").exits(1);
    // Whatever gets in before the pool has noticed must be kept too.
    let early = pool.sh("dd if=/dev/zero of=mnt/early bs=1M count=8 conv=fsync");
    early.exits(1).says("No space left");
    assert!(!early.stderr.contains("fsync failed"), "{early:?}");
    pool.run("status").ok();
    pool.remount();
    verify_file(&pool, "old", 8 * MIB);
    pool.sh("truncate -s 4M mnt/old && rm mnt/old mnt/early").ok();
    put(&pool, "after", MIB);
    pool.run("status").ok();
    pool.unmount();
    verify_without(&mut pool, &[0, 1]);
}

#[test]
fn a_pool_full_of_small_files_can_be_emptied() {
    let mut pool = sized_pool(&[4; 6], "");
    pool.mount();
    let contents = random_bytes(1, 6000);
    let error = (0..).find_map(|index| fs::write(pool.path(&format!("file-{index}")), &contents).err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    pool.run("status").ok();
    pool.remount();
    assert!(fs::read(pool.path("file-1000")).unwrap() == contents);
    pool.sh("find mnt -mindepth 1 -delete").ok();
    put(&pool, "after", 8 * MIB);
    pool.run("status").ok();
}
