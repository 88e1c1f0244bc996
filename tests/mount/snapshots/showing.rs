//! What programs see under `.snapshots`.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};

use super::{names, usual_pool, verify_snapshot};
use crate::faults::{quick_pool, verify_tree};
use crate::harness::assert_same_tree;

#[test]
fn a_snapshot_keeps_every_file_as_it_was_and_survives_a_kill() {
    let mut pool = usual_pool();
    verify_snapshot(&pool);
    pool.sh("cp -a mnt/tree changed; mendfs snapshot create after mnt; rm -r mnt/tree").ok();
    pool.kill();
    pool.mount();
    verify_snapshot(&pool);
    assert_same_tree(&pool.scratch.path("changed"), &pool.path(".snapshots/after/tree"));
    assert_eq!(pool.sh("getfattr -d mnt/.snapshots/before/tree/size-0").ok().stdout, "");
    pool.run("scrub").ok();
}

#[test]
fn the_folder_is_not_listed_and_takes_no_change() {
    let pool = usual_pool();
    assert_eq!(pool.sh("ls -A mnt; find mnt -name before; ls -A mnt/.snapshots").ok().stdout, "tree\nbefore\n");
    let attempts = [
        "echo x > $old/size-1",
        "echo x >> $old/size-4097",
        "touch $old/new",
        "touch $old/size-1",
        "chmod 777 $old/size-1",
        "setfattr -n user.a -v b $old/size-1",
        "fallocate -l 1M $old/size-1",
        "rm $old/size-1",
        "mv $old/size-1 $old/other",
        "mv mnt/tree/size-1 $old/other",
        "ln $old/size-1 mnt/link",
        "mkdir mnt/.snapshots/new",
        "rmdir mnt/.snapshots/before",
        "mv mnt/.snapshots mnt/other",
        "rmdir mnt/.snapshots",
    ];
    for attempt in attempts {
        pool.sh(&format!("old=mnt/.snapshots/before/tree; {attempt}")).exits(1).says("Read-only file system");
    }
    verify_snapshot(&pool);
}

#[test]
fn a_store_to_a_mapping_of_an_old_file_is_refused_and_forgotten() {
    let mut pool = usual_pool();
    let script = "import mmap, sys; file = open(sys.argv[1], 'r+b'); view = mmap.mmap(file.fileno(), 0); view[0] ^= 1; view.flush()";
    pool.sh(&format!("python3 -c \"{script}\" mnt/.snapshots/before/tree/size-4097")).exits(1).says("Read-only");
    let is_as_it_was = || pool.sh("cmp tree/size-4097 mnt/.snapshots/before/tree/size-4097").code == Some(0);
    crate::harness::wait_until("the page is forgotten", is_as_it_was);
    pool.unmount();
}

#[test]
fn a_snapshot_has_what_was_stored_to_a_mapping_before_it() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let script = "import mmap, os; file = open('mnt/file', 'r+b'); view = mmap.mmap(file.fileno(), 0); \
        view[:3] = b'new'; assert os.system('mendfs snapshot create now mnt') == 0; view[:3] = b'end'";
    pool.sh(&format!("echo old > mnt/file; python3 -c \"{script}\"")).ok();
    assert_eq!(pool.sh("cat mnt/.snapshots/now/file mnt/file").ok().stdout, "new\nend\n");
}

#[test]
fn other_users_have_the_permissions_that_they_had() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount_with("allow_other", &[]);
    pool.sh("chmod 755 .; cd mnt; echo a > secret; echo b > public; echo c > granted; chmod 600 secret granted
        setfacl -m u:1234:r granted; mendfs snapshot create old $PWD; chmod 644 secret; chmod 600 public; setfacl -b granted")
        .ok();
    let read = |name: &str| pool.sh(&format!("setpriv --reuid 1234 --regid 1234 --clear-groups cat mnt/{name}"));
    read(".snapshots/old/secret").exits(1).says("Permission denied");
    read(".snapshots/old/public").ok();
    read(".snapshots/old/granted").ok();
    read("granted").exits(1);
}

#[test]
fn cp_and_rsync_restore_from_it() {
    let pool = usual_pool();
    pool.sh("cp -a mnt/.snapshots/before/tree/size-3145805 mnt/tree/; cmp tree/size-3145805 mnt/tree/size-3145805")
        .ok();
    pool.sh("rsync -aHAXc --delete --modify-window=-1 mnt/.snapshots/before/tree/ mnt/tree/").ok();
    verify_tree(&pool);
    pool.sh("rm -r mnt/tree; cp -a mnt/.snapshots/before/. mnt/").ok();
    verify_tree(&pool);
    verify_snapshot(&pool);
}

#[test]
fn a_name_that_is_used_again_shows_the_new_snapshot_at_once() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    pool.sh("echo one > mnt/file; test ! -e mnt/.snapshots/it
        mendfs snapshot create it mnt; grep one mnt/.snapshots/it/file; exec 3< mnt/.snapshots/it/file
        mendfs snapshot delete it mnt; test ! -e mnt/.snapshots/it; test -z \"$(ls mnt/.snapshots)\"
        echo two > mnt/file; mendfs snapshot create it mnt; grep two mnt/.snapshots/it/file; ls mnt/.snapshots | grep it
        if grep two <&3; then exit 1; fi")
        .ok();
}

#[test]
fn a_folder_of_the_pools_own_keeps_its_name() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    pool.sh("mkdir mnt/.snapshots; echo mine > mnt/.snapshots/file").ok();
    pool.run("snapshot create first").ok().says("snapshot_dir=");
    pool.sh("grep mine mnt/.snapshots/file; echo changed > mnt/.snapshots/file; ls -A mnt | grep snapshots").ok();
    pool.unmount();
    pool.sh("mendfs mount -o snapshot_dir=a/b disks/* mnt").exits(2).says("one folder's name");
    pool.mount_with("snapshot_dir=.history", &[]);
    pool.sh("grep mine mnt/.history/first/.snapshots/file; grep changed mnt/.snapshots/file").ok();
    assert_eq!(names(&pool), ["first"]);
}

#[test]
fn holes_that_were_filled_later_are_still_holes_in_it() {
    const ROW: u64 = 8192;
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let file = File::create(pool.path("image")).unwrap();
    let write = |rows: Range<u64>| {
        file.write_all_at(&vec![1; (ROW * (rows.end - rows.start)) as usize], ROW * rows.start).unwrap()
    };
    let runs = [3..4, 250..1400, 7000..7002];
    runs.iter().cloned().for_each(write);
    for number in 0..20 {
        pool.run(&format!("snapshot create {number}")).ok();
        (0..20).for_each(|step| write(350 * step + number..350 * step + number + 1));
    }

    let old = File::open(pool.path(".snapshots/0/image")).unwrap();
    let (mut found, mut end) = (Vec::new(), 0);
    while let Ok(start) = seek(&old, SeekFrom::Data(end)) {
        end = seek(&old, SeekFrom::Hole(start)).unwrap();
        found.push(start / ROW..end / ROW);
    }
    assert_eq!(found, runs);
}
