//! Everyday programs. `tools/soak/programs.sh` runs the heavier ones.

use super::{DESCRIBE, mounted_pool, run_in};
use crate::harness::{MIB, assert_same_tree, make_tree};

#[test]
fn cp_rsync_tar_and_mv_keep_everything_and_rm_leaves_nothing() {
    let mut pool = mounted_pool();
    let tree = pool.scratch.path("tree");
    make_tree(&tree, 3 * MIB + 5);
    pool.sh("mkfifo tree/fifo; mknod tree/device c 1 3
        setfacl -m u:1:rx,d:g:7:rwx 'tree/a folder'; setfattr -n user.note -v kept tree/size-1 'tree/a folder'
        mkdir mnt/{cp,rsync,tar,mv}
        cp -a tree mnt/cp/
        rsync -aHAXS --modify-window=-1 tree mnt/rsync/
        keep='--xattrs --acls --sparse --numeric-owner'
        tar $keep --format=posix -c tree | tar $keep -x -C mnt/tar
        cp -a tree outside; mv outside mnt/inside; mv mnt/inside mnt/mv/tree")
        .ok();
    pool.remount();
    for copy in ["cp", "rsync", "tar", "mv"].map(|program| pool.path(program).join("tree")) {
        assert_same_tree(&tree, &copy);
        assert_eq!(run_in(&pool.scratch, &copy, DESCRIBE), run_in(&pool.scratch, &tree, DESCRIBE), "{copy:?}");
    }
    assert_eq!(pool.sh("rsync -aHAXS --itemize-changes tree mnt/rsync/").ok().stdout, "");
    pool.sh("rm -r mnt/*").ok();
    pool.remount();
    assert_eq!(pool.sh("ls -A mnt; stat -c %h mnt").ok().stdout, "2\n");
    pool.unmount();
    assert!(pool.file_shards(0).is_empty(), "only the catalog is left");
}

#[test]
fn git_commits_clones_and_collects_garbage() {
    const SETTINGS: &str = "unset ${!GIT_@}; export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_CONFIG_NOSYSTEM=1; cd mnt";
    let mut pool = mounted_pool();
    make_tree(&pool.path("origin"), MIB + 5);
    pool.sh(&format!(
        "{SETTINGS}
        git config --global user.name test; git config --global user.email test@localhost
        git -C origin init -q; git -C origin add .; git -C origin commit -qm first
        echo more >> origin/size-4096; git -C origin mv 'a folder' moved; git -C origin commit -qam second
        git clone -q --no-local origin clone; git -C clone checkout -q HEAD^; git -C origin gc -q --prune=now"
    ))
    .ok();
    pool.remount();
    for repository in ["origin", "clone"] {
        // `diff-files` goes by inode numbers and times alone.
        let check = "git fsck --full --strict; git diff-files --quiet; git status --porcelain";
        assert_eq!(pool.sh(&format!("{SETTINGS}; cd {repository}; {check}")).ok().stdout, "");
    }
}

#[test]
fn a_program_runs_from_the_mount() {
    let mut pool = mounted_pool();
    pool.sh("cp /bin/bash mnt/").ok();
    pool.remount();
    pool.sh("mnt/bash -c 'echo >> mnt/bash || rm mnt/bash; echo $((6 * 7))'").ok().says("Text file busy").says("42");
}
