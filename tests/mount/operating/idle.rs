//! A pool lets its disks spin down. The counts are the block device's.

use std::time::Duration;

use crate::harness::{Pool, Scratch, wait_until};

/// Longer than any of the daemon's timers for commits and checkpoints.
const WATCH: Duration = Duration::from_secs(6);

#[test]
fn an_idle_pool_does_no_io_and_reading_writes_nothing() {
    let scratch = Scratch::new();
    let made = scratch.sh("truncate -s 200M image; mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 image
        mkdir disks; mount -o loop,strictatime image disks; basename $(findmnt -no SOURCE disks)");
    let counts = format!("/sys/block/{}/stat", made.ok().stdout.trim());
    let disks = (0..3).map(|disk| scratch.directory(format!("disks/d{disk}"))).collect();
    let mut pool = Pool::on(&scratch, disks, "--parity 1");
    pool.mount();
    pool.sh("mkdir tree; head -c 8M /dev/urandom > tree/large; echo text > tree/small; cp -r tree mnt/").ok();
    pool.remount();
    pool.sh("echo text > mnt/last").ok();

    // Sectors read and written, once all that the daemon has changed is on the device.
    let sectors = || {
        scratch.sh("sync -f disks").ok();
        let counts = std::fs::read_to_string(&counts).unwrap();
        [2, 6].map(|field| counts.split_whitespace().nth(field).unwrap().parse::<u64>().unwrap())
    };
    // The last write's checkpoint comes within two seconds or so.
    std::thread::sleep(Duration::from_secs(2));
    wait_until("the disks are left alone", || {
        let before = sectors();
        pool.run("status").ok();
        pool.sh("df mnt").ok();
        std::thread::sleep(WATCH);
        sectors() == before
    });
    let ([_, written], bytes_read) = (sectors(), pool.io_count("rchar"));
    pool.sh("diff -r tree mnt/tree; ls -lR mnt").ok();
    std::thread::sleep(WATCH / 3);
    assert!(pool.io_count("rchar") > bytes_read + 8_000_000);
    assert_eq!(sectors()[1], written);
}
