//! `mendfs init`.

use serde_json::json;

use super::snapshot;
use crate::harness::{Pool, Scratch};

#[test]
fn parity_is_two_and_data_the_rest_unless_chosen() {
    let choices = [
        (6, "", json!(["diagonal", 4, 2])),
        (3, "--parity 1", json!(["diagonal", 2, 1])),
        (7, "--data 3", json!(["diagonal", 3, 2])),
        (8, "--parity 4 --base 2 --digits 2", json!(["diagonal", 4, 4])),
        (5, "--code transfer", json!(["transfer", 3, 2])),
        (16, "", json!(["diagonal", 14, 2])),
        (17, "", json!(["diagonal", 8, 2])),
    ];
    for (disks, options, expected) in choices {
        let status = Pool::new(disks, options).status();
        assert_eq!(json!([status["code"], status["data"], status["parity"]]), expected);
        assert_eq!(status["disks"].as_array().unwrap().len(), disks);
    }
}

#[test]
fn it_prints_space_and_repair_cost_and_warns_of_a_shared_device() {
    let scratch = Scratch::new();
    (0..6).for_each(|disk| drop(scratch.tmpfs(&format!("d{disk}"), "64m")));
    let run = scratch.sh("mkdir d0/lost+found; mendfs init d?");
    run.ok().says("5.00 read and 2.50 sent (conventional decoding: 4 and 4)").says("next: mendfs mount /");
    assert_eq!(run.stderr, "");
    let usable = run.stdout.lines().find_map(|line| line.strip_prefix("usable space: ")?.strip_suffix(" MiB"));
    assert!((230.0..256.0).contains(&usable.unwrap().parse::<f64>().unwrap()), "{run:?}");

    scratch.tmpfs("apart", "8m");
    let run = scratch.sh("mkdir one two; mendfs init one:apart:two");
    run.ok().says("/two share a device");
    assert!(run.stderr.contains("/one, ") && !run.stderr.contains("apart"), "{run:?}");
}

#[test]
fn a_disk_that_is_too_small_leaves_the_others_empty() {
    let scratch = Scratch::new();
    scratch.tmpfs("tiny", "1m");
    scratch.sh("mkdir d0 d1").ok();
    scratch.sh("mendfs init d0 d1 tiny").exits(1).says("tiny has only");
    assert_eq!(snapshot(&scratch, "d0 d1 tiny -mindepth 1"), "");
}
