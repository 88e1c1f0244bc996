//! Writing while R disks are away and one more block is bad. Whatever is accepted must be stored.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::faults::{put, quick_pool, verify_file};
use crate::harness::{BLOCK, Pool, blocks_start, flip, node_of, random_bytes};

/// Where the first block of a file lies: its offset, and by node the disks and shards of its chunk.
struct Row {
    offset: usize,
    shards: Vec<(usize, PathBuf)>,
}

impl Row {
    fn of(pool: &Pool, first_block: &[u8]) -> Self {
        let (_, found, offset) = pool.find_block(first_block);
        let on_disk =
            |disk| Some((disk, pool.shards(disk).into_iter().find(|shard| shard.file_name() == found.file_name())?));
        let mut shards = Vec::from_iter((0..6).filter_map(on_disk));
        shards.sort_by_key(|(_, shard)| node_of(shard));
        Self { offset, shards }
    }

    fn spoil(&self, node: usize) {
        flip(&self.shards[node].1, self.offset + 9);
    }

    fn disks(&self, nodes: [usize; 2]) -> [usize; 2] {
        nodes.map(|node| self.shards[node].0)
    }
}

/// A pool whose only pack holds the file `first`, and the row in which that starts.
fn with_first_file(length: usize) -> (Pool, Vec<u8>, Row) {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    let contents = random_bytes(1, length);
    pool.mount();
    fs::write(pool.path("first"), &contents).unwrap();
    pool.unmount();
    let row = Row::of(&pool, &contents[..BLOCK]);
    (pool, contents, row)
}

#[test]
fn a_new_file_neither_lands_in_a_dead_row_nor_harms_its_neighbour() {
    for spoiled in [0, 4] {
        let (mut pool, contents, row) = with_first_file(BLOCK);
        row.spoil(spoiled);
        pool.mount_with("rw", &row.disks([1, 2]));
        put(&pool, "new", 50_000);
        pool.unmount();
        pool.mount_with("ro", &row.disks([1, 2]));
        verify_file(&pool, "new", 50_000);
        pool.unmount();

        pool.run("scrub").ok();
        pool.mount();
        assert!(fs::read(pool.path("first")).unwrap() == contents);
    }
}

#[test]
fn a_pack_that_was_begun_without_the_disks_is_not_extended_in_a_dead_row() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    let contents = random_bytes(1, BLOCK);
    pool.mount_with("rw", &[0, 1]);
    fs::write(pool.path("first"), &contents).unwrap();
    pool.sh("sync mnt/first").ok();
    for disk in 2..6 {
        let shard = &pool.file_shards(disk)[0];
        flip(shard, blocks_start(shard) + 9);
    }
    put(&pool, "new", 50_000);
    pool.unmount();
    pool.run("repair").exits(4).says("/first");
    for absent in [[0, 1], [2, 3], [4, 5]] {
        pool.mount_with("ro", &absent);
        verify_file(&pool, "new", 50_000);
        pool.unmount();
    }
}

#[test]
fn an_overwrite_that_could_be_stored_nowhere_is_refused() {
    let (mut pool, contents, row) = with_first_file(4 * BLOCK);
    row.spoil(4);
    pool.mount_with("rw", &row.disks([1, 2]));
    let file = File::options().write(true).open(pool.path("first")).unwrap();
    let written = file.write_all_at(&random_bytes(2, BLOCK), BLOCK as u64).and_then(|()| file.sync_all());
    assert_eq!(written.unwrap_err().raw_os_error(), Some(libc::EIO));
    drop(file);
    pool.unmount();

    pool.run("scrub").ok();
    pool.mount();
    assert!(fs::read(pool.path("first")).unwrap() == contents);
}
