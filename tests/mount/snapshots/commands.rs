//! Naming, pruning and rolling back.

use super::{HAVOC, names, usual_pool, verify_snapshot};
use crate::faults::{assert_no_orphans, quick_pool, verify_tree};
use crate::harness::Pool;

#[test]
fn names_are_checked_and_stay_text() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    for bad in ["''", ".", "..", "a/b", "$'a\\nb'", "$'\\xff'", "$(printf %0256d 1)"] {
        pool.sh(&format!("mendfs snapshot create {bad} mnt")).exits(2);
    }
    let odd = "-x'); DROP TABLE snapshot; -- \"é\" $HOME %s";
    for words in [&["create", "--", odd], &["create", "--", "disks"]] {
        pool.scratch.run(pool.scratch.command(pool.program).arg("snapshot").args(words).arg("mnt")).ok();
    }
    assert_eq!(names(&pool), [odd, "disks"]);
    assert!(pool.path(".snapshots").join(odd).is_dir());
    pool.run("snapshot create disks").exits(1).says("already");
    pool.run("snapshot create --if-changed other").exits(2);
    pool.run("snapshot delete other").exits(1).says("no snapshot 'other'");
}

#[test]
fn the_first_of_several_directories_is_never_taken_for_a_name() {
    let pool = Pool::new(3, "--parity 1");
    pool.sh(
        "mendfs snapshot create d0 d1 d2; mendfs snapshot create mine d?; rm -r d0; mendfs snapshot create d0 d1 d2",
    )
    .ok();
    let names = names(&pool);
    assert!(matches!(&names[..], [first, mine, last] if first.starts_with("@GMT-") && mine == "mine" && last > first));
    assert!(names[2].starts_with("@GMT-"));
}

#[test]
fn pruning_touches_only_those_named_by_their_time() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let all = ["@GMT-2024.05.01-10.00.00", "mine", "@GMT-2024.05.01-11.00.00", "@GMT-2024.05.02-10.00.00", "@GMT-x"];
    for name in all {
        pool.run(&format!("snapshot create {name}")).ok();
    }
    pool.run("snapshot prune").exits(2).says("--keep-hourly");
    let told = pool.run("snapshot prune --keep-daily 2 --dry-run");
    assert_eq!(told.ok().stdout, "would delete @GMT-2024.05.01-10.00.00\n");
    assert_eq!(names(&pool), all);
    pool.run("snapshot prune --keep-daily 2").ok();
    assert_eq!(names(&pool), all[1..]);
    pool.unmount();
    pool.run("snapshot prune --keep-monthly 0").ok();
    assert_eq!(names(&pool), ["mine", "@GMT-x"]);
}

#[test]
fn the_timers_commands_leave_an_idle_pool_alone() {
    let mut pool = quick_pool(3, "--parity 1");
    pool.mount();
    let unit = include_str!("../../../systemd/mendfs-snapshot@.service");
    let keep = unit.lines().find_map(|line| line.strip_prefix("Environment=")).unwrap();
    let commands: Vec<&str> = unit.lines().filter_map(|line| line.strip_prefix("ExecStart=/usr/bin/")).collect();
    let script = format!("export {keep}\n{}", commands.join("\n").replace("%f", "mnt"));

    let first = pool.sh(&script).ok().stdout.clone();
    assert_eq!(names(&pool), [first.trim()]);
    assert_eq!(pool.sh(&script).ok().stdout, "");
    let second = pool.sh(&format!("touch mnt/file; {script}")).ok().stdout.clone();
    assert_eq!(names(&pool).last().unwrap(), second.lines().last().unwrap());
    assert_ne!(first, second);
}

#[test]
fn a_rollback_needs_an_unmounted_pool_and_force_to_discard() {
    let mut pool = usual_pool();
    pool.run("snapshot create later").ok();
    pool.sh("cp -a tree mnt/copy").ok();
    pool.run("snapshot rollback --force before").exits(1).says("Unmount");
    pool.unmount();
    pool.run("snapshot rollback before").exits(1).says("'later'").says("--force");
    assert_eq!(names(&pool), ["before", "later"]);

    pool.run("snapshot rollback --force before").ok();
    assert_eq!(names(&pool), ["before"]);
    assert_eq!(pool.status()["snapshot_bytes"], 0);
    pool.run("scrub").ok();
    pool.mount();
    verify_tree(&pool);
    assert!(!pool.path("copy").exists());
    pool.sh(HAVOC).ok();
    verify_snapshot(&pool);
    pool.run("snapshot delete before").ok();
    crate::harness::wait_until("its space is free", || pool.status()["snapshot_bytes"] == 0);
    assert_no_orphans(&mut pool, 4);
}

#[test]
fn the_limit_is_refused_by_name() {
    let mut pool = quick_pool(2, "--parity 1");
    pool.mount();
    pool.sh("seq 4096 | xargs -P 4 -I % mendfs snapshot create % mnt").ok();
    pool.run("snapshot create more").exits(1).says("4096 snapshots, which is the limit");
    pool.sh("mendfs snapshot delete 7 mnt; mendfs snapshot create more mnt; test $(ls mnt/.snapshots | wc -l) = 4096")
        .ok();
}
