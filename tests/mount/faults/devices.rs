//! Disks that can really fail: ext4 on loop devices, mounted on `d0`, `d1` and so on.

use crate::harness::{Pool, Scratch};

#[track_caller]
pub fn loop_pool(options: &str) -> Pool {
    let scratch = Scratch::new();
    scratch.tmpfs("images", "400m");
    scratch
        .sh("for disk in d{0..5}; do
                mkdir $disk
                mkfs.ext4 -q -b 4096 images/$disk 48M
                mount -o loop,errors=remount-ro images/$disk $disk
            done")
        .ok();
    Pool::on(&scratch, (0..6).map(|index| scratch.path(format!("d{index}"))).collect(), options)
}

/// Runs `command` with `$disk` and `$device` set. On a plain directory it would stop the machine's own filesystem.
#[track_caller]
fn on_own_device(pool: &Pool, disk: usize, command: &str) {
    pool.sh(&format!(
        "disk=d{disk}
        device=$(findmnt --noheadings --output SOURCE --mountpoint d{disk})
        [[ $device == /dev/loop* ]] || exit 1
        [[ $(losetup --noheadings --output BACK-FILE $device) == \"$(pwd -P)/images/d{disk}\" ]] || exit 1
        {command}"
    ))
    .ok();
}

/// Every call now fails with EIO, and what was not synced is gone.
#[track_caller]
pub fn cut_power(pool: &Pool, disk: usize) {
    on_own_device(pool, disk, "xfs_io -x -c shutdown $disk");
}

#[track_caller]
pub fn restore_power(pool: &Pool, disk: usize) {
    crate::harness::wait_until("the disk is let go", || pool.sh(&format!("umount d{disk}")).code == Some(0));
    pool.sh(&format!("mount -o loop,errors=remount-ro images/d{disk} d{disk}")).ok();
}

/// Every write now hangs.
#[track_caller]
pub fn freeze(pool: &Pool, disk: usize) {
    on_own_device(pool, disk, "fsfreeze --freeze $disk");
}

#[track_caller]
pub fn thaw(pool: &Pool, disk: usize) {
    on_own_device(pool, disk, "fsfreeze --unfreeze $disk");
}

/// Has ext4 act as if it had found itself damaged, and so turn read-only.
#[track_caller]
pub fn raise_error(pool: &Pool, disk: usize) {
    on_own_device(pool, disk, "echo test > /sys/fs/ext4/${device#/dev/}/trigger_fs_error");
}
