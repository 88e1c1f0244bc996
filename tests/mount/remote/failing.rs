//! Helpers that misbehave. A shell script stands in for ssh.

use super::{fill, helper_errors, verify_without};
use crate::harness::{MIB, Pool, Run};

const BYTES: usize = 16 * MIB;
/// A frame's head and one byte.
const VERDICT_BYTES: usize = 21;

/// A mounted pool that holds one file.
fn filled() -> Pool {
    let mut pool = Pool::new(6, "");
    fill(&mut pool, BYTES);
    pool
}

/// Rebuilds `d5`, with `script` as the helper of `d0`.
fn repair_through(pool: &Pool, script: &str, options: &str) -> Run {
    std::fs::write(pool.scratch.path("rsh"), script).unwrap();
    pool.wipe(5);
    pool.wait_for_state("degraded");
    pool.sh(&format!("mendfs repair --json --onto d5 --rsh 'bash rsh' --helper d0=far:$PWD/d0 {options} d?"))
}

/// An intact frame of a later version of the protocol.
fn later_frame() -> Vec<u8> {
    let head = [&b"mendfsHP"[..], &3u32.to_le_bytes(), &0u32.to_le_bytes()].concat();
    [head.clone(), crc32fast::hash(&head).to_le_bytes().into()].concat()
}

#[test]
fn a_failing_helper_is_reported_and_repair_goes_on_through_the_directory() {
    let exactly = |bytes: usize, then: &str| format!("exec < <(mendfs helper); stdbuf -o0 head -c {bytes}; {then}");
    let failures = [
        ("exit 127".to_owned(), "it ended"),
        (exactly(700_000, "exit"), "it ended"),
        ("exec sleep 100".to_owned(), "it stopped answering"),
        (exactly(700_000, "exec sleep 100"), "it stopped answering"),
        ("echo Welcome to this host, dear user; mendfs helper".to_owned(), "not the helper protocol"),
        (exactly(VERDICT_BYTES, "exec cat /dev/urandom"), "not the helper protocol"),
        (exactly(700_000, "printf x; exec cat"), "not the helper protocol"),
        ("cat later; exec sleep 100".to_owned(), "it speaks version 3"),
        ("mendfs helper < later".to_owned(), "it speaks version 3"),
    ];
    let mut pool = filled();
    std::fs::write(pool.scratch.path("later"), later_frame()).unwrap();
    for (index, (script, cause)) in failures.iter().enumerate() {
        let run = repair_through(&pool, script, if cause.contains("stopped") { "--helper-timeout 1" } else { "" });
        let errors = helper_errors(&run);
        assert!(errors.len() == 1 && errors[0].contains("d0 on far") && errors[0].contains(cause), "{run:#?}");
        assert!(run.stderr.contains(&errors[0]), "{run:#?}");
        // They take turns at failing a mounted pool and an unmounted one.
        if index % 2 == 0 {
            pool.unmount();
        }
        verify_without(&mut pool, &[0, 1], BYTES);
        if index % 2 == 1 {
            pool.mount();
        }
    }
}

#[test]
fn requests_do_not_wait_for_replies() {
    // No reply gets through until the greeting and four requests have been sent.
    let mut pool = Pool::new(6, "");
    fill(&mut pool, 2 * BYTES);
    let script = "touch asked; tee asked | mendfs helper | {
        dd bs=1 count=21 status=none
        until (($(grep -ao mendfsHP asked | wc -l) > 4)); do sleep 0.05; done
        cat
    }";
    assert_eq!(helper_errors(&repair_through(&pool, script, "")), [""; 0]);
}

#[test]
fn a_helper_opens_nothing_for_writing() {
    let pool = filled();
    let run = repair_through(&pool, "exec strace -f -qq -o calls -e trace=%file mendfs helper", "");
    assert_eq!(helper_errors(&run), [""; 0]);
    let calls = pool.sh("cat calls").stdout;
    assert!(calls.contains("\"label.0\", O_RDONLY"), "{calls}");
    for change in ["O_RDWR", "O_WRONLY", "O_CREAT", "mkdir", "unlink", "rename"] {
        assert!(!calls.contains(change), "{calls}");
    }
}

#[test]
fn a_wrong_helper_option_is_refused_and_no_host_passes_for_an_option() {
    let pool = Pool::new(3, "--parity 1");
    std::fs::write(pool.scratch.path("rsh"), "printf '%s\\n' \"$@\" > words").unwrap();
    let scrub = |options: &str| pool.sh(&format!("mendfs scrub --rsh 'bash rsh' {options} d?"));
    for helper in ["d0=-v:/x", "d0=-oProxyCommand=false:/x", "d0=me@-v:/x", "'d0=[-v]:/x'", "'d0=a b:/x'", "d0=far"] {
        scrub(&format!("--helper {helper}")).exits(2).says("is not DIR=[USER@]HOST:PATH");
    }
    scrub("--helper d0=far:/x --helper d0/=other:/x").exits(2).says("more than one --helper");
    scrub("--helper d0=far:/x --remote-path=-v").exits(2).says("--remote-path");
    assert!(!pool.scratch.path("words").exists());
    scrub("--helper d0=me@far:/x").ok();
    assert_eq!(pool.sh("cat words").stdout, "me@far\nmendfs\nhelper\n");
    scrub("--helper mnt=far:/x").exits(2).says("not a disk of this pool");
    pool.run("scrub --rsh ./absent --helper d0=far:/x").exits(1).says("cannot run ./absent");
}
