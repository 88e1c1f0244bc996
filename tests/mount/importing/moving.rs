//! Moving in with full disks, and being interrupted at it.

use super::{pool_beside_files, sums};
use crate::faults::{kill, number, start};
use crate::harness::{Pool, wait_until};

const MOVE: &str = "import --move --from d0 d1 d2 d3";

/// Four disks are 85% full, and two are empty.
fn full_disks() -> Pool {
    pool_beside_files(
        100,
        "for disk in d0 d1 d2 d3; do
            mkdir $disk/films $disk/photos
            for film in 1 2 3 4 5; do head -c 11M /dev/urandom > $disk/films/$disk-$film; done
            head -c 30M /dev/urandom | split -b 300K - $disk/photos/$disk-
        done",
    )
}

fn count_files(pool: &Pool) -> usize {
    pool.sh("find d? -path '*/pool' -prune -o -type f -print").stdout.lines().count()
}

#[test]
fn four_full_disks_and_two_empty_ones_become_a_pool_despite_kills() {
    let mut pool = full_disks();
    let expected = sums(&pool, "d?");
    assert_eq!(pool.run(&format!("{MOVE} --dry-run --json")).ok().json()["fits"], true);
    for kills_daemon in [false, true] {
        let (before, mut import) = (count_files(&pool), start(&pool, &format!("{MOVE} --rate 30M mnt")));
        wait_until("files have moved", || count_files(&pool) < before || import.try_wait().unwrap().is_some());
        if kills_daemon {
            pool.kill();
            let run = pool.scratch.wait(import);
            assert!(run.code != Some(0) && !run.stderr.contains("lacking"), "{run:?}");
            pool.mount();
        } else {
            kill(&pool, import);
        }
        assert_eq!(sums(&pool, "d? mnt"), expected);
    }
    pool.run(MOVE).ok();
    assert_eq!(count_files(&pool), 0);
    pool.run("history").says("import");
    pool.unmount();
    pool.mount_with("ro", &[0, 5]);
    assert_eq!(sums(&pool, "mnt"), expected);
    assert_eq!(pool.sh("ls -A mnt").stdout, "films\nphotos\n");
}

#[test]
fn the_half_file_of_a_killed_run_takes_no_room_from_the_next() {
    let pool = pool_beside_files(64, "head -c 16M /dev/urandom > d0/film");
    let expected = sums(&pool, "d?");
    pool.sh("mkdir mnt/.mendfs-import; ! cat /dev/zero > mnt/.mendfs-import/1; sync mnt").ok();
    pool.run("import --from d0").ok();
    assert_eq!(sums(&pool, "mnt"), expected);
}

#[test]
fn what_will_not_fit_is_not_begun() {
    let pool = full_disks();
    let copy = "import --from d0 d1 d2 d3";
    let report = pool.run(&format!("{copy} --dry-run --json")).exits(1).json();
    assert!(report["fits"] == false && (270 << 20..340 << 20).contains(&number(&report["bytes_lacking"])), "{report}");
    pool.run(&format!("{copy} --to new")).exits(1).says("is lacking");
    assert_eq!(pool.sh("ls -A mnt").stdout, "");
}

#[test]
fn nothing_is_deleted_for_a_pool_that_is_degraded() {
    let pool = pool_beside_files(32, "echo text > d0/file");
    pool.wipe(5);
    pool.wait_for_state("degraded");
    pool.run("import --move --from d0").exits(1).says("not healthy");
    assert!(pool.scratch.path("d0/file").exists());
}
