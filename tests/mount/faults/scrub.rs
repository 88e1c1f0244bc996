//! `mendfs scrub`.

use std::fs;

use serde_json::json;

use super::{filled, flip, kill, number, put, quick_pool, spoil_row, start};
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
        fs::remove_file(&pool.file_shards(2)[0]).unwrap();
        flip(&pool.disks[5].join("label.1"), 50);
        assert!(number(&pool.run("scrub --json").ok().json()["blocks_repaired"]) >= 4);
        let again = pool.run("scrub --json").ok().json();
        assert_eq!((&again["blocks_repaired"], &again["unrecoverable"]), (&json!(0), &json!([])));
        pool.unmount();
        verify_without(&mut pool, &[0, 3]);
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
        assert_eq!(
            pool.run("repair --json --method conventional --onto disks/5").exits(4).json()["unrecoverable"],
            json!(["/lost"])
        );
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

#[test]
fn a_lost_row_of_a_pack_costs_only_its_files_and_their_neighbours_get_new_parity() {
    let mut pool = quick_pool(6, "--chunk-size 16M");
    pool.mount();
    (0..8).for_each(|index| put(&pool, &format!("{index}"), 4000 + index));
    pool.unmount();
    let (struck, _, offset) = pool.find_block(&crate::harness::random_bytes(4001, 4001));
    let is_parity = |disk: &usize| crate::harness::read_at(&pool.file_shards(*disk)[0], 32, 1)[0] >= 4;
    (0..6).filter(is_parity).chain([struck]).for_each(|disk| flip(&pool.file_shards(disk)[0], offset));

    assert_eq!(pool.run("scrub --json").exits(4).json()["unrecoverable"], json!(["/1"]));
    pool.mount();
    fs::remove_file(pool.path("1")).unwrap();
    pool.wait_for_state("healthy");
    pool.unmount();
    for absent in [[0, 1], [2, 3], [4, 5]] {
        pool.mount_with("ro", &absent);
        [0, 2, 3, 7].iter().for_each(|index| verify_file(&pool, &format!("{index}"), 4000 + index));
        pool.unmount();
    }
}
