//! Blocks that give `EIO`, and blocks that cannot be written again. On btrfs, rot in the image does the first.

use std::fs;

use super::{number, put, verify_file};
use crate::harness::{BLOCK, MIB, Pool, Scratch, blocks_start, flip, overwrite, read_at, table_bytes};

const FILE_BYTES: usize = 12 * MIB;

#[test]
fn an_unreadable_header_table_or_block_is_healed_and_costs_no_disk() {
    let scratch = Scratch::new();
    scratch.sh("mkdir d0 && truncate -s 128M image && mkfs.btrfs -qK -m single image && mount -o loop image d0").ok();
    let disks = (0..3).map(|disk| scratch.directory(format!("d{disk}"))).collect();
    let mut pool = Pool::on(&scratch, disks, "--parity 1 --chunk-size 64M");
    pool.mount();
    put(&pool, "file", FILE_BYTES);
    pool.unmount();

    let shard = pool.file_shards(0).remove(0);
    // Both copies of a block of the table are alike, so both are struck.
    for offset in [BLOCK, blocks_start(&shard) + 5 * BLOCK, table_bytes(&shard)] {
        // btrfs keeps checksums only for files that it copies on write, which the pool's own are not.
        pool.sh(&format!("cat '{0}' > d0/copy; mv d0/copy '{0}'", shard.display())).ok();
        let block = read_at(&shard, offset, BLOCK);
        pool.sh("umount d0").ok();
        let image = fs::read(scratch.path("image")).unwrap();
        for (index, _) in image.chunks(BLOCK).enumerate().filter(|(_, found)| **found == block) {
            overwrite(&scratch.path("image"), index * BLOCK, b"rot");
        }
        pool.sh("mount -o loop image d0").ok();
        assert!(fs::read(&shard).is_err());

        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) > 0);
        assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
        assert!(fs::read(&shard).is_ok() && pool.status()["disks"][0]["failures"] == 0);
    }
    pool.mount_with("ro", &[1]);
    verify_file(&pool, "file", FILE_BYTES);
}

#[test]
fn a_shard_that_cannot_be_healed_in_place_is_rebuilt() {
    let mut pool = super::quick_pool(3, "--parity 1 --chunk-size 64M");
    pool.mount();
    put(&pool, "file", FILE_BYTES);
    pool.unmount();
    let shard = pool.file_shards(0).remove(0);
    let intact = fs::read(&shard).unwrap().split_off(blocks_start(&shard));
    flip(&shard, blocks_start(&shard) + 9);

    // The first write to that file fails, in whichever thread makes it.
    let fail_once = format!("strace -f -o /dev/null -P '{}' -e inject=pwrite64:error=EIO:when=1", shard.display());
    pool.sh(&format!("{fail_once} mendfs scrub disks/*")).ok().says("cannot heal");
    assert!(fs::read(&shard).unwrap().split_off(blocks_start(&shard)) == intact);
    assert_eq!(pool.status()["disks"][0]["failures"], 0);
    pool.run("status").ok();
}
