//! The limits that `docs/semantics.md` states, from both sides, and what is not offered at all.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use rustix::fs::{
    FallocateFlags, SeekFrom, Timespec, Timestamps, XattrFlags, fallocate, futimens, getxattr, ioctl_getflags,
    listxattr, seek, setxattr,
};
use rustix::io::Errno;

use super::calls::open;
use super::{assert_fails, like_ext4, mounted_pool, run_in};
use crate::harness::{KIB, MIB, random_bytes, space_used};

#[test]
fn names_and_symlinks_are_as_long_as_on_ext4() {
    like_ext4(|_, directory| {
        let [longest, too_long] = [255, 256].map(|length| directory.join("n".repeat(length)));
        symlink("t".repeat(4095), &longest).unwrap();
        assert_fails(symlink("t".repeat(4096), directory.join("link")), Errno::NAMETOOLONG);
        assert_fails(File::create(&too_long), Errno::NAMETOOLONG);
        assert_fails(fs::metadata(&too_long), Errno::NAMETOOLONG);
        assert_fails(fs::rename(&longest, &too_long), Errno::NAMETOOLONG);
    });
}

#[test]
fn a_file_ends_at_one_exbibyte() {
    const END: u64 = 1 << 60;
    let mut pool = mounted_pool();
    let file = open(pool.path("file"));
    assert_fails(file.set_len(END + 1), Errno::FBIG);
    assert_fails(file.write_at(b"x", END), Errno::FBIG);
    assert_fails(fallocate(&file, FallocateFlags::empty(), END - 1, 2), Errno::FBIG);
    assert_fails(fallocate(&file, FallocateFlags::empty(), 0, END), Errno::NOSPC);
    assert_eq!(file.metadata().unwrap().len(), 0);
    assert_eq!(file.write_at(b"last and more", END - 4).unwrap(), 4);
    drop(file);
    pool.remount();
    assert_eq!(pool.sh("stat -c %s mnt/file; tail -c 4 mnt/file").ok().stdout, format!("{END}\nlast"));
    pool.sh(&format!("fallocate --punch-hole --offset 1 --length {} mnt/file; rm mnt/file", END - 2)).ok();
}

#[test]
fn a_sparse_file_of_a_tebibyte_costs_only_its_data() {
    const SIZE: u64 = 1 << 40;
    let mut pool = mounted_pool();
    let places = [0, (1 << 32) - (32 << 10), SIZE / 2, SIZE - (64 << 10)];
    for place in places {
        open(pool.path("image")).write_all_at(&random_bytes(place, 64 * KIB), place).unwrap();
    }
    pool.sh("cp mnt/image mnt/copy").ok();
    pool.unmount();
    assert!(pool.disks.iter().all(|disk| space_used(&disk.join("shards")) < MIB as u64));
    pool.mount_with("ro", &[0, 3]);
    for name in ["image", "copy"] {
        let (file, mut found, mut offset) = (File::open(pool.path(name)).unwrap(), vec![0; 64 * KIB], 0);
        assert_eq!((file.metadata().unwrap().len(), file.metadata().unwrap().blocks()), (SIZE, 4 * 128));
        for place in places {
            assert_eq!(seek(&file, SeekFrom::Data(offset)), Ok(place));
            file.read_exact_at(&mut found, place).unwrap();
            assert!(found == random_bytes(place, 64 * KIB));
            offset = seek(&file, SeekFrom::Hole(place)).unwrap();
        }
        file.read_exact_at(&mut found, SIZE / 3).unwrap();
        assert!(found == [0; 64 * KIB]);
    }
}

#[test]
fn an_xattr_and_the_list_of_names_hold_64_kib_each() {
    let mut pool = mounted_pool();
    let (path, value, mut room) = (pool.path("file"), random_bytes(1, 64 * KIB), vec![0; 64 * KIB]);
    let set = |name: &str, value: &[u8]| setxattr(&path, name, value, XattrFlags::empty());
    let name = |index: usize| format!("user.{index:0250}");
    open(&path);
    assert_fails(set("user.large", &[0; 64 * KIB + 1]), Errno::TOOBIG);
    assert_fails(set(&(name(0) + "x"), b""), Errno::RANGE);
    (0..256).for_each(|index| set(&name(index), if index < 3 { &value } else { b"" }).unwrap());
    assert_fails(set("user.x", b""), Errno::NOSPC);
    pool.remount();
    assert_eq!(listxattr(&path, &mut room[..]), Ok(64 * KIB));
    assert_eq!(getxattr(&path, name(2), &mut room[..]), Ok(64 * KIB));
    assert!(room == value);
}

#[test]
fn any_time_can_be_stored() {
    let mut pool = mounted_pool();
    let times = [(i64::MIN, 0), (-2, 999_999_999), (0, 0), (1 << 35, 1), (i64::MAX, 0)];
    for (tv_sec, tv_nsec) in times {
        let time = Timespec { tv_sec, tv_nsec };
        futimens(open(pool.path(&tv_sec.to_string())), &Timestamps { last_access: time, last_modification: time })
            .unwrap();
    }
    pool.remount();
    for time in times {
        let found = fs::metadata(pool.path(&time.0.to_string())).unwrap();
        assert_eq!([(found.atime(), found.atime_nsec()), (found.mtime(), found.mtime_nsec())], [time; 2]);
    }
}

#[test]
fn what_is_not_offered_is_refused_and_changes_nothing() {
    let pool = mounted_pool();
    let (path, bytes) = (pool.path("file"), random_bytes(2, 64 * KIB));
    fs::write(&path, &bytes).unwrap();
    let file = open(&path);
    for how in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        assert_fails(fallocate(&file, how, 4096, 4096), Errno::NOTSUP);
    }

    assert!(matches!(ioctl_getflags(&file), Err(Errno::NOTTY | Errno::NOTSUP)));
    pool.sh("cp --reflink=always mnt/file mnt/clone").exits(1).says("not supported");
    assert!(fs::read(&path).unwrap() == bytes);
}

/// pjdfstest leaves these cases out, since it would remount in place.
#[test]
fn a_read_only_mount_refuses_every_change() {
    let mut pool = mounted_pool();
    pool.sh("mkdir mnt/folder; echo text > mnt/file").ok();
    pool.unmount();
    pool.mount_with("ro", &[]);
    let script =
        "for change in 'tee file' 'touch new' 'touch file' 'truncate -s 0 file' 'chmod 0 file' 'chown 1 file' \
            'setfattr -n user.a file' 'ln file new' 'ln -s file new' 'mkdir new' 'mkfifo new' 'mv file new' \
            'rm -f file' 'rmdir folder'; do
            refused 'Read-only file system' $change
        done
        is text cat file";
    run_in(&pool.scratch, &pool.mountpoint, script);
}
