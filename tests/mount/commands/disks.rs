//! Which directories are taken for the pool's disks, and which are left alone.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::{pool_with_file, snapshot};
use crate::harness::{Pool, Scratch};

#[test]
fn disks_are_known_by_label_in_any_order_and_spelling() {
    let pool = pool_with_file();
    pool.sh("mv d0 x; mv d1 d0; mv x d1; mv d2 'a disk'; ln -s d3 link; ln -s mnt 'the pool'
        mendfs mount d5/ ./d4/. link/ 'a disk' mnt/../d1 $PWD//d0 'the pool/'
        cmp file mnt/file
        mkdir mnt/folder
        for pool in mnt mnt/ ./mnt/. 'the pool' $PWD/mnt mnt/folder link 'd?:a disk'; do mendfs status \"$pool\"; done
        (cd mnt; mendfs status .)
        umount mnt
        mendfs status 'd?' 'a d*'")
        .ok();
}

#[test]
fn odd_bytes_in_a_path_stay_in_place() {
    let scratch = Scratch::new();
    let names = [&b"d0 \xff\n'\"\\"[..], b"d1:[*],$(touch injected)", b"-d2"];
    let disks = names.map(|name| scratch.directory(OsStr::from_bytes(name)));
    let mut pool = Pool::on(&scratch, disks.into(), "--parity 1");
    pool.mountpoint = scratch.directory("my pool\\");
    pool.mount();
    for disk in 0..3 {
        pool.wipe(disk);
        pool.wait_for_state("degraded");
        pool.sh(pool.status()["next_command"].as_str().unwrap()).ok();
        pool.run("status").ok().says("d0 \\xff\\x0a'\"\\\\ ");
    }
    assert!(!scratch.path("injected").exists());
}

#[test]
fn nothing_is_written_where_a_disk_is_absent_empty_unreadable_or_not_named() {
    let pool = pool_with_file();
    pool.sh("mv d0 gone0; mv d1 gone1").ok();
    let cases = [
        ("mkdir d1", "d0 d1", "No such file"),
        ("touch d0 d1/other", "d0 d1", "Not a directory"),
        ("rm -r d0 d1; mv gone0 d0; mv gone1 d1", "", "not among the directories named"),
    ];
    for (change, named, reason) in cases {
        pool.sh(change).ok();
        let before = snapshot(&pool.scratch, "d[01]");
        let disks = format!("{named} d2 d3 d4 d5");
        let mounted = pool.sh(&format!("mendfs mount {disks} mnt"));
        mounted.ok().says("d0 is missing").says("d1 is missing").says(reason).says("mendfs repair --onto");
        pool.sh("cmp file mnt/file; head -c 1M /dev/urandom >> file; cp file mnt/; mendfs scrub mnt").ok();
        pool.sh("mendfs repair mnt").exits(1);
        pool.sh("mendfs status mnt").exits(3).says("can lose 0 more disks");
        pool.sh(&format!("umount mnt; mendfs scrub {disks}")).ok();
        assert_eq!(snapshot(&pool.scratch, "d[01]"), before);
    }
    pool.sh("mendfs repair d?; mendfs mount d0 d1 d2 d3 mnt; cmp file mnt/file").ok();
}

#[test]
fn duplicates_and_foreign_disks_are_named_and_never_used() {
    let pool = pool_with_file();
    pool.sh("cp -a d1 copy; mkdir e0 e1 e2; mendfs init e?; rm -r d0; mv e0 d0").ok();
    let before = snapshot(&pool.scratch, "copy d0 e?");
    let mounted = pool.sh("mendfs mount copy d? ./d2/ e1 mnt");
    mounted.ok().says("copy is not used: it is a duplicate of").says("./d2/ is a duplicate of");
    mounted.says("e1 is not used: it is a disk of another pool").says("d0 is missing: it is a disk of another pool");
    pool.sh("cmp file mnt/file; cp file mnt/again; sync mnt/again").ok();
    pool.sh("mendfs status mnt").exits(3).says("copy: it is a duplicate");
    pool.sh("mendfs repair --onto d0 mnt").exits(1).says("is a disk of another pool");
    pool.sh("mendfs repair --onto copy mnt").exits(1).says("is a disk of this pool already");
    pool.sh("umount mnt; mendfs status d1 e1").exits(1).says("belong to different pools");
    assert_eq!(snapshot(&pool.scratch, "copy d0 e?"), before);
}

#[test]
fn with_more_than_the_parity_missing_it_refuses_and_names_them() {
    let pool = pool_with_file();
    pool.sh("mkdir away; mv d0 d2 d4 away/; mkdir d2").ok();
    let before = snapshot(&pool.scratch, "d?");
    for command in ["mount d? mnt", "mount --foreground d? mnt", "status d?", "repair --onto d2 d?", "scrub d?"] {
        pool.sh(&format!("mendfs {command}")).exits(4).says("/d0, ").says("/d2, ").says("/d4");
    }
    assert_eq!(snapshot(&pool.scratch, "d?"), before);
    pool.sh("mv away/d4 .; mendfs mount d? mnt; cmp file mnt/file").ok();
}
