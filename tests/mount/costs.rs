//! What writing, storing and repairing cost in bytes, by the kernel's count wherever it has one.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::Value;

use crate::harness::{BLOCK, MIB, Pool, random_bytes, space_used};

/// A mounted pool with one file, `large`.
fn with_large_file(data: usize, parity: usize, code: &str, bytes: usize) -> Pool {
    let mut pool = Pool::new(data + parity, &format!("--parity {parity} --code {code}"));
    pool.mount();
    fs::write(pool.path("large"), random_bytes(1, bytes)).unwrap();
    pool.remount();
    pool
}

/// The report of a repair of disk 0, and the bytes that the kernel saw its process read.
fn repair(pool: &Pool, method: &str) -> (Value, f64) {
    pool.wipe(0);
    let run = pool.sh(&format!("mendfs repair --json --method {method} --onto d0 d*; grep rchar /proc/$$/io >&2"));
    (run.ok().json(), run.stderr.split_whitespace().last().unwrap().parse().unwrap())
}

fn per_byte_rebuilt(report: &Value, field: &str) -> f64 {
    report[field].as_f64().unwrap() / report["bytes_rebuilt"].as_f64().unwrap()
}

#[test]
fn repair_sends_what_the_scheme_promises_and_reads_what_it_reports() {
    for (data, parity, code, sent) in
        [(4, 2, "diagonal", 2.5..=2.5), (10, 4, "diagonal", 3.5..=3.75), (4, 2, "rs", 2.98..=3.31)]
    {
        let mut pool = with_large_file(data, parity, code, data * 12 * MIB);
        pool.unmount();
        for (method, sent) in [("low-bandwidth", sent), ("conventional", data as f64..=data as f64)] {
            let (report, kernel_read) = repair(&pool, method);
            let ratio = per_byte_rebuilt(&report, "bytes_transferred");
            assert!((sent.start() * 0.97..=sent.end() * 1.03).contains(&ratio), "{report}");
            // The catalog's few pages are copied, not decoded.
            assert!((data as f64 * 0.99..=data as f64).contains(&per_byte_rebuilt(&report, "bytes_conventional")));
            let agreement = kernel_read / report["bytes_read"].as_f64().unwrap();
            assert!((1.0..1.02).contains(&agreement), "{kernel_read} against {report}");
            for (own, total) in [("bytes_sent", "bytes_transferred"), ("bytes_read", "bytes_read")] {
                let helpers = report["helpers"].as_array().unwrap().iter();
                assert_eq!(report[total], helpers.map(|helper| helper[own].as_u64().unwrap()).sum::<u64>());
            }
        }
    }
}

#[test]
fn transfer_repairs_read_less_than_decoding() {
    let mut pool = with_large_file(4, 2, "transfer", 48 * MIB);
    pool.unmount();
    let mut total = 0.0;
    for _ in 0..6 {
        let (report, kernel_read) = repair(&pool, "low-bandwidth");
        total += kernel_read / report["bytes_rebuilt"].as_f64().unwrap();
        pool.sh("mv d0 d6; for disk in 1 2 3 4 5 6; do mv d$disk d$((disk - 1)); done").ok();
    }
    assert!((3.0..3.1).contains(&(total / 6.0)), "{total}");
}

#[test]
fn a_small_overwrite_changes_the_shards_of_one_data_disk_and_the_parity_disks() {
    for data in [4, 10] {
        let mut pool = with_large_file(data, 2, "diagonal", 8 * MIB);
        let largest = |disk| pool.shards(disk).into_iter().max_by_key(|shard| space_used(shard)).unwrap();
        let shards: Vec<PathBuf> = (0..data + 2).map(largest).collect();
        let before: Vec<Vec<u8>> = shards.iter().map(|shard| fs::read(shard).unwrap()).collect();
        let file = File::options().write(true).open(pool.path("large")).unwrap();
        file.write_all_at(&random_bytes(2, BLOCK), 1234 * BLOCK as u64).unwrap();
        drop(file);
        pool.unmount();
        let changed = shards.iter().zip(before).filter(|(shard, before)| fs::read(shard).unwrap() != *before);
        assert_eq!(changed.count(), 3);
    }
}

/// The bytes that the daemon writes for `work`, through the checkpoint that follows it.
fn bytes_written(pool: &Pool, work: impl FnOnce(&File)) -> f64 {
    let file = File::options().create(true).truncate(false).write(true).open(pool.path("large")).unwrap();
    let before = pool.io_count("wchar");
    work(&file);
    file.sync_all().unwrap();
    drop(file);
    // This waits for a checkpoint.
    crate::harness::wait_until("no file is open", || pool.sh("mendfs mount -o remount,ro d* mnt").code == Some(0));
    (pool.io_count("wchar") - before) as f64
}

#[test]
fn small_overwrites_cost_the_same_at_any_width() {
    const WRITES: usize = 2000;
    let blocks_per_write = [4, 10].map(|data| {
        let (pool, mut random) = (with_large_file(data, 2, "diagonal", 160 * MIB), fastrand::Rng::with_seed(3));
        let overwrite = |file: &File| {
            for seed in 0..WRITES as u64 {
                let offset = random.usize(..160 * MIB / BLOCK) * BLOCK;
                file.write_all_at(&random_bytes(seed, BLOCK), offset as u64).unwrap();
            }
        };
        bytes_written(&pool, overwrite) / (WRITES * BLOCK) as f64
    });
    println!("blocks per write at 4+2 and 10+2: {blocks_per_write:.2?}");
    assert!(blocks_per_write.iter().all(|blocks| (5.0..=8.0).contains(blocks)), "{blocks_per_write:?}");
    assert!((blocks_per_write[1] - blocks_per_write[0]).abs() < 1.0, "{blocks_per_write:?}");
}

#[test]
fn a_large_file_is_written_once() {
    let (pool, bytes) = (with_large_file(4, 2, "diagonal", 0), random_bytes(4, 96 * MIB + 1));
    let ratio = bytes_written(&pool, |file| file.write_all_at(&bytes, 0).unwrap()) / (bytes.len() as f64 * 1.5);
    println!("written, as a multiple of n/k: {ratio:.3}");
    assert!((1.0..=1.05).contains(&ratio), "{ratio}");
}

#[test]
fn small_files_take_little_more_than_their_parity_and_give_it_back() {
    let mut pool = Pool::new(6, "");
    let shards_bytes = |pool: &Pool| pool.disks.iter().map(|disk| space_used(&disk.join("shards"))).sum::<u64>();
    let empty = shards_bytes(&pool);
    pool.sh("truncate -s 256M ext4.img; mkfs.ext4 -q -b 4096 ext4.img; mkdir ext4; mount -o loop ext4.img ext4").ok();
    pool.mount();
    pool.sh("for place in ext4 mnt; do mkdir $place/tree; cp -a /usr/include/linux /usr/share/perl $place/tree; done")
        .ok();
    pool.remount();
    let on_ext4 = space_used(&pool.scratch.path("ext4/tree"));
    let ratio = (shards_bytes(&pool) - empty) as f64 / (on_ext4 as f64 * 1.5);
    println!("space, as a multiple of n/k times ext4's {on_ext4} bytes: {ratio:.3}");
    assert!(on_ext4 > 4 * MIB as u64 && ratio <= 1.2, "{ratio} of {on_ext4}");
    let beside_shards = space_used(&pool.disks[0]) - space_used(&pool.disks[0].join("shards"));
    assert!(beside_shards <= 64 * MIB as u64);
    pool.sh("rm -r mnt/tree; df mnt").ok();
    pool.unmount();
    assert!(shards_bytes(&pool) < empty + MIB as u64, "{} after {empty}", shards_bytes(&pool));
}
