//! Ctrl-C and `cancel`.

use std::time::Duration;

use super::{pool_of, wait_until_settled_on};
use crate::faults::{put, start, verify_without, wait_for_progress};
use crate::harness::{MIB, wait_until};

const JOBS: [&str; 3] = ["remove --disk d0", "convert --data 3 --parity 3", "scrub"];

#[test]
fn a_cancelled_job_leaves_a_sound_pool() {
    for job in JOBS {
        let mut pool = pool_of(7);
        put(&pool, "file", 8 * MIB);
        let command = start(&pool, &format!("{job} --rate 500K mnt"));
        wait_for_progress(&pool, 400_000);
        pool.run("cancel").ok().says("cancelled");
        assert_ne!(pool.scratch.wait(command).code, Some(0));
        pool.remount();
        wait_until_settled_on(&pool, 7);
        assert_eq!(pool.status()["parity"], 2);
        pool.run("scrub").ok();
        pool.unmount();
        verify_without(&mut pool, &[0, 1]);
    }
}

#[test]
fn ctrl_c_pauses_until_the_command_is_typed_again() {
    for (job, disks) in [(JOBS[0], 6), (JOBS[1], 7)] {
        let pool = pool_of(7);
        put(&pool, "file", 8 * MIB);
        let command = start(&pool, &format!("{job} --rate 500K mnt"));
        wait_for_progress(&pool, 400_000);
        pool.sh(&format!("kill -INT {}", command.id())).ok();
        assert_ne!(pool.scratch.wait(command).code, Some(0));
        wait_until("the job has stopped", || pool.status()["running"].is_null());
        // The daemon looks for work twice a second.
        std::thread::sleep(Duration::from_secs(2));
        let status = pool.status();
        let next = status["next_command"].as_str().unwrap();
        assert!(status["running"].is_null() && next.contains(job.split(' ').next().unwrap()), "{status}");
        pool.sh(next).ok();
        wait_until_settled_on(&pool, disks);
    }
}
