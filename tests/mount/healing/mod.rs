//! What an owner needs around a repair: healing without a new disk, retiring and pulling one, and calling work off.

mod advice;
mod calling_off;
mod retiring;
mod self_heal;

use crate::faults::{sized_pool, with_tree};
use crate::harness::{Pool, wait_until};

/// A mounted 4+2 pool on so many disks, which holds `tree`.
fn pool_of(disks: usize) -> Pool {
    with_tree(sized_pool(&vec![32; disks], "--data 4 --chunk-size 1M"))
}

/// The disk's files go to `away` and its number, and an empty disk is left in its place.
#[track_caller]
fn take_away(pool: &Pool, disk: usize) {
    pool.sh(&format!("mkdir away{disk}; mount --bind d{disk} away{disk}; umount -l d{disk}")).ok();
    pool.scratch.tmpfs(&format!("d{disk}"), "32m");
}

#[track_caller]
fn bring_back(pool: &Pool, disk: usize) {
    pool.sh(&format!("umount -l d{disk}; mount --bind away{disk} d{disk}")).ok();
}

fn disk_count(pool: &Pool) -> usize {
    pool.status()["disks"].as_array().unwrap().len()
}

#[track_caller]
fn wait_until_settled_on(pool: &Pool, disks: usize) {
    wait_until("the pool is whole and idle", || {
        let status = pool.status();
        let is_idle = status["running"].is_null() && status["next_command"].is_null();
        is_idle && status["state"] == "healthy" && status["disks"].as_array().unwrap().len() == disks
    });
}
