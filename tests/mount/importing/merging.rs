//! What arrives, and what is left alone.

use super::{pool_beside_files, sums};
use crate::harness::{MIB, assert_same_tree, make_tree};

#[test]
fn everything_that_cp_keeps_is_kept() {
    let pool = pool_beside_files(64, "");
    make_tree(&pool.scratch.path("old"), 3 * MIB);
    pool.sh("cd old; setfattr -n user.note -v text size-1 'a folder'; setfacl -m u:77:r size-4096
        setfacl -dm u:78:rx 'a folder'; mkfifo fifo; truncate -s 1T hole; cp -a . ../expected")
        .ok();
    let report = pool.run("import --json --move --to in/here --from old").ok().json();
    assert!(report["left"].as_array().unwrap().is_empty() && report["files_deleted"].as_u64() > Some(50), "{report}");
    pool.sh("attributes() { (cd $1; find . -print0 | sort -z | xargs -0 getfattr -hdm-); }
        diff <(attributes expected) <(attributes mnt/in/here)
        [[ $(stat -c '%s %b' mnt/in/here/hole) == '1099511627776 0' ]]; rm expected/hole mnt/in/here/hole
        [[ -z $(find old ! -type d) && $(ls -A mnt) == in ]]")
        .ok();
    assert_same_tree(&pool.scratch.path("expected"), &pool.path("in/here"));
}

#[test]
fn folders_merge_twins_become_one_and_different_files_stay() {
    let fill = "mkdir d0/films d1/films; echo a > d0/films/a; echo b > d1/films/b; echo same | tee d0/twin d1/twin
        echo one > d0/clash; echo two > d1/clash; mkdir d0/kind; echo c > d0/kind/c; echo file > d1/kind; echo new > d0/taken";
    let pool = pool_beside_files(32, fill);
    pool.sh("echo old > mnt/taken").ok();
    let before = sums(&pool, "d0 d1 mnt");
    let run = pool.run("import --move --from d0 d1");
    run.exits(1).says("d0/clash").says("d1/clash").says("d1/kind").says("d0/taken").says("d0/pool");
    assert_eq!(sums(&pool, "d0 d1 mnt"), before);
    pool.sh("ls mnt/films/a mnt/films/b mnt/twin d0/clash d1/clash; grep old mnt/taken").ok();
    for gone in ["d0/twin", "d1/twin", "d0/films/a", "mnt/clash", "mnt/pool"] {
        assert!(!pool.scratch.path(gone).exists(), "{gone}");
    }
    pool.run("scrub").ok();
}

#[test]
fn without_move_the_sources_stay_and_a_second_run_copies_nothing() {
    let pool = pool_beside_files(32, "head -c 2M /dev/urandom > d0/file");
    assert_eq!(pool.run("import --json --from d0").ok().json()["files"], 1);
    assert_eq!(pool.run("import --json --from d0").ok().json()["files"], 0);
    pool.sh("cmp d0/file mnt/file").ok();
}

#[test]
fn wrong_sources_and_targets_are_refused() {
    let pool = pool_beside_files(32, "echo text > d0/file");
    pool.sh("mkdir mnt/folder").ok();
    for (words, message) in [
        ("--from absent mnt", "cannot be read"),
        ("--move --from mnt/folder mnt", "pool itself"),
        ("--move --from d0/pool/shards mnt", "part of a pool"),
        ("--to ../out --from d0 mnt", "leads out"),
        ("--from d0 d1", "not the mountpoint"),
    ] {
        pool.sh(&format!("mendfs import {words}")).exits(2).says(message);
    }
    pool.sh("mendfs import --move --from d0/pool mnt || true; mendfs scrub mnt; grep text d0/file").ok();
}

#[test]
fn hard_links_between_two_sources_stay_links() {
    let pool =
        pool_beside_files(32, "mkdir d0/torrents d0/media; echo film > d0/torrents/a; ln d0/torrents/a d0/media/b");
    pool.sh("mendfs import --move --from d0/torrents d0/media mnt; test mnt/a -ef mnt/b -a ! -e d0/media/b").ok();
}

#[test]
fn a_folder_whose_attributes_are_not_kept_is_named_and_stays() {
    let pool = pool_beside_files(32, "mkdir d0/both; mkdir -m 700 d1/both; echo text > d1/both/file");
    pool.run("import --move --from d0 d1").ok().says("d1/both has another owner");
    pool.sh("test -d d1/both -a ! -e d0/both -a -f mnt/both/file").ok();
}
