//! The options that every filesystem takes.

use crate::faults::quick_pool;
use crate::harness::MIB;

#[test]
fn every_option_of_mount_is_accepted() {
    let mut pool = quick_pool(3, "--parity 1");
    let options = "async,atime,noatime,auto,noauto,defaults,dev,nodev,diratime,nodiratime,dirsync,exec,noexec,group,\
        iversion,noiversion,mand,nomand,_netdev,nofail,relatime,norelatime,strictatime,nostrictatime,lazytime,\
        nolazytime,suid,nosuid,silent,loud,owner,ro,rw,sync,user,nouser,users,X-mount.mkdir,x-a=b,nosymfollow";
    pool.mount_with(options, &[]);
    pool.sh("echo text > mnt/file; findmnt -no OPTIONS mnt").ok().says("nosymfollow").says("noexec");
}

#[test]
fn remount_goes_to_read_only_and_back() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    pool.sh("echo before > mnt/file; mendfs mount -o remount,ro disks/* mnt").ok();
    pool.sh("echo never > mnt/file").exits(1).says("Read-only");
    pool.sh("mendfs mount -o remount,rw disks/* mnt; echo after >> mnt/file; mendfs mount -o remount,ro disks/* mnt")
        .ok();
    pool.kill();
    pool.mount_with("ro", &[]);
    assert_eq!(pool.sh("cat mnt/file").stdout, "before\nafter\n");
    pool.sh("mendfs mount -o remount,rw disks/* mnt").exits(1).says("Unmount it first");
}

#[test]
fn access_times_are_kept_only_when_asked_for() {
    let mut pool = quick_pool(3, "--parity 1");
    for (option, moves_old, moves_new) in [("rw", false, false), ("relatime", true, false), ("strictatime", true, true)]
    {
        pool.mount_with(option, &[]);
        pool.sh("echo text | tee mnt/old mnt/new; touch -ad '2 days ago' mnt/old; sleep 0.05; cat mnt/new").ok();
        pool.unmount();
        pool.mount_with(option, &[]);
        let times =
            |pool: &crate::harness::Pool| ["old", "new"].map(|name| pool.sh(&format!("stat -c %x mnt/{name}")).stdout);
        let before = times(&pool);
        pool.sh("cat mnt/old mnt/new").ok();
        pool.remount();
        let after = times(&pool);
        assert_eq!([before[0] != after[0], before[1] != after[1]], [moves_old, moves_new], "{option}");
        pool.unmount();
    }
}

#[test]
fn with_blkdev_syncfs_is_durable_where_the_kernel_passes_it_on() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount_with("blkdev", &[]);
    pool.run("status").ok();
    let is_passed_on = pool.sh("printf '6.18\\n%s\\n' $(uname -r) | sort -VC").code == Some(0);
    let sync = if is_passed_on { "sync --file-system" } else { "sync" };
    pool.sh(&format!("head -c {} /dev/urandom > file; cp file mnt/; {sync} mnt/file; kill -9 {}", 8 * MIB, pool.pid()))
        .ok();
    let _ = pool.ended();
    pool.mount();
    pool.sh("cmp file mnt/file").ok();
}

#[test]
fn a_mountpoint_with_files_in_it_draws_a_warning() {
    let pool = quick_pool(3, "--parity 1");
    pool.sh("touch mnt/stray; mendfs mount disks/* mnt; umount mnt").ok().says("not empty");
}
