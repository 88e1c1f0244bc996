//! `mendfs convert`.

use std::path::Path;

use super::{assert_each_chunk_has, attach, kill_mounted, kill_offline};
use crate::faults::full::{fill, verify_filling};
use crate::faults::{assert_no_orphans, number, sized_pool, verify_without, with_tree};
use crate::harness::{CODES, Pool, wait_until};

/// `can_lose`, and the chunks that are still to be converted.
fn protection(pool: &Pool) -> (u64, u64) {
    let status = pool.status();
    (number(&status["can_lose"]), number(&status["chunks_to_convert"]))
}

fn add_three(pool: &mut Pool, size_mib: usize) {
    for _ in 0..3 {
        let disk = attach(pool, size_mib);
        pool.run(&format!("add --disk {disk}")).ok();
    }
}

#[test]
fn a_pool_goes_from_2_1_to_4_2_under_fsx() {
    let project = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (fsx, settings) = (project.join("target/suites/bin/fsx"), project.join("tests/mount/posix/fsx.toml"));
    assert!(fsx.exists(), "there is no fsx; run tools/setup/install-suites.sh");
    for code in CODES {
        let mut pool = with_tree(sized_pool(&[32; 3], "--parity 1 --chunk-size 1M"));
        // Short runs follow one another, so that the last ends in good order and with a known file.
        let script = format!(
            "for ((seed = 1; ; seed++)); do
                '{}' -f '{}' -N 300 -S $seed -P . mnt/exercised
                [[ ! -e stop ]] || break
            done",
            fsx.display(),
            settings.display()
        );
        let mut exerciser = pool.scratch.start(pool.scratch.command("bash").args(["-ec", &script]));
        wait_until("fsx is at work", || {
            pool.path("exercised").metadata().is_ok_and(|file| file.len() > 0)
                || exerciser.try_wait().unwrap().is_some()
        });
        add_three(&mut pool, 32);
        assert_eq!(protection(&pool), (1, 0));
        pool.run(&format!("convert --data 4 --parity 2 --code {code}")).ok();
        pool.sh("touch stop").ok();
        pool.scratch.wait(exerciser).ok();
        assert_eq!(protection(&pool), (2, 0));
        pool.sh("cp mnt/exercised .").ok();
        pool.unmount();
        assert_each_chunk_has(&pool, 6);
        for absent in [[0, 1], [2, 4]] {
            pool.mount_with("ro", &absent);
            crate::faults::verify_tree(&pool);
            pool.sh("cmp exercised mnt/exercised").ok();
            pool.unmount();
        }
    }
}

#[test]
fn a_full_pool_is_converted_offline_as_disks_arrive() {
    let mut pool = with_tree(sized_pool(&[12; 3], "--parity 1"));
    let length = fill(&pool, "filling");
    pool.unmount();
    pool.run("convert --data 4 --parity 2").exits(1).says("needs 6 disks");
    pool.run("convert --data 1 --parity 2").exits(1).says("converting needs");
    add_three(&mut pool, 12);
    pool.run("convert --data 4 --parity 2").ok();
    assert_eq!(protection(&pool), (2, 0));
    assert_each_chunk_has(&pool, 6);
    verify_without(&mut pool, &[0, 1]);
    pool.mount_with("rw", &[2, 5]);
    verify_filling(&pool, "filling", length);
    pool.run("convert --code rs").exits(1).says("Repair the pool first");
}

#[test]
fn a_killed_conversion_keeps_the_old_protection_and_is_finished() {
    let mut pool = with_tree(sized_pool(&[16; 6], "--data 2 --parity 1 --chunk-size 256K"));
    kill_mounted(&mut pool, "convert --data 4 --parity 2");
    assert!(matches!(protection(&pool), (1, 1..)));
    verify_without(&mut pool, &[1]);
    kill_offline(&pool, "convert");
    assert!(matches!(protection(&pool), (1, 1..)));
    verify_without(&mut pool, &[4]);
    pool.mount();
    wait_until("the daemon has converted the rest", || protection(&pool) == (2, 0));
    pool.unmount();
    verify_without(&mut pool, &[0, 3]);
    pool.mount();
    assert_no_orphans(&mut pool, 4);
}

#[test]
fn a_pool_shrinks_by_convert_and_remove() {
    let mut pool = with_tree(sized_pool(&[16; 6], "--code transfer"));
    pool.run("convert --data 2").ok();
    for disk in ["d5", "d4"] {
        pool.run(&format!("remove --disk {disk}")).ok();
        pool.disks.pop();
    }
    pool.unmount();
    assert_each_chunk_has(&pool, 4);
    verify_without(&mut pool, &[0, 3]);
}
