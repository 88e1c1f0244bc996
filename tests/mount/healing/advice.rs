//! Whoever types what `next:` says comes to a healthy pool, or to a plain statement of what is lost.

use super::{pool_of, take_away};
use crate::faults::{kill, put, start, verify_tree};
use crate::harness::{MIB, Pool, blocks_start, flip, wait_until};

type Mishap = fn(&mut Pool);

fn interrupt(pool: &Pool, words: &str) {
    let command = start(pool, &format!("{words} --rate 100K d?"));
    std::thread::sleep(std::time::Duration::from_secs(1));
    kill(pool, command);
}

fn shift_mountpoints(pool: &mut Pool) {
    take_away(pool, 2);
    take_away(pool, 3);
    pool.sh("umount d2; mount --bind away3 d2").ok();
}

const MISHAPS: [(&str, Mishap); 10] = [
    ("one dead", |pool| take_away(pool, 1)),
    ("two dead", |pool| [1, 4].into_iter().for_each(|disk| take_away(pool, disk))),
    ("shifted mountpoints", shift_mountpoints),
    ("offline", |pool| {
        pool.mount();
        pool.run("offline --disk d2").ok();
        pool.unmount();
    }),
    ("half converted", |pool| interrupt(pool, "convert --data 3 --parity 3")),
    ("half removed", |pool| interrupt(pool, "remove --disk d0")),
    ("half repaired", |pool| {
        take_away(pool, 1);
        interrupt(pool, "repair --onto d1");
    }),
    ("dead while shrinking", |pool| {
        [0, 1].into_iter().for_each(|disk| take_away(pool, disk));
        pool.sh("mendfs repair --onto d0 d?; mendfs remove --disk d1 d?").ok();
        take_away(pool, 2);
        interrupt(pool, "convert --data 3 --parity 2");
        take_away(pool, 3);
    }),
    ("the new disk of a replacement dead", |pool| {
        pool.disks.push(pool.scratch.tmpfs("d7", "32m"));
        interrupt(pool, "repair --replace d3 --onto d7");
        take_away(pool, 7);
    }),
    ("dead while half converted", |pool| {
        interrupt(pool, "convert --data 3 --parity 3");
        take_away(pool, 5);
    }),
];

/// Returns the state that it came to.
#[track_caller]
fn follow_advice(pool: &Pool, mishap: &str) -> String {
    let mut typed: Vec<String> = Vec::new();
    loop {
        wait_until("the daemon has no work", || pool.status()["running"].is_null());
        let status = pool.status();
        let state = status["state"].as_str().unwrap();
        let Some(next) = status["next_command"].as_str() else { return state.to_owned() };
        if typed.iter().any(|command| command == next) {
            assert_eq!(state, "data-lost", "{mishap}: it goes round in circles: {typed:#?}");
            return state.to_owned();
        }
        typed.push(next.to_owned());
        let _ = pool.sh(next);
    }
}

fn leads_to_health(is_mounted: bool) {
    for (name, mishap) in MISHAPS {
        let mut pool = pool_of(7);
        pool.unmount();
        mishap(&mut pool);
        if is_mounted {
            pool.mount();
        }
        assert_eq!(follow_advice(&pool, name), "healthy", "{name}");
        if !is_mounted {
            pool.mount();
        }
        verify_tree(&pool);
    }
}

#[test]
fn it_leads_a_mounted_pool_to_health() {
    leads_to_health(true);
}

#[test]
fn it_leads_an_unmounted_pool_to_health() {
    leads_to_health(false);
}

#[test]
fn it_ends_by_naming_what_is_lost() {
    let mut pool = pool_of(6);
    put(&pool, "file", MIB);
    pool.unmount();
    for shard in (0..3).map(|disk| pool.file_shards(disk).pop().unwrap()) {
        flip(&shard, blocks_start(&shard) + 7);
    }
    take_away(&pool, 5);
    pool.mount();
    assert_eq!(follow_advice(&pool, "past R"), "data-lost");
    let status = pool.status();
    pool.run("status").exits(4).says(status["unrecoverable"][0].as_str().unwrap());
}

#[test]
fn repairing_onto_a_working_disk_fails_and_says_what_to_type() {
    let pool = pool_of(6);
    take_away(&pool, 1);
    pool.wait_for_state("degraded");
    pool.run("repair --onto d2").exits(1).says("working disk").says("/d1 ");
}
