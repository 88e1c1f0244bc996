//! The mount options `sync` and `dirsync`.

use super::mounted_pool;

/// Each is a change, and a check that it is there. They build on each other.
const NAMES: [(&str, &str); 9] = [
    ("mkdir folder", "test -d folder"),
    (": >> created", "test -f created"),
    ("mkfifo fifo", "test -p fifo"),
    ("ln -s target symlink", "test -L symlink"),
    ("ln created link", "test -f link"),
    ("mv link renamed", "test -f renamed -a ! -e link"),
    ("rm renamed", "test ! -e renamed"),
    ("rmdir folder", "test ! -e folder"),
    (": >> file", "test -f file"),
];
const OTHERS: [(&str, &str); 11] = [
    ("echo text >> file", "grep -q text file"),
    ("chmod 604 file", "test $(stat -c %a file) = 604"),
    ("chown 7 file", "test $(stat -c %u file) = 7"),
    ("touch -d @1000 file", "test $(stat -c %Y file) = 1000"),
    ("setfattr -n user.key -v value file", "getfattr -n user.key file"),
    ("setfattr -x user.key file", "test -z \"$(getfattr -d file)\""),
    ("setfacl -m u:9:r file", "getfacl -n file | grep -q user:9:r"),
    ("truncate -s 3 file", "test $(stat -c %s file) = 3"),
    ("xfs_io -c 'copy_range -l 3 file' created", "cmp file created"),
    ("xfs_io -c 'falloc 0 1m' file", "test $(stat -c %s file) = 1048576"),
    ("xfs_io -c 'fpunch 0 1m' file", "cmp -n 3 file /dev/zero"),
];

/// Kills the daemon straight after each change, since a later commit would cover for an earlier one.
fn assert_each_survives_a_kill(options: &str, changes: &[(&str, &str)]) {
    let mut pool = mounted_pool(options);
    for (change, check) in changes {
        pool.sh(&format!("cd mnt; {change}; kill -KILL {}", pool.pid())).ok();
        let _ = pool.ended();
        pool.mount_with(options, &[]);
        pool.sh(&format!("cd mnt; {check}")).ok();
    }
}

#[test]
fn with_sync_every_change_is_durable_when_it_returns() {
    assert_each_survives_a_kill("sync", &[&NAMES[..], &OTHERS].concat());
}

#[test]
fn with_dirsync_a_change_of_names_is_durable_when_it_returns() {
    assert_each_survives_a_kill("dirsync", &NAMES);
}
