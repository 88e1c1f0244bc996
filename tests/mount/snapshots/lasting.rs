//! Snapshots through upkeep and damage.

use super::{changed_since_snapshot, usual_pool, verify_snapshot};
use crate::faults::{put, quick_pool, sized_pool, verify_file};

use crate::harness::{MIB, assert_same_tree, flip, random_bytes, wait_until};

#[test]
fn they_outlast_repair_reshaping_and_compaction() {
    let mut pool = changed_since_snapshot(sized_pool(&[32; 4], "--parity 1 --chunk-size 1M"));
    pool.sh("mendfs snapshot create between mnt; rm -r mnt/tree; mendfs snapshot delete between mnt").ok();
    pool.unmount();
    pool.sh("rm -r d1/*").ok();
    pool.run("repair --onto d1").ok();
    pool.mount();
    for name in ["d4", "d5"] {
        pool.disks.push(pool.scratch.tmpfs(name, "32m"));
        pool.run(&format!("add --disk {name}")).ok();
    }
    pool.run("convert --data 3 --parity 2 --code transfer").ok();
    pool.run("remove --disk d0").ok();
    pool.disks.remove(0);
    pool.run("scrub").ok();
    pool.unmount();
    pool.mount_with("ro", &[0, 3]);
    verify_snapshot(&pool);
}

#[test]
fn extract_copies_one_out() {
    let mut pool = usual_pool();
    pool.unmount();
    pool.wipe(2);
    pool.run("extract --snapshot other --to out").exits(1).says("no snapshot 'other'");
    pool.run("extract --snapshot before --to out").ok();
    assert_same_tree(&pool.scratch.path("tree"), &pool.scratch.path("out/tree"));
}

#[test]
fn scrub_names_a_damaged_file_in_just_the_snapshots_that_have_the_block() {
    const BYTES: usize = 2 * MIB;
    let mut pool = quick_pool(2, "--parity 1 --chunk-size 1M");
    pool.mount();
    pool.sh("mendfs snapshot create empty mnt; mkdir -p mnt/a/b").ok();
    put(&pool, "a/b/file", BYTES);
    put(&pool, "other", BYTES + 1);
    pool.sh("mendfs snapshot create one mnt; mv mnt/a/b mnt/c; mendfs snapshot create two mnt
        dd if=/dev/urandom of=mnt/c/file bs=4k count=1 conv=notrunc; mendfs snapshot create three mnt")
        .ok();
    pool.unmount();
    let (_, shard, offset) = pool.find_block(&random_bytes(BYTES as u64, BYTES)[..64]);
    for twin in (0..2).flat_map(|disk| pool.shards(disk)).filter(|twin| twin.file_name() == shard.file_name()) {
        flip(&twin, offset);
    }

    pool.mount();
    let lost = pool.run("scrub --json").exits(4).json()["unrecoverable"].clone();
    assert_eq!(lost, serde_json::json!(["/.snapshots/one/a/b/file", "/.snapshots/two/c/file"]));
    pool.sh("cat mnt/.snapshots/one/a/b/file > /dev/null").exits(1).says("Input/output error");
    pool.sh("cmp mnt/c/file mnt/.snapshots/three/c/file").ok();
    verify_file(&pool, ".snapshots/one/other", BYTES + 1);

    pool.unmount();
    pool.run("snapshot rollback --force two").ok();
    pool.mount();
    pool.sh("mendfs snapshot delete one mnt; mendfs snapshot delete two mnt").ok();
    assert_eq!(pool.status()["unrecoverable"], serde_json::json!(["/c/file"]));
    pool.sh("rm mnt/c/file").ok();
    pool.wait_for_state("healthy");
    wait_until("nothing is held", || pool.status()["snapshot_bytes"] == 0);
    pool.run("scrub").ok();
}
