//! The daemon tells the kernel that writing pages back depends on it.

use std::collections::BTreeSet;

use crate::harness::{Pool, wait_until};

/// A task inherits the mark from the one that started it. The calls are traced,
/// because the kernel refuses them without `CAP_SYS_RESOURCE`, as in most containers.
#[test]
fn threads_that_write_are_io_flushers_and_the_event_program_is_not() {
    let pool = Pool::new(3, "--parity 1");
    pool.sh(
        r#"printf '#!/bin/sh\necho $$ > %q/partial; mv %q/partial %q/alerted\n' "$PWD"{,,} > alert; chmod +x alert"#,
    )
    .ok();
    let script = "exec strace -f -o trace -e trace=prctl,clone,clone3,fork,vfork,fdatasync \
        mendfs mount --foreground -o on_event=alert d0 d1 mnt";
    let daemon = pool.scratch.start(pool.scratch.command("bash").args(["-c", script]));
    wait_until("the alert has run", || pool.scratch.path("alerted").exists());
    pool.sh("echo text > mnt/file; sync mnt/file; umount mnt").ok();
    pool.scratch.wait(daemon).ok();

    let trace = std::fs::read_to_string(pool.scratch.path("trace")).unwrap();
    let calls = Vec::from_iter(trace.lines().filter_map(|line| line.split_once(' ')));
    let mut flushers = BTreeSet::new();
    for (task, call) in &calls {
        if call.contains("PR_SET_IO_FLUSHER") {
            flushers.insert(*task);
        } else if flushers.contains(task) && (call.contains("clone") || call.contains("fork")) {
            flushers.extend(call.rsplit_once(" = ").map(|(_, child)| child));
        }
    }
    let writers = BTreeSet::from_iter(calls.iter().filter(|(_, call)| call.contains("fdatasync")).map(|call| call.0));
    assert!(!writers.is_empty() && writers.is_subset(&flushers), "{trace}");
    assert!(!flushers.contains(pool.sh("cat alerted").stdout.trim()), "{trace}");
}
