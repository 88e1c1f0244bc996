//! Snapshots: what they show, what they cost, and what they outlast.

mod commands;
mod lasting;
mod showing;
mod space;

use crate::faults::{quick_pool, with_tree};
use crate::harness::{Pool, assert_same_tree};

/// Changes the tree in the pool in every way that there is.
const HAVOC: &str = r#"cd mnt/tree
    printf ransom | dd of=size-3145805 bs=1 seek=70000 conv=notrunc
    dd if=/dev/urandom of=size-3145805 bs=64k seek=15 count=3 conv=notrunc
    dd if=/dev/urandom of=sparse bs=4k seek=3 count=2 conv=notrunc
    fallocate --punch-hole --offset 5000 --length 100000 size-1048601
    truncate -s 5000 size-262145; truncate -s 2M size-262145
    head -c 300000 /dev/urandom >> size-4095
    echo more >> size-4097; echo new > size-1; echo made > new-file
    chmod 600 size-4096; chown 7:7 size-262144; setfattr -n user.new -v 1 size-0
    mv size-32769 size-262144; rm symlink odd*
    mkdir moved; mv 'a folder/deeper' moved/; rm -r 'a folder' moved/deeper/small-1*"#;

/// A mounted pool with the snapshot `before` of `tree`, which has been changed since.
fn changed_since_snapshot(pool: Pool) -> Pool {
    let pool = with_tree(pool);
    pool.run("snapshot create before").ok();
    pool.sh(HAVOC).ok();
    pool
}

fn usual_pool() -> Pool {
    changed_since_snapshot(quick_pool(6, "--chunk-size 1M"))
}

#[track_caller]
fn verify_snapshot(pool: &Pool) {
    assert_same_tree(&pool.scratch.path("tree"), &pool.path(".snapshots/before/tree"));
}

fn names(pool: &Pool) -> Vec<String> {
    let listed = pool.run("snapshot list --json").ok().json();
    listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().to_owned()).collect()
}
