//! Each likely mistake gets one clear line and the right exit code, and changes nothing.

use super::{pool_with_file, snapshot};
use crate::harness::Pool;

/// The words after `mendfs`, the exit code, and part of the line.
type Mistake = (&'static str, i32, &'static str);

const UNMOUNTED: &[Mistake] = &[
    ("int e?", 2, "'init'"),
    ("umount mnt", 2, "umount MOUNTPOINT"),
    ("init", 2, "<DIR>. See mendfs init --help"),
    ("init e0 e1", 2, "needs 3 directories"),
    ("init --party 1 e?", 2, "'--parity'"),
    ("init --parity one e?", 2, "invalid value 'one'"),
    ("init --parity 0 e?", 2, "from 1 to 4"),
    ("init --parity 5 e?", 2, "from 1 to 4"),
    ("init --data 15 e?", 2, "at most 16"),
    ("init --data 4 e?", 2, "needs 6 directories"),
    ("init --base 2 e?", 2, "--digits"),
    ("init --base 3 --digits 1 e?", 2, "base^digits"),
    ("init --code raid6 e?", 2, "diagonal, transfer, rs"),
    ("init --chunk-size 5 e?", 2, "chunk size"),
    ("init e? ./e0/", 2, "e0 is named twice"),
    ("init e? used", 1, "used is not empty: it holds photos"),
    ("init e? d0", 1, "d0 already holds a disk of a pool"),
    ("init e? absent/pool", 1, "absent/pool: No such file"),
    ("init e? file", 1, "file: Not a directory"),
    ("mount d?", 2, "The order is"),
    ("mount mnt d?", 2, "The order is"),
    ("mount mnt", 2, "See mendfs mount --help"),
    ("mount d? absent", 1, "Name an empty directory last"),
    ("mount d? file", 1, "Not a directory"),
    ("mount d? d0/shards", 2, "lies within the backing directory"),
    ("mount d? .", 2, "lies within the mountpoint"),
    ("mount e? mnt", 4, "mendfs init"),
    ("mount d0 d1 d2 mnt", 4, "3 disks of 6 missing"),
    ("mount -o alow_other d? mnt", 2, "unknown mount option 'alow_other'"),
    ("mount -o spare d? mnt", 2, "needs a value"),
    ("mount -o spare_wait=soon d? mnt", 2, "not a time"),
    ("mount -o on_event=file d? mnt", 2, "not a program"),
    ("mount --forground d? mnt", 2, "'--foreground'"),
    ("status mnt", 4, "no pool"),
    ("status --json --prometheus d?", 2, "cannot be used with"),
    ("repair --method fast d?", 2, "low-bandwidth, conventional"),
    ("scrub --rate fast d?", 2, "such as 4096, 50M"),
    ("add e0 d?", 2, "--disk <DIR>"),
    ("extract --to d0/out d?", 2, "within the backing directory"),
    ("extract --to used d?", 1, "not empty"),
    ("plan", 2, "--data"),
    ("plan --data 30 --parity 2", 2, "at most 16"),
];

const MOUNTED: &[Mistake] = &[
    ("mount d? mnt", 1, "already mounted on"),
    ("mount d? e0", 1, "already mounted on"),
    ("mount -o ro d3 e0", 1, "already mounted on"),
    ("mount e? mnt", 1, "another pool is mounted"),
    ("init d?", 1, "already holds a disk"),
    ("scrub mnt/file", 2, "only a part of a pool"),
    ("repair e0 mnt", 2, "is a pool's mountpoint"),
    ("repair --onto mnt e0", 2, "is a pool's mountpoint"),
    ("repair --onto e0 mnt", 1, "no disk is missing"),
    ("repair --onto used mnt", 1, "not empty"),
    ("repair --onto absent mnt", 1, "No such file"),
    ("repair --onto d0/shards mnt", 1, "lies inside"),
    ("add --disk mnt/new mnt", 1, "lies inside"),
    ("remove --disk e0 mnt", 1, "not a disk of this pool"),
    ("convert --data 9 mnt", 1, "11"),
    ("extract --to out mnt", 1, "Copy from there"),
];

fn try_all(pool: &Pool, mistakes: &[Mistake], watched: &str) {
    let state = || snapshot(&pool.scratch, watched) + &pool.sh("grep -F $PWD /proc/mounts || true").stdout;
    let before = state();
    let is_answered = |(words, code, text): &Mistake| {
        let run = pool.sh(&format!("mendfs {words}"));
        let is_clear = run.stdout.is_empty() && run.stderr.lines().count() == 1 && run.stderr.contains(text);
        assert_eq!(state(), before, "{run:?}");
        (is_clear && run.code == Some(*code)).then_some(()).ok_or(run)
    };
    let wrong: Vec<_> = mistakes.iter().filter_map(|mistake| is_answered(mistake).err()).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn each_gets_one_line_and_changes_nothing() {
    let mut pool = pool_with_file();
    pool.sh("mkdir -p e0 e1 e2 used/photos").ok();
    try_all(&pool, UNMOUNTED, ". -mindepth 1");
    pool.mount();
    let before = pool.status();
    // The history, which lies in the labels and journals, notes the commands that failed.
    try_all(&pool, MOUNTED, ". -mindepth 1 ! -name 'label.*' ! -name journal");
    let after = pool.status();
    assert!(["state", "code", "data", "parity", "next_command"].iter().all(|field| before[field] == after[field]));
    pool.sh("cmp file mnt/file").ok();
}

#[test]
fn a_dead_disks_directory_is_not_taken_for_a_forgotten_mountpoint() {
    let pool = pool_with_file();
    pool.wipe(5);
    pool.sh("mendfs mount d?").exits(2).says("The order is");
    assert!(!pool.scratch.is_mounted(&pool.disks[5]));
}

#[test]
fn naming_too_few_disks_leads_to_naming_all_and_only_then_to_extract() {
    let pool = pool_with_file();
    let next = |command: &str| pool.sh(&format!("{command} --json")).json()["next_command"].take();
    let all = next("mendfs status d0");
    pool.sh(all.as_str().unwrap()).ok().says("healthy");
    (0..3).for_each(|disk| pool.wipe(disk));
    assert!(next(all.as_str().unwrap()).as_str().unwrap().starts_with("mendfs extract"));
}
