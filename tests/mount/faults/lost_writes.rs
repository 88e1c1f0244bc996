//! Writes that a disk reported as done and dropped. Whichever they were, a read must notice.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::{number, quick_pool};
use crate::harness::{BLOCK, CODES, MIB, Pool, overwrite, random_bytes, table_bytes};

const CHANGED: Range<usize> = 600 * BLOCK..601 * BLOCK;

/// An unmounted pool with `file`, whose bytes it returns, in which one disk has lost the writes to `parts` of a shard.
fn with_lost_write(code: &str, parts: impl Fn(usize, usize) -> Vec<Range<usize>>) -> (Pool, Vec<u8>, usize) {
    let mut pool = quick_pool(6, &format!("--chunk-size 16M --code {code}"));
    let mut bytes = random_bytes(1, 4 * MIB);
    pool.mount();
    fs::write(pool.path("file"), &bytes).unwrap();
    pool.unmount();
    let (disk, shard, offset) = pool.find_block(&bytes[CHANGED]);
    let old = fs::read(&shard).unwrap();

    change(&mut pool, &mut bytes, 2);
    for part in parts(table_bytes(&shard), offset) {
        overwrite(&shard, part.start, &old[part]);
    }
    (pool, bytes, disk)
}

fn change(pool: &mut Pool, bytes: &mut [u8], seed: u64) {
    bytes[CHANGED].copy_from_slice(&random_bytes(seed, BLOCK));
    pool.mount();
    File::options()
        .write(true)
        .open(pool.path("file"))
        .unwrap()
        .write_all_at(&bytes[CHANGED], CHANGED.start as u64)
        .unwrap();
    pool.unmount();
}

#[track_caller]
fn verify(pool: &mut Pool, bytes: &[u8], absent: &[usize]) {
    pool.mount_with("ro", absent);
    assert!(fs::read(pool.path("file")).unwrap() == bytes);
    pool.unmount();
}

/// The block with its checksums in both tables, under the new headers.
fn block_and_sums(table: usize, block: usize) -> Vec<Range<usize>> {
    vec![512..table, table + 512..2 * table, block..block + BLOCK]
}

#[test]
fn any_mix_of_lost_writes_is_caught_by_the_read_and_healed() {
    for lost in 1..32 {
        let parts = |table: usize, block: usize| {
            let all = [0..512, table..table + 512].into_iter().chain(block_and_sums(table, block));
            all.enumerate().filter(|(index, _)| lost >> index & 1 == 1).map(|(_, part)| part).collect()
        };
        let (mut pool, bytes, disk) = with_lost_write(CODES[lost % 3], parts);
        verify(&mut pool, &bytes, &[]);
        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) > 0, "{lost:05b}");
        assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0, "{lost:05b}");
        verify(&mut pool, &bytes, &[(disk + 1) % 6, (disk + 2) % 6]);
    }
}

#[test]
fn a_lost_write_is_not_built_upon_by_an_overwrite_or_a_repair() {
    for code in CODES {
        let (mut pool, mut bytes, disk) = with_lost_write(code, block_and_sums);
        change(&mut pool, &mut bytes, 3);
        verify(&mut pool, &bytes, &[disk]);
        pool.run("scrub").ok();
        verify(&mut pool, &bytes, &[]);

        let (mut pool, bytes, disk) = with_lost_write(code, block_and_sums);
        let dead = (disk + 1) % 6;
        pool.wipe(dead);
        pool.run(&format!("repair --onto disks/{dead}")).ok();
        verify(&mut pool, &bytes, &[disk, (disk + 2) % 6]);
    }
}
