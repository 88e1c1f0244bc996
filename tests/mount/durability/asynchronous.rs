//! Direct writes through AIO and io_uring, as databases and QEMU make them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::aio::Aio;
use super::mounted_pool;
use crate::faults::put;
use crate::harness::{KIB, MIB, Pool, random_bytes};

const BLOCK: usize = 4 * KIB;

fn open_direct(pool: &Pool, flags: i32) -> File {
    File::options().write(true).custom_flags(libc::O_DIRECT | flags).open(pool.path("file")).unwrap()
}

#[test]
fn a_synchronous_aio_write_that_has_completed_survives_a_kill() {
    let mut pool = mounted_pool("rw");
    put(&pool, "file", MIB);
    let aio = Aio::new();
    let ways = [
        ("rw", libc::O_SYNC, 0),
        ("rw", libc::O_DSYNC, 0),
        ("rw", 0, libc::RWF_SYNC),
        ("rw", 0, libc::RWF_DSYNC),
        ("sync", 0, 0),
    ];
    for (index, (options, open_flags, write_flags)) in ways.into_iter().enumerate() {
        pool.unmount();
        pool.mount_with(options, &[]);
        let bytes = random_bytes(index as u64, BLOCK);
        aio.write(&open_direct(&pool, open_flags), 0, &bytes, write_flags);
        pool.kill();
        pool.mount();
        assert!(fs::read(pool.path("file")).unwrap().starts_with(&bytes), "way {index} lost its write");
    }
}

#[test]
fn synchronous_io_uring_writes_that_have_completed_survive_a_kill() {
    let mut pool = mounted_pool("rw");
    put(&pool, "file", MIB);
    // fio lingers at its end, so the daemon is killed as soon as the last write has completed.
    let kill = format!("kill -KILL {}", pool.pid());
    let job = "--name=job --filename=mnt/file --size=1M --bs=64k --rw=write --overwrite=1 --buffer_pattern=0x6e";
    let engine = "--ioengine=io_uring --iodepth=4 --direct=1 --sync=dsync";
    pool.sh(&format!("fio {job} {engine} --exec_postrun='{kill}'")).ok();
    let _ = pool.ended();
    pool.mount();
    assert!(fs::read(pool.path("file")).unwrap() == vec![0x6e; MIB]);
}

#[test]
fn a_buffered_read_sees_a_direct_write_that_completed_beside_another_reader() {
    let pool = mounted_pool("rw");
    put(&pool, "file", MIB);
    let (direct, buffered) = (open_direct(&pool, 0), File::open(pool.path("file")).unwrap());
    let (aio, is_done) = (Aio::new(), AtomicBool::new(false));
    let read = || {
        let mut bytes = vec![0; BLOCK];
        buffered.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    let write_and_count_stale_reads = || {
        let mut stale_reads = 0;
        for round in 0..3000 {
            let bytes = random_bytes(round, 16 * BLOCK);
            aio.write(&direct, 0, &bytes, 0);
            stale_reads += usize::from(read() != bytes[..BLOCK]);
        }
        stale_reads
    };
    let stale_reads = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                read();
            }
        });
        let outcome = scope.spawn(write_and_count_stale_reads).join();
        is_done.store(true, Relaxed);
        outcome.unwrap()
    });
    assert_eq!(stale_reads, 0);
}
