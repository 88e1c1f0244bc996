//! A pool that keeps going while its disks stall, slow down, fill up, vanish and return.

mod full;
mod outages;
mod owners;
mod slow;
mod weather;
mod writer;

use crate::harness::Pool;

/// Has the pool's next daemons load `slow_reads.c`.
fn allow_slow_reads(pool: &mut Pool) {
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/endurance/slow_reads.c");
    pool.sh(&format!("cc -shared -fPIC -o slow_reads.so '{source}'")).ok();
    pool.variables.push(("LD_PRELOAD", pool.scratch.path("slow_reads.so")));
}

#[track_caller]
fn assert_no_disk_was_dropped(pool: &Pool) {
    let status = pool.status();
    assert_eq!(status["state"], "healthy", "{status}");
    assert!(status["disks"].as_array().unwrap().iter().all(|disk| disk["failures"] == 0), "{status}");
}
