//! Disks on other hosts, and the helpers beside them.

mod failing;
mod host;
mod wire;

use crate::harness::{Pool, Run, random_bytes};

const SEED: u64 = 7;

/// Leaves the pool mounted, with one file of `bytes` in it.
fn fill(pool: &mut Pool, bytes: usize) {
    pool.mount();
    std::fs::write(pool.path("file"), random_bytes(SEED, bytes)).unwrap();
    pool.sh("sync mnt/file").ok();
}

/// Reads the file back without the disks `absent`, so that the rebuilt one is needed.
#[track_caller]
fn verify_without(pool: &mut Pool, absent: &[usize], bytes: usize) {
    pool.mount_with("ro", absent);
    assert!(std::fs::read(pool.path("file")).unwrap() == random_bytes(SEED, bytes));
    pool.unmount();
}

#[track_caller]
fn helper_errors(run: &Run) -> Vec<String> {
    serde_json::from_value(run.ok().json()["helper_errors"].take()).unwrap()
}
