//! Pools that the release of format 1 writes, and this one opens. `tools/setup/build-released.sh` builds that release.

mod chain;
mod kills;
mod lost_write;
mod old_pool;
mod releases;
mod states;

use std::path::Path;

use crate::harness::{Pool, Scratch};

const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/released/mendfs");
const MIGRATING: &str = "migrating the pool from disk format 1 to 2";
const DONE: &str = "the migration is done";

/// An empty pool on `d0` to `d5`, each a tmpfs of `size`. The released binary runs it until `program` is changed.
#[track_caller]
fn released_pool(size: &str, options: &str) -> Pool {
    assert!(Path::new(RELEASED).exists(), "there is no released mendfs; run tools/setup/build-released.sh");
    let scratch = Scratch::new();
    let mut pool = Pool::existing(&scratch, (0..6).map(|disk| scratch.tmpfs(&format!("d{disk}"), size)).collect());
    pool.program = RELEASED;
    pool.run(&format!("init {options}")).ok();
    pool
}

/// It changes with any write to the disks.
#[track_caller]
fn fingerprint(pool: &Pool) -> String {
    pool.sh("find d? -printf '%p %s %T@\\n' | sort; find d? -type f -exec cksum {} + | sort").ok().stdout.clone()
}

/// Copies the unmounted pool's disks aside.
#[track_caller]
fn save_disks(pool: &Pool) {
    pool.sh("mkdir saved; cp -a d? saved/").ok();
}

#[track_caller]
fn restore_disks(pool: &Pool) {
    pool.sh("find d? -mindepth 1 -delete; cp -a saved/d? .").ok();
}
