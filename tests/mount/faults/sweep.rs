//! With R disks gone, one more bad block may cost only the files that have bytes in its row.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use super::sized_pool;
use crate::harness::{BLOCK, KIB, Pool, blocks_start, is_of_catalog, overwrite, random_bytes, read_at};

const SIZES: [usize; 9] = [100, 3000, 5000, 9000, 4096, 20_000, 50_000, 140 * KIB, 12_000];

fn contents_of(index: usize) -> Vec<u8> {
    random_bytes(index as u64, SIZES[index])
}

/// For each file, the chunks and rows in which it has a block.
fn rows_of_files(pool: &Pool) -> Vec<BTreeSet<(PathBuf, usize)>> {
    let row_of = |block: &[u8]| {
        let (_, shard, offset) = pool.find_block(block);
        (PathBuf::from(shard.file_name().unwrap()), offset)
    };
    // The first is in the catalog.
    let rows = |index: usize| {
        if index == 0 { BTreeSet::new() } else { contents_of(index).chunks(BLOCK).map(row_of).collect() }
    };
    (0..SIZES.len()).map(rows).collect()
}

fn lost_files(pool: &Pool) -> BTreeSet<usize> {
    let out = pool.scratch.path("out");
    let _ = fs::remove_dir_all(&out);
    let report = pool.run("extract --json --to out").json();
    let mut lost = BTreeSet::new();
    for index in 0..SIZES.len() {
        let is_named = report["unrecoverable"].as_array().unwrap().contains(&format!("/{index}").into());
        match fs::read(out.join(format!("{index}"))) {
            Ok(bytes) => assert!(bytes == contents_of(index) && !is_named, "file {index} is wrong"),
            Err(_) => assert!(is_named && lost.insert(index), "file {index} is gone without a word"),
        }
    }
    lost
}

#[test]
fn each_block_of_each_backing_file_costs_at_most_the_files_in_its_row() {
    let mut pool = sized_pool(&[4; 6], "--chunk-size 256K --stripe-unit 8K");
    pool.mount();
    (0..SIZES.len()).for_each(|index| fs::write(pool.path(&format!("{index}")), contents_of(index)).unwrap());
    pool.unmount();
    let rows = rows_of_files(&pool);
    let gone = [pool.catalog_copies()[0].0, pool.catalog_copies()[1].0];
    gone.iter().for_each(|disk| assert!(pool.sh(&format!("rm -r d{disk}/*")).code == Some(0)));

    let (mut tried, mut costly) = (0, 0);
    for path in pool.sh("find d? -type f").ok().stdout.lines().map(|line| pool.scratch.path(line)) {
        let is_shard = path.components().any(|part| part.as_os_str() == "shards");
        for offset in (0..path.metadata().unwrap().len() as usize).step_by(BLOCK) {
            let length = BLOCK.min(path.metadata().unwrap().len() as usize - offset);
            let intact = read_at(&path, offset, length);
            // The catalog's tables are nearly all hole.
            if is_shard && is_of_catalog(&path) && offset < blocks_start(&path) && intact == [0; BLOCK] {
                continue;
            }

            overwrite(&path, offset, &random_bytes(offset as u64 + 99, length));
            let lost = lost_files(&pool);
            overwrite(&path, offset, &intact);
            let row = (PathBuf::from(path.file_name().unwrap()), offset);
            assert!(lost.iter().all(|index| rows[*index].contains(&row)), "{path:?} at {offset} cost {lost:?}");
            tried += 1;
            costly += usize::from(!lost.is_empty());
        }
    }
    println!("{tried} blocks damaged, of which {costly} cost a file");
    assert!(tried > 300 && costly > 40, "{tried} and {costly}");
}
