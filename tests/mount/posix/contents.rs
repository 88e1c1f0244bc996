//! The ways to read and change a file, on both sides of the size at which it leaves the catalog.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, UNIX_EPOCH};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};
use rustix::io::Errno;

use super::calls::{lock_range, map, open};
use super::{assert_fails, like_ext4, mounted_pool, run_in};
use crate::harness::{KIB, MIB, Pool, Scratch, random_bytes, wait_until};

/// One that stays in the catalog, and one of three chunks.
const SIZES: [usize; 2] = [100 * KIB + 1, 2 * MIB + 4097];
const MEBI: u64 = MIB as u64;

fn space_taken(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

#[test]
fn shared_mappings_agree_with_reads_and_writes() {
    like_ext4(|_, directory| {
        for size in SIZES {
            let (path, mut expected) = (directory.join(size.to_string()), random_bytes(1, size));
            let file = open(&path);
            file.set_len(size as u64).unwrap();
            let (mut first, second) = (map(&file), map(&open(&path)));
            first.copy_from_slice(&expected);
            file.write_all_at(b"written", 4093).unwrap();
            expected[4093..4100].copy_from_slice(b"written");
            assert!(second[..] == expected && fs::read(&path).unwrap() == expected);
            drop(file);
            first[size - 5..].copy_from_slice(b"later");
        }
    });
}

#[test]
fn what_msync_returned_from_survives_a_kill() {
    let mut pool = mounted_pool();
    let mappings = SIZES.map(|size| {
        let file = open(pool.path(&size.to_string()));
        file.set_len(size as u64).unwrap();
        let mut mapping = map(&file);
        mapping.copy_from_slice(&random_bytes(2, size));
        mapping.flush().unwrap();
        mapping
    });
    pool.kill();
    drop(mappings);
    pool.mount();
    assert!(SIZES.iter().all(|size| fs::read(pool.path(&size.to_string())).unwrap() == random_bytes(2, *size)));
}

#[test]
fn appenders_do_not_overwrite_each_other() {
    const RECORD_BYTES: usize = 3001;
    like_ext4(|_, directory| {
        let path = directory.join("log");
        std::thread::scope(|scope| {
            for writer in 0..4 {
                let mut file = File::options().append(true).create(true).open(&path).unwrap();
                scope.spawn(move || (0..100).for_each(|_| file.write_all(&[writer; RECORD_BYTES]).unwrap()));
            }
        });
        let log = fs::read(&path).unwrap();
        let count = |writer| log.chunks(RECORD_BYTES).filter(|record| *record == [writer; RECORD_BYTES]).count();
        assert_eq!(([0, 1, 2, 3].map(count), log.len()), ([100; 4], 400 * RECORD_BYTES));
        fs::remove_file(path).unwrap();
    });
}

#[test]
fn direct_and_cached_access_see_each_other() {
    like_ext4(|_, directory| {
        for size in SIZES {
            let (path, whole) = (directory.join(size.to_string()), size / 4096 * 4096);
            fs::write(&path, random_bytes(3, size)).unwrap();
            let direct = File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
            let mut aligned = MmapMut::map_anon(whole + 4096).unwrap();
            assert_eq!(direct.read_at(&mut aligned, 0).unwrap(), size);
            assert!(aligned[..size] == random_bytes(3, size));
            aligned.copy_from_slice(&random_bytes(4, whole + 4096));
            direct.write_all_at(&aligned, 4096).unwrap();
            assert!(fs::read(&path).unwrap()[4096..] == aligned[..]);
            let mut mapping = map(&open(&path));
            mapping[..6].copy_from_slice(b"mapped");
            direct.read_exact_at(&mut aligned[..4096], 0).unwrap();
            assert_eq!(&aligned[..6], b"mapped");
        }
    });
}

#[test]
fn locks_exclude_others_until_they_are_let_go() {
    like_ext4(|scratch, directory| {
        let first = open(directory.join("file"));
        fs::hard_link(directory.join("file"), directory.join("alias")).unwrap();
        let second = open(directory.join("alias"));
        lock_range(&first, libc::F_WRLCK, 10, 10).unwrap();
        assert_fails(lock_range(&second, libc::F_RDLCK, 19, 5), Errno::AGAIN);
        lock_range(&second, libc::F_WRLCK, 20, 5).unwrap();
        lock_range(&first, libc::F_UNLCK, 0, 0).unwrap();
        lock_range(&second, libc::F_RDLCK, 0, 20).unwrap();
        first.lock_shared().unwrap();
        run_in(scratch, directory, "flock -ns alias true; is 7 bash -c 'flock -n -E 7 alias true; echo $?'");
        first.unlock().unwrap();
        run_in(scratch, directory, "flock -n alias true")
    });
}

#[test]
fn fallocate_allocates_punches_and_zeroes() {
    let (keep, punch, zero) = (FallocateFlags::KEEP_SIZE, FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE);
    like_ext4(|_, directory| {
        for size in SIZES {
            let (path, mut expected) = (directory.join(size.to_string()), random_bytes(5, size));
            fs::write(&path, &expected).unwrap();
            let file = open(&path);
            let steps = [
                (punch | keep, 5..size / 2 + 9),
                (punch | keep, size - 7..size + 999),
                (zero | keep, size - 5000..size + 5000),
                (zero, size - 9000..size + 33),
                (keep, 0..size + MIB),
                (FallocateFlags::empty(), size / 4..size + 70_000),
            ];
            for (how, range) in steps {
                fallocate(&file, how, range.start as u64, range.len() as u64).unwrap();
                let length = if how.contains(keep) { expected.len() } else { expected.len().max(range.end) };
                expected.resize(length, 0);
                if how.intersects(punch | zero) {
                    expected[range.start..range.end.min(length)].fill(0);
                }
                assert!(fs::read(&path).unwrap() == expected, "{how:?} {range:?}");
            }
        }
    });
}

#[test]
fn st_blocks_counts_what_is_not_a_hole() {
    like_ext4(|_, directory| {
        let file = open(directory.join("file"));
        let mut sizes = Vec::new();
        file.set_len(9 * MEBI).unwrap();
        sizes.push(space_taken(&file));
        file.write_all_at(&random_bytes(6, 64 * KIB), 0).unwrap();
        sizes.push(space_taken(&file));
        file.write_all_at(&random_bytes(7, 3 * MIB), 64 << 10).unwrap();
        sizes.push(space_taken(&file));
        fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, MEBI / 2, MEBI).unwrap();
        sizes.push(space_taken(&file));
        fallocate(&file, FallocateFlags::KEEP_SIZE, 10 * MEBI, MEBI).unwrap();
        sizes.push(space_taken(&file));
        file.set_len(MEBI).unwrap();
        sizes.push(space_taken(&file));
        // ext4 may add a block for its extents.
        assert_eq!(Vec::from_iter(sizes.iter().map(|bytes| bytes >> 16)), [0, 1, 49, 33, 49, 8]);
    });
}

#[test]
fn seeking_finds_data_and_holes() {
    like_ext4(|_, directory| {
        for unit in [32 << 10, 3 * MEBI / 4] {
            let file = open(directory.join(unit.to_string()));
            file.set_len(8 * unit).unwrap();
            assert_fails(seek(&file, SeekFrom::Data(0)), Errno::NXIO);
            for start in [1, 2, 5] {
                file.write_all_at(&random_bytes(start, unit as usize), start * unit).unwrap();
            }
            let find = |from: fn(u64) -> SeekFrom| [0, unit + 1, 3 * unit].map(|at| seek(&file, from(at)).unwrap());
            assert_eq!(find(SeekFrom::Data), [unit, unit + 1, 5 * unit]);
            assert_eq!(find(SeekFrom::Hole), [0, 3 * unit, 3 * unit]);
            assert_fails(seek(&file, SeekFrom::Data(6 * unit)), Errno::NXIO);
            assert_fails(seek(&file, SeekFrom::Hole(8 * unit)), Errno::NXIO);
            file.write_all_at(b"end", 8 * unit - 3).unwrap();
            assert_eq!(seek(&file, SeekFrom::Hole(8 * unit - 3)), Ok(8 * unit));
        }
    });
}

/// Otherwise `cp`, `tar -S` and `rsync` would leave out what a running program has put into a sparse file.
#[test]
fn pages_changed_through_a_mapping_are_not_taken_for_holes() {
    like_ext4(|scratch, directory| {
        let file = open(directory.join("sparse"));
        file.set_len(64 * MEBI).unwrap();
        file.write_all_at(&[1; MIB], MEBI).unwrap();
        let mut mapping = map(&file);
        mapping[2 * MIB..3 * MIB].fill(2);
        assert!(seek(&file, SeekFrom::Hole(MEBI)).unwrap() >= 3 * MEBI);
        mapping[30 * MIB] = 3;
        assert!(seek(&file, SeekFrom::Data(20 * MEBI)).unwrap() <= 30 * MEBI);
        mapping[50 * MIB] = 4;
        run_in(scratch, directory, "cp --sparse=always sparse copy; cmp sparse copy")
    });
}

#[test]
fn copy_file_range_copies_between_and_within_files() {
    like_ext4(|_, directory| {
        for size in SIZES {
            let [from, to] = ["from", "to"].map(|name| directory.join(format!("{name}-{size}")));
            let (bytes, source, target) = (random_bytes(8, size), open(&from), open(&to));
            source.write_all_at(&bytes, 0).unwrap();
            let copy = |target: &File, mut from: u64, mut to: u64, length| {
                copy_file_range(&source, Some(&mut from), target, Some(&mut to), length)
            };
            assert_eq!(copy(&target, 3, 70_001, 9 * MIB), Ok(size - 3));
            assert!(fs::read(&to).unwrap() == [&[0; 70_001], &bytes[3..]].concat());
            assert_eq!(copy(&target, size as u64, 0, 10), Ok(0));
            assert_fails(copy(&source, 0, 5, 10), Errno::INVAL);
            assert_eq!(copy(&source, 0, size as u64, size), Ok(size));
            assert!(fs::read(&from).unwrap() == bytes.repeat(2));
        }
    });
}

#[test]
fn times_that_were_set_stay_set() {
    let mut pool = mounted_pool();
    let time = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    for size in SIZES {
        let file = open(pool.path(&size.to_string()));
        file.write_all_at(&random_bytes(9, size), 0).unwrap();
        let mut mapping = map(&file);
        mapping.fill(7);
        file.set_times(FileTimes::new().set_accessed(time).set_modified(time)).unwrap();
        mapping.flush().unwrap();
    }
    let check = |pool: &Pool| {
        for size in SIZES {
            assert!(fs::read(pool.path(&size.to_string())).unwrap() == vec![7; size]);
            let found = fs::metadata(pool.path(&size.to_string())).unwrap();
            assert_eq!((found.accessed().unwrap(), found.modified().unwrap()), (time, time));
        }
    };
    check(&pool);
    pool.sh("cd mnt; for file in *; do chmod 600 $file; setfattr -n user.a $file; mv $file x; ln x $file; rm x; done")
        .ok();
    pool.remount();
    check(&pool);
}

#[test]
fn a_file_has_a_birth_time() {
    like_ext4(|_, directory| {
        let file = open(directory.join("file"));
        let new = file.metadata().unwrap();
        assert_eq!(new.created().unwrap(), new.modified().unwrap());
        file.set_modified(UNIX_EPOCH).unwrap();
        assert_eq!(file.metadata().unwrap().created().unwrap(), new.created().unwrap());
    });
}

fn pool_on_small_disks() -> Pool {
    let scratch = Scratch::new();
    let mut pool = Pool::on(&scratch, Vec::from_iter((0..6).map(|disk| scratch.tmpfs(&format!("d{disk}"), "64m"))), "");
    pool.mount();
    pool
}

fn free_mib(pool: &Pool) -> u64 {
    let space = rustix::fs::statvfs(&pool.mountpoint).unwrap();
    space.f_bavail * space.f_frsize / MEBI
}

#[test]
fn df_shows_the_room_for_files() {
    let pool = pool_on_small_disks();
    let (space, empty) = (rustix::fs::statvfs(&pool.mountpoint).unwrap(), free_mib(&pool));
    assert_eq!((space.f_blocks * space.f_frsize, space.f_namemax, space.f_files), (4 * 64 * MEBI, 255, 0));
    assert!((220..256).contains(&empty), "{empty} MiB");
    pool.sh("head -c 30M /dev/zero > mnt/written; fallocate -l 20M mnt/allocated; truncate -s 1G mnt/hole").ok();
    wait_until("df has fallen by the files' size", || (empty - free_mib(&pool)).abs_diff(50) <= 2);
    pool.sh("fallocate -l 250M mnt/more").exits(1).says("No space left");
    pool.sh("rm mnt/*").ok();
    wait_until("the space is back", || free_mib(&pool) + 1 >= empty);
}

#[test]
fn a_file_without_a_name_keeps_its_space_until_it_is_closed_or_the_daemon_dies() {
    let mut pool = pool_on_small_disks();
    let (empty, bytes) = (free_mib(&pool), random_bytes(10, 10 * MIB));
    let named = ["unlinked", "replaced", "closed"].map(|name| open(pool.path(name)));
    let temporary = File::options().read(true).write(true).custom_flags(libc::O_TMPFILE).open(pool.path("")).unwrap();
    pool.sh("cd mnt; rm unlinked closed; touch new; mv new replaced").ok();
    for file in named.iter().chain([&temporary]) {
        let mut found = vec![0; bytes.len()];
        file.write_all_at(&bytes, 0).unwrap();
        file.sync_all().unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == bytes && file.metadata().unwrap().nlink() == 0);
    }
    let [unlinked, replaced, closed] = named;
    drop(closed);
    wait_until("only the open files take space", || (empty - free_mib(&pool)).abs_diff(30) <= 2);
    pool.kill();
    drop((unlinked, replaced, temporary));
    pool.mount();
    wait_until("the space is back", || free_mib(&pool) + 1 >= empty);
    assert_eq!(pool.sh("ls -A mnt").ok().stdout, "replaced\n");
}
