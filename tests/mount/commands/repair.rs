//! What `mendfs repair` prints.

use super::pool_with_file;
use crate::harness::{MIB, wait_until};

#[test]
fn the_command_that_it_prints_works_even_if_the_directory_was_deleted() {
    let mut pool = pool_with_file();
    pool.run("repair").ok().says("nothing to repair");
    for is_mounted in [false, true] {
        if is_mounted {
            pool.mount();
        }
        pool.sh("rm -r d2").ok();
        let advice = pool.run("repair");
        let done = pool.sh(advice.exits(1).stdout.lines().last().unwrap());
        done.ok().says("conventional decoding");
        let ratios = done.stdout.lines().find(|line| line.contains("per byte rebuilt")).unwrap();
        let sent: f64 = ratios.split_whitespace().last().unwrap().parse().unwrap();
        assert!((2.35..=2.5).contains(&sent), "a copy of the catalog costs 1, the rest 2.5: {ratios}");
        assert!(!done.stdout.contains("from now on"));
        pool.run("status").ok();
    }
    assert!(pool.log().contains("per byte rebuilt"));
    pool.sh("rm -r d2; mkdir new").ok();
    pool.run("repair --onto new").ok().says("/new when you mount the pool");
}

#[test]
fn its_json_adds_up_and_agrees_with_the_kernel() {
    let mut pool = pool_with_file();
    pool.mount();
    pool.sh("head -c 32M /dev/urandom > mnt/large; sync mnt/large").ok();
    for (method, helpers, sent) in [("low-bandwidth", 5, 2.5), ("conventional", 4, 4.0)] {
        pool.wipe(0);
        pool.wait_for_state("degraded");
        let before = pool.io_count("rchar");
        let report = pool.run(&format!("repair --json --method {method} --onto d0")).ok().json();
        let kernel_bytes = (pool.io_count("rchar") - before) as f64;
        let number = |field: &str| report[field].as_u64().unwrap() as f64;
        let each = report["helpers"].as_array().unwrap();
        let sum = |field: &str| each.iter().map(|helper| helper[field].as_u64().unwrap() as f64).sum::<f64>();
        assert!(each.len() >= helpers && each.iter().all(|helper| helper["path"].is_string()));
        assert_eq!([sum("bytes_read"), sum("bytes_sent")], [number("bytes_read"), number("bytes_transferred")]);
        assert!(number("bytes_rebuilt") >= (35 * MIB / 4) as f64 && report["unrecoverable"] == serde_json::json!([]));
        assert_eq!(number("bytes_conventional"), 4.0 * number("bytes_rebuilt"));
        assert!((number("bytes_transferred") / number("bytes_rebuilt") - sent).abs() < 0.02, "{report}");
        assert!((kernel_bytes / number("bytes_read") - 1.0).abs() < 0.02, "{kernel_bytes} {report}");
    }
}

#[test]
fn it_shows_rate_and_time_left_and_goes_on_after_an_interruption() {
    let mut pool = pool_with_file();
    for place in ["d?", "mnt"] {
        if place == "mnt" {
            pool.mount();
        }
        pool.wipe(1);
        let script = format!("exec mendfs repair --rate 1K --onto d1 {place} 2> progress");
        let repair = pool.scratch.start(pool.scratch.command("bash").args(["-c", &script]));
        let progress = || std::fs::read_to_string(pool.scratch.path("progress")).unwrap_or_default();
        wait_until("progress is shown", || progress().contains("repair: "));
        if place == "mnt" {
            pool.run("status").exits(3).says("running: repair, ");
            pool.run("scrub").exits(1).says("a repair is running");
        }
        wait_until("the time left is shown", || progress().contains("/s, ") && progress().contains(" left"));
        pool.sh(&format!("kill -INT {}", repair.id())).ok();
        pool.scratch.wait(repair).exits(1);
        assert!(progress().contains("interrupted"));
        pool.sh("rm progress").ok();
        // A daemon finishes it by itself.
        if place != "mnt" {
            pool.run("status").exits(3).says("behind");
            pool.run("repair").ok();
        }
        pool.wait_for_state("healthy");
    }
}
