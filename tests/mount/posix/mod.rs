//! The mount behaves as ext4 does. Most of these tests run on an ext4 of their own first,
//! which shows that they expect the right thing.

mod access;
pub mod calls;
mod contents;
mod identity;
mod limits;
mod names;
mod programs;
mod suites;
mod unprivileged;

use std::fmt::Debug;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use crate::harness::{Pool, Scratch};

/// All that two filesystems must agree on after the same work, for the tree in the working directory.
const DESCRIBE: &str = r"
    export LC_ALL=C
    find . -mindepth 1 -printf '%p %y %m %U:%G %n %l\n' | sort | cat -v
    find . -type f -print0 | sort -z | xargs -0r cksum | cat -v
    find . \( -type b -o -type c \) -print0 | sort -z | xargs -0r stat -c '%n %t:%T'
    find . -print0 | sort -z | xargs -0 getfattr --no-dereference --dump --match=- --encoding=hex | cat -v";

/// For scripts: `as USER:GROUP COMMAND...`, `refused MESSAGE COMMAND...` and `is EXPECTED COMMAND...`.
const PRELUDE: &str = r#"
    export LC_ALL=C
    umask 022
    as() { setpriv --reuid "${1%:*}" --regid "${1#*:}" --clear-groups "${@:2}"; }
    refused() { local said; ! said=$("${@:2}" 2>&1) && [[ $said == *"$1"* ]] || { echo "$*: $said" >&2; false; }; }
    is() { local said; said=$("${@:2}") && [[ $said == "$1" ]] || { echo "$*: $said" >&2; false; }; }"#;

/// A mounted pool that every user may enter, with chunks so small that files of a few MiB have several.
fn mounted_pool() -> Pool {
    let mut pool = Pool::new(6, "--chunk-size 1M");
    pool.mount_with("allow_other", &[]);
    pool
}

#[track_caller]
fn run_in(scratch: &Scratch, directory: &Path, script: &str) -> String {
    let script = format!("{PRELUDE}\n{script}");
    let mut command = scratch.command("bash");
    scratch.run(command.current_dir(directory).args(["-euo", "pipefail", "-c", &script])).ok().stdout.clone()
}

/// Does `work` in an empty directory on ext4 and in one on a pool. Both must give the same answer and leave the
/// same tree, and the pool's must still be that when the kernel's cache of it is gone.
#[track_caller]
fn like_ext4<T: PartialEq + Debug>(work: impl Fn(&Scratch, &Path) -> T) {
    let mut pool = mounted_pool();
    let scratch = pool.scratch.clone();
    pool.sh("truncate -s 256M image; mkfs.ext4 -q -b 4096 -I 256 image
        mkdir ext4; mount -o loop image ext4; mkdir -m 755 {ext4,mnt}/work")
        .ok();
    let (reference, subject) = (scratch.path("ext4/work"), pool.path("work"));
    let expected = work(&scratch, &reference);
    eprintln!("ext4 passed");
    assert_eq!(work(&scratch, &subject), expected);
    let tree = run_in(&scratch, &reference, DESCRIBE);
    assert_eq!(run_in(&scratch, &subject, DESCRIBE), tree);
    pool.remount();
    assert_eq!(run_in(&scratch, &subject, DESCRIBE), tree, "after a remount");
}

#[track_caller]
fn script_like_ext4(script: &str) {
    like_ext4(|scratch, directory| run_in(scratch, directory, script));
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, impl Into<io::Error>>, expected: Errno) {
    assert_eq!(Errno::from_io_error(&result.map_err(Into::into).unwrap_err()), Some(expected));
}
