//! Names, `list`, `history`, `clear`, `--watch`, and which drive to pull.

use super::rot;
use crate::faults::devices::{cut_power, loop_pool};
use crate::faults::{put, sized_pool, verify_file};
use crate::harness::{MIB, Scratch};

#[test]
fn a_pool_is_found_and_mounted_by_its_name() {
    let mut pool = sized_pool(&[16; 3], "--parity 1 --name first");
    let name = pool.scratch.path("").file_name().unwrap().to_str().unwrap().to_owned();
    pool.run("rename a/b").exits(2);
    pool.run(&format!("rename {name}")).ok();
    let listed = |pool: &crate::harness::Pool| {
        let pools = pool.sh("mendfs list --json").ok().json();
        pools.as_array().unwrap().iter().find(|listed| listed["name"] == *name).unwrap().clone()
    };
    assert!(listed(&pool)["mountpoint"].is_null() && listed(&pool)["directories"].as_array().unwrap().len() == 3);
    pool.sh(&format!("mendfs mount NAME={name} mnt; echo text > mnt/file; mendfs scrub NAME={name}")).ok();
    assert_eq!(listed(&pool)["state"], "healthy");
    pool.sh("mendfs status").says(&name);
    pool.sh(&format!("umount mnt; mendfs status NAME={name}; mendfs status NAME=no-{name}")).says("mendfs list");
    pool.mount_with("ro", &[2]);
    pool.run("status").exits(3);
}

#[test]
fn a_bad_block_is_counted_once_and_history_and_clear_work() {
    let mut pool = sized_pool(&[16; 3], "--parity 1");
    pool.mount();
    put(&pool, "file", 4 * MIB);
    pool.unmount();
    rot(&pool, 0);
    rot(&pool, 1);
    let errors = |pool: &crate::harness::Pool| pool.status()["disks"][0]["checksum_errors"].as_u64().unwrap();
    pool.mount();
    let _ = pool.run("scrub");
    let counted = errors(&pool);
    let _ =
        pool.sh("for pass in 1 2 3; do dd if=mnt/file of=/dev/null bs=1M iflag=direct || true; done; mendfs scrub mnt");
    assert!(counted == 1 && errors(&pool) == 1, "{counted}, then {}", errors(&pool));

    pool.run("clear --disk d0").ok();
    assert_eq!(errors(&pool), 0);
    pool.unmount();
    assert_eq!(pool.status()["disks"][1]["checksum_errors"], 1);
    pool.run("history").ok().says("scrub").says("clear --disk");
    pool.sh("for name in {1..80}; do mendfs rename name$name d?; done").ok();
    assert_eq!(pool.run("history --json").json().as_array().unwrap().len(), 64);
}

#[test]
fn a_dead_disk_still_shows_its_device() {
    let mut pool = loop_pool("");
    let device = pool.sh("findmnt -no SOURCE d2").stdout.trim().to_owned();
    pool.mount();
    put(&pool, "file", MIB);
    cut_power(&pool, 2);
    pool.wait_for_state("degraded");
    pool.unmount();
    pool.sh("umount d2").ok();
    assert_eq!(pool.status()["disks"][2]["device"], device);
    pool.run("status").says(&device);
}

#[test]
fn watch_shows_what_the_disks_do() {
    let mut pool = sized_pool(&[16; 3], "--parity 1");
    pool.mount();
    put(&pool, "file", 4 * MIB);
    let script = "while sleep 0.1; do dd if=mnt/file of=/dev/null bs=1M iflag=direct status=none; done &
        mendfs status --watch mnt | head -10; kill $!";
    pool.sh(script).ok().says("MiB/s").says(" ms").says("no job is running");
    verify_file(&pool, "file", 4 * MIB);
}

#[test]
fn init_makes_last_folders_passes_over_litter_and_warns_of_waste() {
    let scratch = Scratch::new();
    for (disk, size) in ["16m", "16m", "16m", "16m", "64m", "64m", "64m"].into_iter().enumerate() {
        scratch.tmpfs(&format!("d{disk}"), size);
    }
    scratch.sh("mkdir -p d0/.Trash-1000/files 'd1/System Volume Information' plain; touch d2/.DS_Store").ok();
    scratch.sh("mendfs init --code RS d[0-3]").ok();
    scratch.sh("mendfs init --parity 1 d{4..6}/absent/pool").exits(1);
    scratch.sh("mendfs init --parity 1 d{4,5}/one plain").ok().says("plain").says("mounted");
    scratch.sh("rm -r d[0-5]/*; mendfs init --parity 1 d{0..6}/pool").ok().says("--data");
}

#[test]
fn status_of_a_mountpoint_without_its_pool_does_not_suggest_init() {
    let pool = sized_pool(&[16; 3], "--parity 1");
    let run = pool.sh("mendfs status mnt");
    assert!(run.code != Some(0) && run.stderr.contains("mount") && !run.stderr.contains("mendfs init"), "{run:?}");
}

#[test]
fn another_user_is_told_to_use_sudo() {
    let mut pool = sized_pool(&[16; 3], "--parity 1");
    pool.mount();
    pool.sh("cp $(command -v mendfs) .").ok();
    for words in ["mnt", "d0 d1 d2"] {
        pool.sh(&format!("setpriv --reuid 1234 --regid 1234 --clear-groups ./mendfs status {words}"))
            .exits(1)
            .says("sudo");
    }
}
