//! The daemon is stopped or killed while programs have its files mapped.

use std::fs;
use std::process::Child;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::mounted_pool;
use crate::faults::{put, sized_pool};
use crate::harness::{MIB, Pool, wait_until};

fn signal(pool: &Pool, signal: Signal) {
    kill_process(Pid::from_raw(pool.pid().cast_signed()).unwrap(), signal).unwrap();
}

/// Starts a Python program in which `view` maps `mnt/file`.
/// The test cannot hold the mapping itself, as the kernel writes it back whenever a process is started.
fn start_mapper(pool: &Pool, program: &str) -> Child {
    let program = format!("import mmap, os, signal\nview = mmap.mmap(os.open('mnt/file', os.O_RDWR), 0)\n{program}");
    pool.scratch.start(pool.scratch.command("python3").args(["-c", &program]))
}

/// Fills the mapping, sends SIGTERM at once, and keeps the mapping until the test ends.
#[expect(clippy::zombie_processes, reason = "the scratch folder ends it")]
fn fill_and_terminate(pool: &Pool, beforehand: &str) {
    let program = format!(
        "{beforehand}
view[:] = b'n' * len(view)
os.kill({}, signal.SIGTERM)
signal.pause()",
        pool.pid()
    );
    start_mapper(pool, &program);
}

#[test]
fn sigterm_saves_pages_that_were_changed_through_a_mapping() {
    for (length, beforehand) in [(24 * MIB, ""), (5000, ""), (MIB, "assert os.system('umount --lazy mnt') == 0")] {
        let mut pool = mounted_pool("rw");
        put(&pool, "file", length);
        fill_and_terminate(&pool, beforehand);
        pool.ended().ok();
        pool.mount();
        assert!(fs::read(pool.path("file")).unwrap() == vec![b'n'; length], "{length} bytes have lost pages");
    }
}

#[test]
fn sigterm_saves_the_last_store_of_a_program_that_goes_on() {
    let mut pool = mounted_pool("rw");
    put(&pool, "file", MIB);
    let mut mapper = start_mapper(
        &pool,
        "count, stored = 0, os.open('stored', os.O_WRONLY | os.O_CREAT)
while True:
    count += 1
    view[:12] = b'%12d' % count
    os.pwrite(stored, b'%12d' % count, 0)",
    );
    let number_in = |path| {
        let bytes = fs::read(path).ok()?;
        str::from_utf8(bytes.get(..12)?).ok()?.trim().parse::<u64>().ok()
    };
    wait_until("the program is at work", || number_in(pool.scratch.path("stored")).is_some());
    signal(&pool, Signal::TERM);
    pool.ended().ok();
    wait_until("a store that cannot be saved ends the program", || mapper.try_wait().unwrap().is_some());
    assert_eq!(pool.scratch.wait(mapper).code, None);
    pool.mount();
    assert!(number_in(pool.path("file")) >= number_in(pool.scratch.path("stored")));
}

#[test]
fn the_exit_is_not_0_if_mapped_pages_find_no_room() {
    let mut pool = sized_pool(&[8; 3], "--parity 1");
    pool.mount();
    pool.sh("truncate -s 128K mnt/file").ok();
    crate::faults::full::fill(&pool, "filling");
    fill_and_terminate(&pool, "");
    pool.ended().exits(1);
    assert!(pool.log().contains("changed through mmap"));
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_mapped_pages_ends() {
    let mut pool = mounted_pool("rw");
    put(&pool, "file", 16 * MIB);
    for _ in 0..3 {
        let mapper = start_mapper(
            &pool,
            "while True:
    view[::4096] = b'n' * (len(view) // 4096)
    os.utime('mnt/file', (1, 1))
    open('busy', 'w').close()",
        );
        wait_until("the program is at work", || fs::remove_file(pool.scratch.path("busy")).is_ok());
        stop_while_a_thread_waits_for_pages(&pool);
        signal(&pool, Signal::KILL);
        let threads = format!("/proc/{}/task", pool.pid());
        wait_until("the daemon's threads have ended", || fs::read_dir(&threads).unwrap().count() == 1);
        let _ = pool.ended();
        assert_ne!(pool.scratch.wait(mapper).code, Some(0));
        pool.mount();
    }
}

/// Leaves the daemon stopped, with the thread that collects mapped pages waiting for the others.
fn stop_while_a_thread_waits_for_pages(pool: &Pool) {
    let is_waiting = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains("(mapped) D"))
    };
    wait_until("a thread waits for pages", || {
        signal(pool, Signal::CONT);
        std::thread::sleep(Duration::from_millis(7));
        signal(pool, Signal::STOP);
        std::thread::sleep(Duration::from_millis(20));
        fs::read_dir(format!("/proc/{}/task", pool.pid())).unwrap().flatten().any(is_waiting)
    });
}
