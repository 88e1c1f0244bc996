//! What the pool has acknowledged is there, however it was written and however the daemon ends.

mod aio;
mod asynchronous;
mod ending;
mod far;
mod flusher;
mod sync_options;

use crate::harness::Pool;

#[track_caller]
fn mounted_pool(options: &str) -> Pool {
    let mut pool = crate::faults::quick_pool(3, "--parity 1");
    pool.mount_with(options, &[]);
    pool
}
