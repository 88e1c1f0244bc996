//! Kills all through the migration. strace sends the signal, at a chosen call.

use super::old_pool::{OldPool, write_files};
use super::{DONE, MIGRATING, released_pool, restore_disks, save_disks};
use crate::harness::{Pool, Run};

/// Opens the pool for writing, and kills the process when one of its threads starts `call` for the `count`th time.
fn open_until(pool: &Pool, call: &str, count: usize) -> Run {
    let injection = format!("-e trace={call} -e inject={call}:signal=KILL:when={count}");
    pool.sh(&format!("exec strace -f -qq -o /dev/null {injection} mendfs scrub d?"))
}

/// Each kill falls later than the last, on a fresh copy of the pool, until one comes too late.
fn kill_at_each(call: &str, next_count: fn(usize) -> usize) {
    let mut pool = released_pool("32m", "--chunk-size 1M");
    pool.mount();
    write_files(&pool);
    let mut old = OldPool::new(pool, Pool::unmount);
    save_disks(&old.pool);

    let (mut count, mut kills) = (1, 0);
    loop {
        let run = open_until(&old.pool, call, count);
        if run.stderr.contains(DONE) {
            break;
        }
        assert_eq!(run.says(MIGRATING).code, None, "{run:#?}");
        old.check_files_without(&[kills % 6, (kills + 1) % 6]);
        old.pool.mount();
        old.check_files();
        assert_eq!(old.pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
        old.pool.unmount();
        old.check_catalog();

        restore_disks(&old.pool);
        (count, kills) = (next_count(count), kills + 1);
    }
    assert!(kills >= 5, "only {kills} kills fell within the migration");
}

#[test]
fn a_kill_at_a_sync_leaves_a_pool_that_opens_whole() {
    kill_at_each("fdatasync", |count| count + 1 + count / 2);
}

#[test]
fn a_kill_at_a_write_leaves_a_pool_that_opens_whole() {
    kill_at_each("pwrite64", |count| count + 1 + count / 2);
}
