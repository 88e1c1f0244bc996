//! Where the bytes of packed files lie.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::catalog::query;
use crate::faults::quick_pool;
use crate::harness::{BLOCK, KIB, MIB, Pool, random_bytes, read_at};

#[test]
fn sixteen_parallel_copies_leave_each_file_in_few_extents() {
    let mut pool = Pool::new(6, "");
    pool.mount();
    let contents = Vec::from_iter((0..16).map(|seed| random_bytes(seed, 12 * MIB)));
    let mut files = Vec::from_iter((0..16).map(|index| File::create(pool.path(&format!("{index}"))).unwrap()));
    // Taking strict turns is the worst that a scheduler can do.
    for offset in (0..12 * MIB).step_by(128 * KIB) {
        for (file, bytes) in files.iter_mut().zip(&contents) {
            file.write_all(&bytes[offset..][..128 * KIB]).unwrap();
        }
    }
    drop(files);
    pool.remount();
    for (index, bytes) in contents.iter().enumerate() {
        assert!(fs::read(pool.path(&format!("{index}"))).unwrap() == *bytes);
    }
    pool.unmount();

    let most = query(&pool, "SELECT max(extents) FROM (SELECT count(*) AS extents FROM extent GROUP BY ino)");
    println!("at most {most} extents a file, of 96 writes");
    assert!((1..=8).contains(&most), "{most}");
}

#[test]
fn a_small_overwrite_of_a_packed_file_changes_one_block_on_three_disks() {
    let mut pool = quick_pool(6, "--chunk-size 64M");
    pool.mount();
    for (name, length) in [("odd", 5001), ("photo", 3 * MIB + 17), ("after", 9000)] {
        fs::write(pool.path(name), random_bytes(length as u64, length)).unwrap();
    }
    pool.remount();
    let shards: Vec<PathBuf> = (0..6).flat_map(|disk| pool.file_shards(disk)).collect();
    let blocks = |shard: &PathBuf| fs::read(shard).unwrap().split_off(crate::harness::blocks_start(shard));
    let before = Vec::from_iter(shards.iter().map(blocks));

    let file = File::options().write(true).open(pool.path("photo")).unwrap();
    file.write_all_at(&random_bytes(2, BLOCK), 300 * BLOCK as u64).unwrap();
    drop(file);
    pool.unmount();
    let changed_blocks = |(shard, before): (&PathBuf, &Vec<u8>)| {
        let after = blocks(shard);
        assert_eq!(after.len(), before.len());
        after.chunks(BLOCK).zip(before.chunks(BLOCK)).filter(|(after, before)| after != before).count()
    };
    let mut counts = Vec::from_iter(shards.iter().zip(&before).map(changed_blocks));
    counts.sort_unstable();
    assert_eq!(counts, [0, 0, 0, 1, 1, 1]);
}

#[test]
fn whole_stripes_lie_a_unit_on_each_disk_and_the_tail_wastes_no_parity() {
    let mut pool = quick_pool(6, "--chunk-size 64M --stripe-unit 128K");
    let bytes = random_bytes(1, 2 * MIB + 100 * KIB);
    pool.mount();
    fs::write(pool.path("photo"), &bytes).unwrap();
    pool.unmount();
    for unit in bytes[..2 * MIB].chunks(128 * KIB) {
        let (_, shard, offset) = pool.find_block(&unit[..64]);
        assert!(read_at(&shard, offset, unit.len()) == unit);
    }
    let shard = &pool.file_shards(0)[0];
    assert_eq!(shard.metadata().unwrap().len() as usize - crate::harness::blocks_start(shard), 512 * KIB + 28 * KIB);
    pool.sh("mkdir e0 e1 e2 && mendfs init --parity 1 --stripe-unit 100K e?").exits(2).says("power of two");
}
