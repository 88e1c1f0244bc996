//! Living with a pool: booting with it, watching it, and hearing from it.

mod alerts;
mod boot;
mod guide;
mod idle;
mod knowing;
mod status;

use std::os::unix::fs::FileExt;

use crate::harness::{Pool, Scratch};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// Spoils one block of the largest shard on a disk.
fn rot(pool: &Pool, disk: usize) {
    let shard = pool.shards(disk).into_iter().max_by_key(|shard| shard.metadata().unwrap().len()).unwrap();
    let file = std::fs::File::options().write(true).open(shard).unwrap();
    file.write_all_at(b"rotten", file.metadata().unwrap().len() - 100).unwrap();
}

fn write_program(scratch: &Scratch, name: &str, script: &str) {
    // A file that this process had open for writing may be busy in another test's child.
    std::fs::write(scratch.path("script"), format!("#!/bin/bash\n{script}\n")).unwrap();
    scratch.sh(&format!("install -D script {name}")).ok();
}
