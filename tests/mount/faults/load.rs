//! A writer that goes on until the pool dies under it, and knows what must have survived.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::BLOCK;
use crate::harness::{Pool, random_bytes, wait_until};

const PATCHED_BLOCKS: usize = 400;
/// However fast the machine is, the pool must not fill.
const FILES_MAX: usize = 100;
const STREAM_BYTES: usize = 600_000;

/// Each step streams a file without syncing it, patches a second and, for a while, makes a third.
#[derive(Default)]
pub struct Load {
    begun: usize,
    synced: Vec<usize>,
}

fn contents(step: usize) -> Vec<u8> {
    random_bytes(step as u64, step * 79_193 % 400_000)
}

fn patch(step: usize) -> (usize, Vec<u8>) {
    (step * 37 % PATCHED_BLOCKS, random_bytes(!(step as u64), BLOCK))
}

fn take_step(root: &Path, step: usize) -> io::Result<()> {
    fs::write(root.join(format!("stream-{}", step % 3)), random_bytes(step as u64 % 3, STREAM_BYTES))?;
    if step < FILES_MAX {
        let mut file = File::create(root.join(format!("file-{step}")))?;
        file.write_all(&contents(step))?;
        file.sync_all()?;
    }
    let (patched, (block, bytes)) = (File::options().write(true).open(root.join("patched"))?, patch(step));
    patched.write_all_at(&bytes, (block * BLOCK) as u64)?;
    patched.sync_all()
}

/// Whatever part of an unsynced file is there must be right, or a hole.
fn assert_nothing_foreign(path: &Path, written: &[u8]) {
    let found = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return,
        other => other.unwrap(),
    };
    let is_right = found.iter().zip(written).all(|(found, written)| found == written || *found == 0);
    assert!(is_right && found.len() <= written.len(), "{path:?} holds bytes that were never written to it");
}

impl Load {
    pub fn new(pool: &Pool) -> Self {
        super::put(pool, "patched", PATCHED_BLOCKS * BLOCK);
        Self::default()
    }

    /// Calls `event` a few steps in. Returns whether the writer went on for a few more without an error.
    fn run(&mut self, root: &Path, event: impl FnOnce()) -> bool {
        let (first, done, last) = (self.begun, AtomicUsize::new(0), AtomicUsize::new(usize::MAX));
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                while done.load(Relaxed) < last.load(Relaxed) && take_step(root, first + done.load(Relaxed)).is_ok() {
                    done.fetch_add(1, Relaxed);
                }
            });
            wait_until("the writer is at work", || done.load(Relaxed) >= 5 || writer.is_finished());
            assert!(!writer.is_finished(), "a write failed early");
            let outcome = catch_unwind(AssertUnwindSafe(event));
            last.store(done.load(Relaxed) + 3, Relaxed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        });
        self.synced.extend(first..first + done.load(Relaxed));
        self.begun = first + done.load(Relaxed) + 1;
        done.into_inner() >= last.into_inner()
    }

    pub fn run_until(&mut self, pool: &mut Pool, crash: impl FnOnce(&mut Pool)) {
        self.run(&pool.mountpoint.clone(), || crash(pool));
    }

    pub fn run_through(&mut self, pool: &Pool, fault: impl FnOnce()) {
        assert!(self.run(&pool.mountpoint, fault), "the writer saw an error");
    }

    pub fn verify(&self, pool: &Pool) {
        let original = random_bytes((PATCHED_BLOCKS * BLOCK) as u64, PATCHED_BLOCKS * BLOCK);
        let mut allowed: Vec<Vec<Vec<u8>>> = original.chunks(BLOCK).map(|block| vec![block.to_vec()]).collect();
        for step in 0..self.begun {
            let (path, (block, bytes)) = (pool.path(&format!("file-{step}")), patch(step));
            if self.synced.contains(&step) {
                assert!(step >= FILES_MAX || fs::read(&path).unwrap() == contents(step), "{path:?} has other contents");
                allowed[block].clear();
            }
            assert_nothing_foreign(&path, &contents(step));
            allowed[block].push(bytes);
        }
        let patched = fs::read(pool.path("patched")).unwrap();
        assert_eq!(patched.len(), original.len());
        for (block, (found, allowed)) in patched.chunks(BLOCK).zip(allowed).enumerate() {
            assert!(allowed.iter().any(|bytes| bytes == found), "block {block} is old or wrong");
        }
        for index in 0..3 {
            assert_nothing_foreign(&pool.path(&format!("stream-{index}")), &random_bytes(index, STREAM_BYTES));
        }
    }
}
