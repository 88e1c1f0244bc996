//! Mounting as an ordinary user. Each test has a mount namespace of its own, in which it
//! sets up `/dev/fuse`, `/etc/fuse.conf` and `fusermount3` as it needs them.

use super::PRELUDE;
use crate::harness::{MENDFS, Run, Scratch};

const SETUP: &str = r#"
    # The namespace has copies of other tests' mounts, which would keep their daemons waiting.
    umount --all --lazy --no-canonicalize --types fuse.mendfs 2> /dev/null || true
    mkdir own; mount -t tmpfs -o mode=755 tmpfs own; cd own
    cp "$0" mendfs; mknod -m 666 fuse c 10 229; touch fuse.conf
    mount --bind fuse /dev/fuse; mount --bind fuse.conf /etc/fuse.conf
    install -d -o 65534 -g 65534 d0 d1 d2 mnt
    user() { as 65534:65534 env HOME=/nonexistent "$@"; }
    trap 'umount --force --lazy mnt 2> /dev/null || true' EXIT
    user ./mendfs init --data 2 --parity 1 d0 d1 d2"#;

fn in_own_namespace(script: &str) -> Run {
    let (scratch, script) = (Scratch::new(), format!("{PRELUDE}\n{SETUP}\n{script}"));
    let mut command = scratch.command("unshare");
    scratch.run(command.args([
        "--mount",
        "--propagation",
        "private",
        "bash",
        "-euo",
        "pipefail",
        "-c",
        &script,
        MENDFS,
    ]))
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    in_own_namespace(
        "user ./mendfs mount d0 d1 d2 mnt
        is fuse.mendfs findmnt -no FSTYPE $PWD/mnt
        user sh -c 'seq 100000 > mnt/file'
        user ./mendfs status mnt
        refused 'Permission denied' as 1:1 cat mnt/file
        user fusermount3 -u mnt

        echo user_allow_other > fuse.conf
        user ./mendfs mount -o allow_other d0 d1 d2 mnt
        as 1:1 cat mnt/file | cmp - <(seq 100000)
        refused 'Permission denied' as 1:1 touch mnt/other
        user fusermount3 -u mnt
        user ./mendfs status d0 d1 d2",
    )
    .ok();
}

#[test]
fn a_mount_that_cannot_work_says_what_to_allow_or_install() {
    in_own_namespace(
        r#"attempt() { refused "$1" user ./mendfs mount d0 d1 d2 "${@:2}"; }
        attempt 'Add the line user_allow_other to /etc/fuse.conf' mnt -o allow_other
        mkdir foreign
        attempt 'Use a mountpoint that you own' foreign
        helper=$(realpath "$(command -v fusermount3)")
        install -m 755 "$helper" plain; mount --bind plain "$helper"
        attempt 'setuid root' mnt
        chmod 0 plain
        attempt 'Install fusermount3 (package fuse3)' mnt
        chmod 600 fuse
        attempt 'Allow this user to read and write /dev/fuse' mnt
        mkdir dev; mknod -m 666 dev/null c 1 3; mount --bind dev /dev
        attempt 'modprobe fuse' mnt"#,
    )
    .ok();
}
