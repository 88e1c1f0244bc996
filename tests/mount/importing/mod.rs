//! `mendfs import`.

mod changes;
mod merging;
mod moving;

use crate::harness::{Pool, Scratch};

/// A mounted 4+2 pool in `d0/pool`, `d1/pool` and so on, on disks of so many MiB.
fn pool_beside_files(size_mib: usize, fill: &str) -> Pool {
    let scratch = Scratch::new();
    let disks = (0..6).map(|disk| scratch.tmpfs(&format!("d{disk}"), &format!("{size_mib}m")).join("pool")).collect();
    scratch.sh(fill).ok();
    let mut pool = Pool::on(&scratch, disks, "");
    pool.mount();
    pool
}

/// The name and checksum of every file under `folders`, but for the pool's and the import's own.
fn sums(pool: &Pool, folders: &str) -> String {
    let each = "find . -path ./pool -prune -o -name '.mendfs*' -prune -o -type f -print0 | xargs -0r md5sum";
    pool.sh(&format!("for folder in {folders}; do (cd $folder; {each}); done | sort -u")).ok().stdout.clone()
}
