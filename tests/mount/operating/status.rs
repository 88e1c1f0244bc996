//! `mendfs status` in its three forms.

use serde_json::json;

use super::{PROJECT, rot};
use crate::harness::{Pool, Scratch, wait_until};

/// A mounted pool that has had rot on its first disk, a repair and a scrub, and whose last disk has gone.
fn eventful() -> Pool {
    let scratch = Scratch::new();
    let disks = ["d0", "d1", "d2", "d3 \"\\\n"].map(|name| scratch.directory(name));
    let mut pool = Pool::on(&scratch, disks.into(), "");
    pool.mount();
    pool.sh("head -c 4M /dev/urandom > mnt/file; sync mnt/file").ok();
    pool.wipe(1);
    pool.run("repair --onto d1").ok();
    rot(&pool, 0);
    pool.run("scrub").ok();
    pool.wipe(3);
    wait_until("the failure is counted", || pool.status()["disks"][3]["failures"] == 1);
    pool
}

#[test]
fn counts_and_the_last_work_are_kept_over_remounts() {
    let mut pool = eventful();
    let history = |pool: &Pool| {
        let status = pool.run("status --json").exits(3).json();
        let counts = |disk: usize| ["checksum_errors", "failures"].map(|count| status["disks"][disk][count].clone());
        json!([counts(0), counts(2), counts(3), status["can_lose"], status["last_scrub"], status["last_repair"]])
    };
    let before = history(&pool);
    assert_eq!(json!(before.as_array().unwrap()[..4]), json!([[1, 0], [0, 0], [0, 1], 1]));
    assert!(before[4]["blocks_repaired"] == 1 && before[5]["bytes_rebuilt"].as_u64() > Some(2 << 20), "{before}");
    pool.unmount();
    assert_eq!(history(&pool), before);
    pool.mount();
    assert_eq!(history(&pool), before);
    let text = pool.run("status");
    text.says("degraded; can lose 1 more disk\n").says("repaired 1 block\n").says("ago: rebuilt 2.0");
    text.says("next: mendfs repair --onto $'");
}

#[test]
fn promtool_accepts_the_metrics_and_they_agree_with_the_json() {
    let pool = eventful();
    let scrub = pool.scratch.start(pool.scratch.command("mendfs").args(["scrub", "--rate", "1K", "mnt"]));
    wait_until("the scrub runs", || !pool.status()["running"].is_null());
    let (status, metrics) = (pool.status(), pool.run("status --prometheus"));
    std::fs::write(pool.scratch.path("metrics"), &metrics.exits(3).stdout).unwrap();
    let promtool = format!("$('{PROJECT}/tools/lib/unpack.sh' /usr/bin/promtool promtool prometheus)");
    pool.sh(&format!("promtool={promtool}; \"$promtool\" check metrics < metrics")).ok();
    let samples = [
        ("pool_state", "\"degraded\"", json!(1)),
        ("pool_state", "\"healthy\"", json!(0)),
        ("pool_can_lose_disks", "", status["can_lose"].clone()),
        ("pool_size_bytes", "", status["total_bytes"].clone()),
        ("disk_checksum_errors_total", "slot=\"0\"", json!(1)),
        ("disk_failures_total", "slot=\"3\"", json!(1)),
        ("running_size_bytes", "scrub", json!(null)),
        ("last_rebuilt_bytes", "repair", status["last_repair"]["bytes_rebuilt"].clone()),
        ("last_end_timestamp_seconds", "scrub", status["last_scrub"]["time"].clone()),
    ];
    for (name, label, value) in samples {
        let is_it = |line: &&str| line.starts_with(&format!("mendfs_{name}{{")) && line.contains(label);
        let line = metrics.stdout.lines().find(is_it).unwrap_or_else(|| panic!("no {name}"));
        assert!(value.is_null() || line.ends_with(&format!(" {value}")), "{line}: {value}");
    }
    pool.sh(&format!("kill {}", scrub.id())).ok();
    pool.scratch.wait(scrub).exits(1);
}

#[test]
fn colour_is_only_for_a_terminal() {
    let pool = Pool::new(3, "");
    let has_colour = |command: &str| {
        let run = pool.sh(&format!("unset NO_COLOR; TERM=xterm script -qec '{command}' /dev/null"));
        run.ok().says("healthy").stdout.contains('\x1b')
    };
    assert!(has_colour("mendfs status d?"));
    for plain in ["mendfs status d? | cat", "NO_COLOR=1 mendfs status d?", "mendfs status --json d?"] {
        assert!(!has_colour(plain), "{plain}");
    }
}
