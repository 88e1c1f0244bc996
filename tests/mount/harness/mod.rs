//! What the tests share: a scratch folder with a time limit, pools in it, and trees of files.

mod pool;
mod process;
mod scratch;
mod shard;
mod tree;

use std::time::{Duration, Instant};

pub use self::pool::Pool;
pub use self::process::{MENDFS, Run};
pub use self::scratch::Scratch;
pub use self::shard::{BLOCK, blocks_start, flip, is_of_catalog, node_of, overwrite, read_at, table_bytes};
pub use self::tree::{assert_same_tree, make_tree, random_bytes, space_used};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const CODES: [&str; 3] = ["diagonal", "transfer", "rs"];

#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(90), "gave up waiting until {what}");
        std::thread::sleep((started.elapsed() / 4).clamp(Duration::from_millis(5), Duration::from_millis(200)));
    }
}
