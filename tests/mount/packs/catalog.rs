//! The catalog's copies, and what does not grow with it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::faults::{quick_pool, sized_pool, verify_without, with_tree};
use crate::harness::{BLOCK, KIB, Pool, blocks_start, flip, random_bytes};

/// The one number that `sql` gives on the catalog of an unmounted pool.
pub fn query(pool: &Pool, sql: &str) -> i64 {
    let (_, copy) = &pool.catalog_copies()[0];
    let path = pool.scratch.path("catalog.db");
    fs::write(&path, &fs::read(copy).unwrap()[blocks_start(copy)..]).unwrap();
    rusqlite::Connection::open(path).unwrap().query_row(sql, [], |row| row.get(0)).unwrap()
}

#[test]
fn the_names_outlast_two_dead_disks_and_a_bad_block_in_every_page() {
    let mut pool = with_tree(quick_pool(6, ""));
    pool.unmount();
    let copies = pool.catalog_copies();
    assert_eq!(copies.len(), 4);
    let pages = (blocks_start(&copies[0].1)..copies[0].1.metadata().unwrap().len() as usize).step_by(BLOCK);
    for (number, offset) in pages.enumerate() {
        flip(&copies[2 + number % 2].1, offset + 100);
    }
    verify_without(&mut pool, &[copies[0].0, copies[1].0]);
}

#[test]
fn the_number_of_copies_follows_the_parity_and_the_disks() {
    let mut pool = with_tree(sized_pool(&[48; 2], "--parity 1"));
    let mut expect_copies = |command: &str, copies: usize| {
        if let Some(name) = command.strip_prefix("add --disk ") {
            pool.disks.push(pool.scratch.tmpfs(name, "48m"));
        }
        pool.run(command).ok();
        assert_eq!(pool.catalog_copies().len(), copies, "after {command}");
    };
    expect_copies("scrub", 2);
    expect_copies("add --disk d2", 3);
    expect_copies("add --disk d3", 3);
    expect_copies("convert --parity 2", 4);
    expect_copies("remove --disk d3", 3);
    pool.unmount();
    verify_without(&mut pool, &[0, 1, 3]);
}

#[test]
fn labels_and_the_cost_of_an_fsync_do_not_grow_with_the_number_of_files() {
    let mut pool = quick_pool(6, "--chunk-size 64K");
    let mut measure = |folder: &str, files: usize| {
        pool.mount();
        pool.sh(&format!("mkdir mnt/{folder} && cd mnt/{folder} && seq -f %0200g {files} | xargs touch")).ok();
        let file = File::create(pool.path(&format!("{folder}/log"))).unwrap();
        file.write_all_at(&random_bytes(1, BLOCK), 0).and_then(|()| file.sync_all()).unwrap();
        drop(file);
        pool.remount();

        let (file, before) =
            (File::options().write(true).open(pool.path(&format!("{folder}/log"))).unwrap(), pool.io_count("wchar"));
        for seed in 0..50 {
            file.write_all_at(&random_bytes(seed, BLOCK), 0).and_then(|()| file.sync_all()).unwrap();
        }
        let written_bytes = pool.io_count("wchar") - before;
        drop(file);
        pool.unmount();
        (pool.disks[0].join("label.0").metadata().unwrap().len(), written_bytes)
    };
    let (few, many) = (measure("few", 100), measure("many", 20_000));
    println!("label and 50 fsyncs, in bytes: {few:?} and {many:?}");
    // Each opening adds an epoch to the label, until there are 128.
    assert!(many.0 <= few.0 + 80 && many.1 <= few.1 * 5 / 4, "{few:?} and {many:?}");
}

#[test]
fn a_file_of_thousands_of_chunks_is_cut_punched_and_deleted_in_bounded_groups() {
    const CHUNKS: usize = 3500;
    let mut pool = quick_pool(2, "--parity 1 --chunk-size 64K");
    pool.mount();
    let file = File::options().read(true).write(true).create_new(true).open(pool.path("file")).unwrap();
    (0..CHUNKS).for_each(|chunk| file.write_all_at(b"data", (chunk * 64 * KIB + 40 * KIB) as u64).unwrap());
    file.set_len(2300 * 64 * KIB as u64).unwrap();
    let punch = rustix::fs::FallocateFlags::PUNCH_HOLE | rustix::fs::FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(&file, punch, 50 * KIB as u64, 1100 * 64 * KIB as u64).unwrap();
    file.sync_all().unwrap();
    drop(file);
    pool.kill();

    pool.mount();
    let bytes = fs::read(pool.path("file")).unwrap();
    let with_data = bytes.chunks(64 * KIB).enumerate().filter(|(_, chunk)| chunk[40 * KIB..].starts_with(b"data"));
    assert!(with_data.map(|(index, _)| index).eq([0].into_iter().chain(1101..2300)));
    fs::remove_file(pool.path("file")).unwrap();
    pool.unmount();
    assert_eq!(pool.shards(0).len(), 1);
}
