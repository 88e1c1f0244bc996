//! The command line as scripts and new users meet it.

mod disks;
mod init;
mod lifetime;
mod mistakes;
mod plan;
mod reference;
mod repair;

use crate::harness::{Pool, Scratch};

/// Changes whenever anything under `paths` is written, made or deleted.
pub fn snapshot(scratch: &Scratch, paths: &str) -> String {
    scratch.sh(&format!("find {paths} -printf '%p %i %s %T@ %C@\\n' | sort")).ok().stdout.clone()
}

/// An unmounted 4+2 pool with a copy of the scratch folder's `file` in it.
fn pool_with_file() -> Pool {
    let mut pool = Pool::new(6, "");
    pool.mount();
    pool.sh("head -c 3M /dev/urandom > file; cp file mnt/").ok();
    pool.unmount();
    pool
}
