//! Full is not failed, whatever the disks' filesystem and whatever has run out.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use super::assert_no_disk_was_dropped;
use crate::faults::full::fill;
use crate::faults::{put, sized_pool, start, verify_file, wait_for_progress};
use crate::harness::{KIB, MIB, Pool, Scratch, random_bytes};

const PIECE_BYTES: usize = 64 * KIB;

fn free_bytes(pool: &Pool) -> usize {
    let figures = rustix::fs::statvfs(&pool.mountpoint).unwrap();
    (figures.f_bavail * figures.f_frsize) as usize
}

/// Writes every piece of so many bytes, in random order.
fn scatter(pool: &Pool, name: &str, bytes: usize) -> std::io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(pool.path(name))?;
    let (mut pieces, contents) = (Vec::from_iter(0..bytes / PIECE_BYTES), random_bytes(1, PIECE_BYTES));
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let written = pieces.iter().try_for_each(|piece| file.write_all_at(&contents, (piece * PIECE_BYTES) as u64));
    file.sync_all().expect("what was accepted must be kept");
    written
}

/// Another program's file leaves each disk so many MB.
fn overwrite_fill_and_empty(make_filesystem: &str, image_size: &str, free_mb: usize) {
    let scratch = Scratch::new();
    scratch
        .sh(&format!(
            "for disk in d0 d1 d2; do
                mkdir $disk; truncate -s {image_size} $disk.img; {make_filesystem} $disk.img; mount -o loop $disk.img $disk
                mkdir $disk/pool; fallocate -l $(($(df -B1 --output=avail $disk | tail -1) - {free_mb}000000)) $disk/other
            done"
        ))
        .ok();
    let mut pool = Pool::on(&scratch, (0..3).map(|disk| scratch.path(format!("d{disk}/pool"))).collect(), "--parity 1");
    pool.mount();
    put(&pool, "kept", MIB);
    let bytes = free_bytes(&pool) * 3 / 4;
    for _ in 0..2 {
        scatter(&pool, "image", bytes).unwrap();
    }
    fill(&pool, "filling");
    assert_no_disk_was_dropped(&pool);
    pool.unmount();

    pool.sh("for disk in d0 d1 d2; do cat /dev/zero >> $disk/other || true; done").ok();
    pool.mount();
    pool.sh("rm mnt/image mnt/filling; sync mnt").ok();
    put(&pool, "after", 8 * MIB);
    verify_file(&pool, "kept", MIB);
    assert_no_disk_was_dropped(&pool);
}

#[test]
fn on_ext4() {
    overwrite_fill_and_empty("mkfs.ext4 -q -m 0 -b 4096", "64M", 40);
}

#[test]
fn on_xfs() {
    overwrite_fill_and_empty("mkfs.xfs -q", "300M", 40);
}

#[test]
fn on_btrfs() {
    overwrite_fill_and_empty("mkfs.btrfs -qK", "200M", 90);
}

#[test]
fn running_out_of_inodes_is_running_out_of_space() {
    let scratch = Scratch::new();
    let disks = (0..3).map(|disk| scratch.tmpfs(&format!("d{disk}"), "200m,nr_inodes=100")).collect();
    let mut pool = Pool::on(&scratch, disks, "--parity 1 --chunk-size 128K");
    pool.mount();
    let length = fill(&pool, "filling");
    assert!((MIB..20 * MIB).contains(&length), "{length}");
    assert_no_disk_was_dropped(&pool);
    pool.remount();
    crate::faults::full::verify_filling(&pool, "filling", length);
    fs::remove_file(pool.path("filling")).unwrap();
    put(&pool, "after", length / 2);
}

#[test]
fn what_df_shows_fits_in_any_order_and_in_one_fallocate() {
    let mut pool = sized_pool(&[24, 24, 24, 24, 24, 16, 16, 16], "--data 4");
    pool.mount();
    let bytes = free_bytes(&pool) / 100 * 95;
    pool.sh(&format!("fallocate -l {bytes} mnt/whole; rm mnt/whole; sync mnt")).ok();
    scatter(&pool, "download", bytes).unwrap();
    assert_no_disk_was_dropped(&pool);
}

#[test]
fn one_full_disk_of_eight_stops_no_write() {
    for full in [0, 5] {
        let mut pool = sized_pool(&[16; 8], "--data 4");
        pool.mount();
        put(&pool, "before", MIB / 8);
        pool.sh(&format!("cat /dev/zero > d{full}/other; ")).exits(1);
        crate::harness::wait_until("the pool has noticed", || {
            pool.status()["disks"][full]["free_bytes"].as_u64() < Some(MIB as u64)
        });
        scatter(&pool, "after", free_bytes(&pool) / 10 * 9).unwrap();
        assert_no_disk_was_dropped(&pool);
    }
}

#[test]
fn filling_the_pool_during_a_removal_drops_no_disk() {
    let mut pool = sized_pool(&[16; 7], "--data 4");
    pool.mount();
    put(&pool, "file", 24 * MIB);
    let removal = start(&pool, "remove --rate 2M --disk d0 mnt");
    wait_for_progress(&pool, 1);
    assert_eq!(scatter(&pool, "filling", 100 * MIB).unwrap_err().kind(), ErrorKind::StorageFull);
    let _ = pool.scratch.wait(removal);
    assert_no_disk_was_dropped(&pool);
    verify_file(&pool, "file", 24 * MIB);
}

#[test]
fn subvolumes_of_one_filesystem_count_as_one() {
    let scratch = Scratch::new();
    scratch
        .sh("mkdir disk; truncate -s 300M image; mkfs.btrfs -qK image; mount -o loop image disk
            for name in a b c; do btrfs subvolume create disk/$name; done")
        .ok();
    scratch.sh("mendfs init --parity 1 disk/[abc]").ok().says("share");
    let size = scratch.sh("mendfs status --json disk/[abc]").json()["total_bytes"].as_u64().unwrap();
    assert!(size <= 200 << 20, "{size}");
}

#[test]
fn a_filesystem_without_holes_is_refused_at_init() {
    let scratch = Scratch::new();
    scratch
        .sh(r#"mkdir d0 d1 d2; truncate -s 64M image; mkfs.exfat image
            device=$(losetup --find --show image); trap "losetup --detach $device" EXIT
            mount.exfat-fuse $device d0"#)
        .ok();
    scratch.sh("mendfs init --parity 1 d0 d1 d2").exits(1).says("no sparse files").says("ext4");
    assert_eq!(scratch.sh("find d0 d1 d2 -mindepth 1").ok().stdout, "");
}
