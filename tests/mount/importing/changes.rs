//! Sources that change while they are imported.

use super::{pool_beside_files, sums};
use crate::faults::start;
use crate::harness::{Pool, Run, wait_until};

const SLOW_FILE: &str = "head -c 2M /dev/urandom > d0/0slow";

/// Runs `change` once the import has listed its files, and is at work on the first.
fn import_during(pool: &Pool, options: &str, change: &str) -> Run {
    let import = start(pool, &format!("import {options} --rate 1M --from d0 mnt"));
    wait_until("the copy has begun", || !pool.sh("find mnt -type f -size +100k").stdout.is_empty());
    pool.sh(&format!("kill -STOP {0}; {change}; kill -CONT {0}", import.id())).ok();
    pool.scratch.wait(import)
}

#[test]
fn a_file_that_changed_or_came_late_stays_and_is_listed() {
    let pool = pool_beside_files(32, SLOW_FILE);
    let run = import_during(&pool, "--move", "echo change | dd of=d0/0slow conv=notrunc; echo new > d0/late");
    run.exits(1).says("d0/0slow").says("d0/late");
    let expected = sums(&pool, "d0");
    pool.run("import --move --from d0").ok();
    assert_eq!(sums(&pool, "mnt"), expected);
}

#[test]
fn a_file_that_is_open_for_writing_stays_and_leaves_no_copy() {
    let pool = pool_beside_files(32, "echo one > d0/log");
    pool.sh("exec 3>> d0/log; mendfs import --move --from d0 mnt").exits(1).says("open for writing");
    pool.sh("echo two >> d0/log; mendfs import --move --from d0 mnt; grep two mnt/log").ok();
}

#[test]
fn a_hard_link_never_gets_the_contents_of_a_file_that_replaced_its_other_name() {
    let pool = pool_beside_files(32, &format!("{SLOW_FILE}; echo old > d0/a; ln d0/a d0/b"));
    import_during(&pool, "", "echo new > d0/next; mv d0/next d0/a").exits(1);
    pool.sh("mendfs import --from d0 mnt; grep new mnt/a; grep old mnt/b").ok();
}

#[test]
fn a_folder_that_becomes_a_symlink_is_not_followed() {
    let pool = pool_beside_files(32, &format!("{SLOW_FILE}; mkdir d0/folder; echo text > d0/folder/file"));
    import_during(&pool, "--move", "mv d0/folder d1/outside; ln -s ../d1/outside d0/folder").exits(1);
    pool.sh("grep text d1/outside/file").ok();
}

#[test]
fn a_write_at_the_last_moment_is_not_lost() {
    let pool = pool_beside_files(32, "echo one > d0/log");
    pool.sh(
        "strace -f -o calls -e trace=unlink -e inject=unlink:delay_enter=500000 mendfs import --move --from d0 mnt &
        until grep -qs d0/ calls; do sleep 0.02; done
        echo two >> d0/log; wait; cat mnt/log d0/log | grep two",
    )
    .ok();
}

#[test]
fn a_pool_takes_one_import_at_a_time() {
    let pool = pool_beside_files(32, SLOW_FILE);
    import_during(&pool, "", "mendfs import --to sub --from d1 mnt 2> refusal || true").ok();
    pool.sh("grep 'another import' refusal; test ! -e mnt/sub").ok();
}
