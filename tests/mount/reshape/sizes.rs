//! More disks than a chunk has shards.

use super::{assert_each_chunk_has, df};
use crate::faults::full::{fill, verify_filling};
use crate::faults::{put, quick_pool, sized_pool, verify_file, verify_without, with_tree};
use crate::harness::{MIB, Pool, Scratch, space_used};

/// `tools/soak/mixed-sizes.sh` does the same with units of 256 MiB.
#[test]
fn mixed_disks_fill_together_as_df_foretold() {
    const UNIT_MIB: usize = 8;
    let mut pool = sized_pool(&[1, 1, 1, 1, 2, 2, 2, 2].map(|units| units * UNIT_MIB), "--data 4 --parity 2");
    pool.mount();
    let (_, promised) = df(&pool);
    let length = fill(&pool, "filling");
    assert!(length >= 8 * UNIT_MIB * MIB * 9 / 10, "only {length} bytes fit");
    assert!(length.abs_diff(promised) < promised / 25, "df promised {promised} bytes, and {length} fit");
    assert!(df(&pool).1 < promised / 50);
    pool.unmount();
    assert_each_chunk_has(&pool, 6);
    for absent in [[0, 1], [2, 7], [4, 5]] {
        pool.mount_with("ro", &absent);
        verify_filling(&pool, "filling", length);
        pool.unmount();
    }
}

#[test]
fn df_leaves_out_what_one_huge_disk_cannot_use() {
    let mut pool = sized_pool(&[8, 8, 8, 400], "--data 2 --parity 1");
    pool.mount();
    let ((total, promised), length) = (df(&pool), fill(&pool, "filling"));
    assert!(total <= 24 * MIB && length.abs_diff(promised) < promised / 20, "{length} of {promised} of {total}");
}

#[test]
fn any_two_of_eight_disks_may_go_and_parity_is_spread() {
    let mut pool = with_tree(quick_pool(8, "--data 4 --parity 2 --chunk-size 128K"));
    pool.unmount();
    for first in 0..8 {
        (first + 1..8).for_each(|second| verify_without(&mut pool, &[first, second]));
    }
    for disk in 0..8 {
        // Byte 32 of a shard is its node.
        let nodes = Vec::from_iter(pool.shards(disk).iter().map(|shard| std::fs::read(shard).unwrap()[32]));
        let parity = nodes.iter().filter(|node| **node >= 4).count();
        assert!((nodes.len() / 6..=nodes.len() / 2).contains(&parity), "disk {disk} has {nodes:?}");
    }
}

#[test]
fn a_pool_of_sixty_four_disks_uses_them_all_and_is_repaired() {
    let scratch = Scratch::new();
    let disks = (0..64).map(|index| scratch.tmpfs(&format!("d{index}"), "8m")).collect();
    let mut pool = Pool::on(&scratch, disks, "--chunk-size 512K");
    let status = pool.status();
    assert_eq!((status["data"].as_u64(), status["parity"].as_u64()), (Some(8), Some(2)));
    pool.mount();
    put(&pool, "file", 24 * MIB);
    pool.unmount();
    let used = Vec::from_iter(pool.disks.iter().map(|disk| space_used(&disk.join("shards"))));
    assert!(used.iter().max().unwrap() < &(2 * used.iter().min().unwrap()), "{used:?}");
    pool.sh("rm -r d63/* d0/*").ok();
    pool.run("repair --onto d63 --onto d0").ok();
    pool.mount_with("rw", &[1, 62]);
    verify_file(&pool, "file", 24 * MIB);
    pool.remount();
    scratch.tmpfs("further", "8m");
    pool.wait_for_state("healthy");
    pool.run("add --disk further").exits(1).says("at most 64");
}
