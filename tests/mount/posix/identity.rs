//! What an NFS export relies on: inode numbers, file handles and positions in listings that last.

use std::fs::File;
use std::io::read_to_string;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Dir, SeekFrom};
use rustix::io::Errno;

use super::calls::Handle;
use super::{assert_fails, mounted_pool};

#[test]
fn inode_numbers_and_handles_outlast_a_remount_and_a_repair() {
    let mut pool = mounted_pool();
    pool.sh("cd mnt; mkdir -p a/b/c; seq 200000 > a/b/large; echo small > a/small; echo gone > gone").ok();
    let [large, small, folder, gone] =
        ["a/b/large", "a/small", "a/b/c", "gone"].map(|name| Handle::of(&pool.path(name)));
    pool.sh("cd mnt; mv a moved; rm gone; touch {1..20}").ok();
    let numbers = "find mnt -printf '%i %p\\n' | sort; ls -ia mnt/moved/b";
    let before = pool.sh(numbers).ok().stdout.clone();
    pool.unmount();
    pool.wipe(2);
    pool.run("repair --onto d2").ok();
    pool.mount_with("rw", &[0, 1]);

    let open = |handle: &Handle| handle.open(&pool.mountpoint);
    assert_eq!(read_to_string(open(&small).unwrap()).unwrap(), "small\n");
    assert!(read_to_string(open(&large).unwrap()).unwrap() == pool.sh("seq 200000").stdout);
    // The kernel finds a directory's path by asking for `..` and listing it.
    let folder = open(&folder).unwrap();
    assert_eq!(std::fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap(), pool.path("moved/b/c"));
    assert_fails(open(&gone), Errno::STALE);
    assert_eq!(pool.sh(numbers).ok().stdout, before);
}

#[test]
fn the_handle_of_a_file_lost_in_a_crash_opens_no_other() {
    let mut pool = mounted_pool();
    // A copy of the disks stands in for a crash before the next commit.
    pool.sh(&format!("mkdir earlier; kill -STOP {0}; cp -a d? earlier/; kill -CONT {0}", pool.pid())).ok();
    let number = File::create(pool.path("lost")).unwrap().metadata().unwrap().ino();
    let lost = Handle::of(&pool.path("lost"));
    pool.unmount();
    pool.sh("rm -r d?; mv earlier/* .").ok();
    pool.mount();
    assert_eq!(File::create(pool.path("new")).unwrap().metadata().unwrap().ino(), number);
    assert_fails(lost.open(&pool.mountpoint), Errno::STALE);
}

#[test]
fn a_listing_goes_on_from_its_position_after_a_remount() {
    let mut pool = mounted_pool();
    pool.sh("touch mnt/{100..199}").ok();
    let entries = |directory: File| Vec::from_iter(Dir::new(directory).unwrap().map(Result::unwrap));
    let all = entries(File::open(&pool.mountpoint).unwrap());
    for entry in &all[40..50] {
        std::fs::remove_file(pool.path(entry.file_name().to_str().unwrap())).unwrap();
    }
    pool.remount();
    let directory = File::open(&pool.mountpoint).unwrap();
    rustix::fs::seek(&directory, SeekFrom::Start(all[45].offset() as u64)).unwrap();
    let rest = entries(directory);
    assert!(rest.iter().map(|entry| entry.file_name()).eq(all[50..].iter().map(|entry| entry.file_name())));
}
