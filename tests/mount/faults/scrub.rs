//! `mendfs scrub`.

use std::fs;

use serde_json::json;

use super::{BLOCK, filled, flip, kill, last_shard, number, overwrite, put, quick_pool, spoil_row, start};
use super::{verify_file, verify_tree, verify_without, wait_for_progress};
use crate::harness::{CODES, MIB, wait_until};

#[test]
fn a_mounted_scrub_heals_what_no_read_has_touched() {
    for code in CODES {
        let mut pool = filled(code);
        pool.mount();
        put(&pool, "file", MIB);
        pool.remount();
        verify_file(&pool, "file", MIB);
        spoil_row(&pool, [1, 4]);
        fs::remove_file(&pool.shards(2)[1]).unwrap();
        flip(&pool.disks[5].join("label.1"), 50);
        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) >= 4);
        let again = pool.run("scrub --json").ok().json();
        assert_eq!((&again["blocks_repaired"], &again["unrecoverable"]), (&json!(0), &json!([])));
        pool.unmount();
        verify_without(&mut pool, &[0, 3]);
    }
}

#[test]
fn a_lost_write_is_found_by_its_parity() {
    for code in CODES {
        let mut pool = quick_pool(6, &format!("--chunk-size 1M --code {code}"));
        pool.mount();
        pool.sh("head -c 1M /dev/urandom > mnt/file").ok();
        pool.unmount();
        let (shard, old) = (last_shard(&pool, 2), fs::read(last_shard(&pool, 2)).unwrap());
        pool.mount();
        pool.sh("head -c 1M /dev/urandom > new && dd if=new of=mnt/file bs=1M conv=notrunc").ok();
        pool.unmount();
        // The old block comes with its old checksum, under the new header.
        let new = fs::read(&shard).unwrap();
        overwrite(&shard, 64, &old[64..68]);
        overwrite(&shard, BLOCK, &old[BLOCK..2 * BLOCK]);
        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) > 0);
        assert!(fs::read(&shard).unwrap() == new);
    }
}

#[test]
fn an_unrecoverable_file_is_named_stops_nothing_and_can_be_deleted() {
    for code in CODES {
        let mut pool = filled(code);
        pool.mount();
        put(&pool, "lost", MIB);
        pool.unmount();
        spoil_row(&pool, 0..3);
        pool.mount();
        put(&pool, "later", MIB);
        pool.unmount();
        spoil_row(&pool, [3]);
        let report = pool.run("scrub --json").exits(4).json();
        assert_eq!(report["unrecoverable"], json!(["/lost"]));
        assert!(number(&report["blocks_repaired"]) > 0);
        pool.run("status").exits(4).says("/lost");
        pool.wipe(5);
        assert_eq!(pool.run("repair --json --onto disks/5").exits(4).json()["unrecoverable"], json!(["/lost"]));
        pool.mount_with("ro", &[0, 1]);
        verify_tree(&pool);
        verify_file(&pool, "later", MIB);
        pool.remount();
        fs::remove_file(pool.path("lost")).unwrap();
        pool.wait_for_state("healthy");
        pool.run("scrub").ok();
    }
}

#[test]
fn a_scrub_keeps_to_its_rate_shows_progress_and_resumes() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    pool.mount();
    put(&pool, "file", 16 * MIB);
    let whole = number(&pool.run("scrub --json").ok().json()["bytes_verified"]);
    let scrub = start(&pool, "scrub --rate 4M mnt");
    wait_for_progress(&pool, 5 * MIB);
    let running = pool.status()["running"].clone();
    assert_eq!((&running["kind"], number(&running["bytes_total"])), (&json!("scrub"), whole));
    let allowed = running["seconds"].as_f64().unwrap() * 4.0 + 2.0;
    assert!(number(&running["bytes_done"]) as f64 <= allowed * MIB as f64, "{running}");
    kill(&pool, scrub);
    wait_until("the scrub has stopped", || pool.status()["running"].is_null());
    pool.unmount();
    spoil_row(&pool, [0]);
    let report = pool.run("scrub --json").ok().json();
    assert!(report["resumed"] == true && number(&report["blocks_repaired"]) > 0, "{report}");
    assert!(number(&report["bytes_verified"]) < whole - 2 * MIB as u64, "{report}");
    assert_eq!(pool.run("scrub --json").ok().json()["resumed"], false);
}
