//! Starting and ending the daemon, and who may talk to it.

use super::pool_with_file;
use crate::harness::Pool;

#[test]
fn a_background_mount_is_ready_on_return_and_a_command_straight_after_umount_works() {
    let pool = Pool::new(6, "");
    // Capturing the output would hang if the daemon kept it open.
    pool.sh("for next in status scrub repair true true; do
            said=$(mendfs mount d? mnt 2>&1)
            [[ -z $said ]]
            [[ ! -e file ]] || cmp file mnt/file
            head -c 5M /dev/urandom > file
            cp file mnt/
            umount mnt
            [[ $next == true ]] || mendfs $next d?
        done
        mendfs extract --to out d?
        cmp file out/file")
        .ok();
}

#[test]
fn signals_commit_everything_and_unmount_even_with_a_file_open() {
    let mut pool = Pool::new(6, "");
    pool.mount();
    for signal in ["TERM", "INT", "HUP"] {
        let pid = pool.pid();
        pool.sh(&format!(
            "head -c 3000000 /dev/urandom > file; exec 3> mnt/file; cat file >&3; kill -{signal} {pid}
            while [[ -e /proc/{pid}/exe ]]; do sleep 0.02; done"
        ))
        .ok();
        pool.ended().ok();
        assert!(!pool.scratch.is_mounted(&pool.mountpoint));
        pool.mount();
        pool.sh("cmp file mnt/file").ok();
    }
}

#[test]
fn of_two_mounts_started_together_one_is_refused() {
    let pool = Pool::new(6, "");
    let run = pool.sh("mkdir other; mendfs mount d? mnt & mendfs mount d? other & wait
        grep -c \"$PWD.* fuse.mendfs\" /proc/mounts");
    assert_eq!(run.ok().stdout, "1\n");
    run.says("already mounted");
}

#[test]
fn a_dead_mountpoint_is_explained_and_cleared_by_the_next_mount() {
    let mut pool = pool_with_file();
    pool.mount();
    pool.kill();
    pool.sh("ls mnt").exits(2).says("not connected");
    pool.sh("mendfs status mnt").exits(4).says("is not running. Mount the pool again");
    pool.sh("mendfs status d?; mendfs mount d? mnt/; cmp file mnt/file; umount mnt").ok();
    assert!(!pool.scratch.is_mounted(&pool.mountpoint));
}

#[test]
fn a_read_only_mount_refuses_work() {
    let mut pool = pool_with_file();
    pool.mount_with("ro", &[]);
    pool.run("status").ok();
    pool.run("scrub").exits(1).says("mounted read-only");
}

#[test]
fn other_users_get_at_the_files_but_not_at_the_control_socket() {
    let mut pool = pool_with_file();
    pool.mount_with("allow_other", &[]);
    let socket = "/run/mendfs/$(mountpoint -d mnt).sock";
    pool.sh(&format!("test -S {socket}; install \"$(command -v mendfs)\" program; chmod a+r file mnt/file")).ok();
    let as_nobody = |command: &str| pool.sh(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups {command}"));
    as_nobody("cmp file mnt/file").ok();
    as_nobody(&format!("stat {socket}")).exits(1).says("Permission denied");
    for verb in ["status", "scrub", "remove --disk d0"] {
        as_nobody(&format!("./program {verb} mnt")).exits(1).says("only root and the user who mounted");
    }
}
