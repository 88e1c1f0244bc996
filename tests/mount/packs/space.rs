//! What packed files cost, and how their space comes back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::stored_bytes;
use crate::faults::sized_pool;
use crate::harness::{KIB, MIB, Pool, random_bytes, space_used, wait_until};

/// From 4 KiB to 2 MiB, with as many of each order of size.
fn size_of(index: usize) -> usize {
    2f64.powf(12.0 + 9.0 * fastrand::Rng::with_seed(index as u64).f64()) as usize
}

fn contents_of(index: usize) -> Vec<u8> {
    random_bytes(index as u64, size_of(index))
}

#[test]
fn many_files_make_few_backing_files_and_the_space_of_deleted_ones_comes_back() {
    let mut pool = Pool::new(6, "");
    pool.mount();
    (0..1500).for_each(|index| fs::write(pool.path(&format!("{index}")), contents_of(index)).unwrap());
    pool.remount();
    let backing_files = pool.sh("find d0 -type f").ok().stdout.lines().count();
    assert!(backing_files < 50, "{backing_files}");

    let (kept, deleted): (Vec<usize>, Vec<usize>) = (0..1500).partition(|index| index % 3 == 0);
    deleted.iter().for_each(|index| fs::remove_file(pool.path(&format!("{index}"))).unwrap());
    let ideal_bytes = 1.5 * kept.iter().map(|index| size_of(*index)).sum::<usize>() as f64;
    let ratio = || pool.disks.iter().map(|disk| space_used(&disk.join("shards"))).sum::<u64>() as f64 / ideal_bytes;
    wait_until("the packs are compacted", || ratio() <= 1.25);

    pool.unmount();
    pool.mount_with("ro", &[1, 4]);
    for index in kept {
        assert!(fs::read(pool.path(&format!("{index}"))).unwrap() == contents_of(index), "file {index}");
    }
    println!("{backing_files} files on a disk");
}

#[test]
fn a_small_file_costs_about_its_size_however_it_was_written() {
    const FILES: usize = 40;
    const BYTES: usize = 64 * KIB;
    type Way = fn(&File, &[u8]);
    let ways: [(&str, Way); 5] = [
        ("appended in synced pieces", |mut file, bytes| {
            for piece in bytes.chunks(9000) {
                file.write_all(piece).and_then(|()| file.sync_data()).unwrap();
            }
        }),
        ("preallocated", |file, bytes| {
            rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes.len() as u64).unwrap();
            file.sync_data().and_then(|()| file.write_all_at(bytes, 0)).unwrap();
        }),
        ("cut down from a large one", |file, bytes| {
            file.set_len(1 << 30).and_then(|()| file.write_all_at(&bytes.repeat(20), 0)).unwrap();
            file.sync_data().and_then(|()| file.set_len(bytes.len() as u64)).unwrap();
        }),
        ("cut down from a middling one", |file, bytes| {
            file.write_all_at(&bytes.repeat(10), 0).and_then(|()| file.sync_data()).unwrap();
            file.set_len(bytes.len() as u64).unwrap();
        }),
        ("mapped", |file, bytes| {
            file.set_len(bytes.len() as u64).unwrap();
            let script = "import mmap, sys; view = mmap.mmap(1, 0); view[:] = sys.stdin.buffer.read(); view.flush()";
            let mut python = std::process::Command::new("python3");
            python.args(["-c", script]).stdin(std::process::Stdio::piped()).stdout(file.try_clone().unwrap());
            let mut child = python.spawn().unwrap();
            child.stdin.take().unwrap().write_all(bytes).unwrap();
            assert!(child.wait().unwrap().success());
        }),
    ];
    for (way, write) in ways {
        let mut pool = sized_pool(&[128; 6], "--chunk-size 256M");
        pool.mount();
        for index in 0..FILES {
            let file = File::options().read(true).write(true).create_new(true).open(pool.path(&format!("{index}")));
            write(&file.unwrap(), &random_bytes(index as u64, BYTES));
        }
        pool.sh("sync mnt").ok();
        let used_bytes = || pool.disks.iter().map(|disk| space_used(&disk.join("shards"))).sum::<u64>() as f64;
        wait_until(&format!("files {way} take their size"), || used_bytes() <= 1.25 * 1.5 * (FILES * BYTES) as f64);
        pool.remount();
        assert!(stored_bytes(&pool) >= FILES * BYTES * 3 / 2);
        for index in 0..FILES {
            assert!(fs::read(pool.path(&format!("{index}"))).unwrap() == random_bytes(index as u64, BYTES), "{way}");
        }
    }
}

#[test]
fn a_full_pool_gets_back_the_space_of_scattered_files() {
    let mut pool = sized_pool(&[16; 6], "--stripe-unit 16K");
    pool.mount();
    let write = |name: String, index: usize| fs::write(pool.path(&name), random_bytes(index as u64, 20 * KIB));
    let count = (0..).find(|index| write(format!("{index}"), *index).is_err()).unwrap();
    (0..count).step_by(2).for_each(|index| fs::remove_file(pool.path(&format!("{index}"))).unwrap());

    let free_bytes = || rustix::fs::statvfs(&pool.mountpoint).map(|space| space.f_bavail * space.f_frsize).unwrap();
    wait_until("most of the space is back", || free_bytes() as usize >= count / 2 * 20 * KIB * 8 / 10);
    (0..count / 3).for_each(|index| write(format!("new-{index}"), index).unwrap());
    pool.remount();
    for index in (1..count).step_by(2) {
        assert!(fs::read(pool.path(&format!("{index}"))).unwrap() == random_bytes(index as u64, 20 * KIB));
    }
    pool.run("status").ok();
}

#[test]
fn dead_bytes_never_show_in_another_file() {
    let mut pool = sized_pool(&[32; 6], "");
    pool.mount();
    fs::write(pool.path("neighbour"), [1; 5000]).unwrap();
    fs::write(pool.path("secret"), vec![0x5e; MIB + 5000]).unwrap();
    pool.sh("sync mnt && truncate -s 5000 mnt/secret && truncate -s 1M mnt/secret").ok();
    pool.remount();
    assert!(fs::read(pool.path("secret")).unwrap()[5000..].iter().all(|byte| *byte == 0));

    fs::remove_file(pool.path("secret")).unwrap();
    pool.remount();
    pool.sh("printf x | dd of=mnt/sparse bs=1 seek=6000 && truncate -s 1M mnt/sparse && fallocate -l 1M mnt/held").ok();
    pool.sh("truncate -s 1M mnt/neighbour").ok();
    pool.remount();
    for name in ["sparse", "held", "neighbour"] {
        assert!(!fs::read(pool.path(name)).unwrap().contains(&0x5e), "{name}");
    }
}
