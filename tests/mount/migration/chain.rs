//! Old chunks have no chain of checksums until `mendfs convert` rewrites them.

use super::released_pool;
use crate::faults::{number, put, verify_file};
use crate::harness::{MENDFS, MIB, Pool};

const BYTES: usize = 12 * MIB;

/// Rebuilds `d0`, and returns the bytes sent for each byte rebuilt.
fn repair_cost(pool: &mut Pool) -> f64 {
    pool.sh("find d0 -mindepth 1 -delete").ok();
    let report = pool.run("repair --json --onto d0").ok().json();
    pool.mount_with("ro", &[1, 2]);
    verify_file(pool, "file", BYTES);
    pool.unmount();
    number(&report["bytes_transferred"]) as f64 / number(&report["bytes_rebuilt"]) as f64
}

#[test]
fn convert_gives_old_chunks_the_chain_and_with_it_the_cheap_repair() {
    let mut pool = released_pool("32m", "--chunk-size 4M");
    pool.mount();
    put(&pool, "file", BYTES);
    pool.unmount();
    pool.program = MENDFS;

    // Four nodes to decode from, and one to tell whether they agree.
    let cost = repair_cost(&mut pool);
    assert!((cost - 5.0).abs() < 0.1, "{cost}");
    assert_eq!(pool.run("convert --json").ok().json()["chunks_converted"], 3);
    let cost = repair_cost(&mut pool);
    assert!((cost - 2.5).abs() < 0.05, "{cost}");
    assert_eq!(pool.run("convert --json").ok().json()["chunks_converted"], 0);
}
