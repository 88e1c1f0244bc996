//! Programs that list while they rename, fill the pool through a mapping, or start the daemon under a lock.

use std::fs;

use crate::faults::{quick_pool, sized_pool};
use crate::harness::wait_until;

#[test]
fn a_listing_ends_though_the_program_renames_and_makes_files() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    pool.sh("mkdir mnt/in; touch mnt/in/photo{1..2000}").ok();
    let mut seen = 0;
    for entry in fs::read_dir(pool.path("in")).unwrap().take(10_000) {
        let path = entry.unwrap().path();
        fs::rename(&path, pool.path("aside")).and_then(|()| fs::rename(pool.path("aside"), &path)).unwrap();
        fs::write(path.with_added_extension("thumbnail"), "").unwrap();
        seen += 1;
    }
    assert_eq!(seen, 2000);
    assert_eq!(fs::read_dir(pool.path("in")).unwrap().count(), 4000);
}

#[test]
fn mapped_pages_that_found_no_room_are_reported_by_name() {
    let mut pool = sized_pool(&[8; 3], "--parity 1");
    pool.mount();
    let client = "import mmap
file = open('mnt/download', 'w+b'); file.truncate(40 << 20)
view = mmap.mmap(file.fileno(), 0); view.write(b'x' * (40 << 20)); view.flush()";
    assert_ne!(pool.scratch.run(pool.scratch.command("python3").args(["-c", client])).code, Some(0));
    wait_until("the log names the file", || pool.log().contains("mnt/download through mmap"));
    pool.run("history").says("write-lost");
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    let pool = quick_pool(3, "--parity 1");
    pool.sh("flock lock mendfs mount disks/* mnt; flock --nonblock lock umount mnt").ok();
}

/// autofs blocks every process group but that of the program that is to mount.
#[test]
fn the_daemon_leaves_its_process_group_only_after_mounting() {
    let pool = quick_pool(3, "--parity 1");
    let run = pool.sh("strace -fqq -o calls -e trace=setsid,setpgid,mount mendfs mount disks/* mnt &
        until grep -qs setsid calls; do sleep 0.05; done
        mendfs status mnt > /dev/null; umount mnt; wait; grep -oE '(setsid|mount)\\(' calls");
    assert!(run.ok().stdout.starts_with("mount("), "{run:?}");
}
