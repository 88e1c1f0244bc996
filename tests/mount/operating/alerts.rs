//! `on_event` and `spare`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{PROJECT, rot, write_program};
use crate::harness::{Pool, Scratch, wait_until};

const REFERENCE: &str = include_str!("../../../docs/commands.md");

/// Waits for an event, and returns its variables without `MENDFS_`.
#[track_caller]
fn hear(pool: &Pool, event: &str) -> BTreeMap<String, String> {
    let path = pool.scratch.path(event);
    wait_until(event, || path.exists());
    let text = std::fs::read_to_string(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    let pairs = text.lines().filter_map(|line| line.strip_prefix("MENDFS_")?.split_once('='));
    let details: BTreeMap<String, String> = pairs.map(|(name, value)| (name.into(), value.into())).collect();
    assert_eq!([&details["EVENT"], &details["MOUNTPOINT"]], [event, pool.mountpoint.to_str().unwrap()]);
    assert!(pool.status()["pool"] == *details["POOL"] && !details["MESSAGE"].is_empty());
    assert!(REFERENCE.contains(event) && details.keys().all(|name| REFERENCE.contains(&format!("`MENDFS_{name}`"))));
    details
}

#[test]
fn every_event_runs_the_program_with_its_details() {
    let scratch = Scratch::new();
    scratch.tmpfs("disks", "96m");
    let disks = ["disks/d0", "disks/d1", "disks/$(touch injected) 'd2"].map(|name| scratch.directory(name));
    let mut pool = Pool::on(&scratch, disks.into(), "--parity 1");
    write_program(&scratch, "record", r#"cd "$(dirname "$0")"; env > partial; mv partial "$MENDFS_EVENT""#);
    pool.mount_with("on_event=record", &[]);
    pool.sh("head -c 4M /dev/urandom > mnt/file; sync mnt/file").ok();

    let odd = pool.disks[2].clone();
    std::fs::rename(&odd, scratch.path("disks/away")).unwrap();
    let failed = hear(&pool, "disk-failed");
    assert!(failed["DISK"] == odd.to_str().unwrap() && failed["REASON"].contains("No such file"), "{failed:?}");
    std::fs::rename(scratch.path("disks/away"), &odd).unwrap();
    assert_eq!(hear(&pool, "disk-returned")["DISK"], failed["DISK"]);
    pool.wait_for_state("healthy");

    rot(&pool, 0);
    pool.run("scrub").ok();
    assert_eq!(hear(&pool, "scrub-finished")["BLOCKS_REPAIRED"], "1");
    let found = hear(&pool, "rot-found");
    assert!(found["DISK"].ends_with("/d0") && found["ERRORS"] != "0", "{found:?}");

    pool.sh("rm -f repair-finished").ok();
    pool.wipe(1);
    assert!(hear(&pool, "disk-failed")["DISK"].ends_with("/d1"));
    let report = pool.run("repair --json --onto disks/d1").ok().json();
    assert_eq!(hear(&pool, "repair-finished")["BYTES_REBUILT"], report["bytes_rebuilt"].to_string());

    assert!(!scratch.path("space-low").exists());
    pool.sh("cat /dev/zero > mnt/filler").exits(1).says("No space left");
    let low = hear(&pool, "space-low");
    assert!(low["FREE_BYTES"].parse::<u64>().unwrap() * 20 < low["TOTAL_BYTES"].parse().unwrap(), "{low:?}");

    pool.sh("mv disks/d0 disks/gone0; mv disks/d1 disks/gone1").ok();
    assert!(hear(&pool, "pool-stopped")["REASON"].contains("waiting for"));
    pool.sh("mv disks/gone0 disks/d0; mv disks/gone1 disks/d1").ok();
    hear(&pool, "pool-resumed");
    assert!(!scratch.path("injected").exists());
}

#[test]
fn a_program_that_hangs_or_fails_does_not_hold_up_the_pool() {
    let mut pool = Pool::new(3, "--parity 1");
    write_program(&pool.scratch, "slow", r#"until [[ -e $(dirname "$0")/go ]]; do sleep 0.05; done; exit 7"#);
    pool.mount_with("on_event=slow", &[0]);
    pool.sh("echo text > mnt/file; sync mnt/file; mendfs scrub mnt; touch go").ok();
    wait_until("the failure is logged", || pool.log().contains("failed for the event disk-failed: exit status: 7"));
    pool.unmount();
}

#[test]
fn the_example_mails_a_disk_that_is_missing_at_the_start() {
    let pool = Pool::new(3, "--parity 1");
    write_program(&pool.scratch, "bin/mail", r#"cd "$(dirname "$0")"; { echo "$@"; cat; } > partial; mv partial sent"#);
    pool.sh(&format!("PATH=$PWD/bin:$PATH mendfs mount -o on_event='{PROJECT}/systemd/mail-event' d0 d1 mnt")).ok();
    wait_until("the mail is sent", || pool.scratch.path("bin/sent").exists());
    let mail = pool.sh("cat bin/sent");
    mail.says("-s mendfs: disk-failed on ").says("/mnt root\n").says("d2 is out of use").says("next: mendfs repair");
}

#[test]
fn a_spare_is_filled_after_the_wait_and_found_at_the_next_mount() {
    let mut pool = Pool::new(3, "--parity 1");
    let (spare, options) = (pool.scratch.directory("spare"), "spare=spare,spare_wait=2");
    pool.mount_with(options, &[]);
    pool.sh("head -c 4M /dev/urandom > file; cp file mnt/").ok();
    let lost = Instant::now();
    pool.wipe(0);
    wait_until("the spare is written", || spare.read_dir().unwrap().next().is_some());
    assert!(lost.elapsed() >= Duration::from_secs(2));
    pool.wait_for_state("healthy");
    assert_eq!(pool.status()["disks"][0]["path"], spare.to_str().unwrap());
    pool.unmount();
    pool.mount_with(options, &[1]);
    pool.sh("cmp file mnt/file; rmdir d0").ok();
}
