//! One slow thing must not hold up the rest.

use super::{allow_slow_reads, assert_no_disk_was_dropped};
use crate::faults::{put, quick_pool, start, verify_file};
use crate::harness::{MIB, wait_until};

#[test]
fn a_slow_disk_is_read_around_and_reported() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    allow_slow_reads(&mut pool);
    pool.mount();
    put(&pool, "file", 96 * MIB);
    pool.remount();
    pool.sh("touch disks/1.slow").ok();
    verify_file(&pool, "file", 96 * MIB);
    // The disk holds data of some 64 chunks.
    let slow_reads = pool.scratch.path("disks/1.slow").metadata().unwrap().len();
    assert!((1..32).contains(&slow_reads), "{slow_reads}");

    wait_until("the disk is reported", || {
        pool.sh("dd if=mnt/file of=/dev/null bs=1M iflag=direct").ok();
        pool.log().contains("is being read around")
    });
    assert!(pool.status()["disks"][1]["slow_read_milliseconds"].as_u64().unwrap() >= 50);
    pool.run("status").says("slow").says("mendfs repair --replace");
}

#[test]
fn disks_that_spin_up_hold_up_no_other_call_and_are_not_slow() {
    let mut pool = quick_pool(6, "--chunk-size 1M");
    allow_slow_reads(&mut pool);
    pool.mount();
    put(&pool, "log", MIB + 100);
    pool.remount();
    pool.sh("ls -l mnt; touch mnt/log; sync mnt/log; touch disks/{0..5}.asleep").ok();
    let append = pool.scratch.start(pool.scratch.command("sh").args(["-c", "echo line >> mnt/log"]));
    wait_until("the write waits for a disk", || !pool.sh("cat disks/*.asleep").stdout.is_empty());
    pool.sh("timeout -s KILL 60 sh -c '! test -e mnt/absent && mkdir mnt/new && df mnt'").ok();
    pool.scratch.wait(start(&pool, "status mnt")).ok();

    pool.sh("sleep 1; rm disks/*.asleep").ok();
    pool.scratch.wait(append).ok();
    pool.sh("tail -c 5 mnt/log; cat mnt/log > /dev/null").ok().says("line");
    assert_no_disk_was_dropped(&pool);
    assert!(pool.status()["disks"].as_array().unwrap().iter().all(|disk| disk["slow_read_milliseconds"].is_null()));
}
