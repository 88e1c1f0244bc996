//! Threads change and read files while upkeep runs and the daemon is killed, and a model says what they must find.
//!
//! It goes only by commands, system calls and the promise in docs/safety.md, so it holds for any disk format.
//! A seed fixes each thread's choices, but not how the threads meet. `tools/soak/stress.sh` runs it for long.

mod change;
mod chore;
mod frozen;
mod model;
mod worker;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;

use self::chore::Chore;
use self::frozen::Frozen;
use self::worker::Worker;
use crate::faults::start;
use crate::harness::{CODES, KIB, Pool, Scratch};

const WORKERS: usize = 4;
const PARITY: usize = 2;
/// A long run goes through many pools, each within a test's time limit.
const POOL_TIME_MAX: Duration = Duration::from_secs(60);

struct Stress {
    random: Rng,
    pool: Pool,
    workers: Vec<Worker>,
    frozen: Frozen,
    kills: usize,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Sets a flag when it goes out of scope, so that a panic also stops the workers.
struct SetAtEnd<'a>(&'a AtomicBool);

impl Drop for SetAtEnd<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

impl Stress {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let code = random.choice(CODES).unwrap();
        let chunk_bytes = random.choice([256 * KIB, 512 * KIB, 1024 * KIB]).unwrap();
        let scratch = Scratch::new();
        scratch.tmpfs("disks", "1g");
        let disks = (0..7).map(|index| scratch.directory(format!("disks/{index}"))).collect();
        let options = format!("--data 4 --parity {PARITY} --code {code} --chunk-size {chunk_bytes}");
        println!("seed {seed}: {options}");
        let mut pool = Pool::on(&scratch, disks, &options);
        pool.mount();
        let worker = |index| Worker::new(pool.path(&format!("worker-{index}")), random.fork(), 4 * chunk_bytes);
        let workers = (0..WORKERS).map(worker).collect();
        Self { random, pool, workers, frozen: Frozen::default(), kills: 0 }
    }

    /// Keeps the workers busy during `meanwhile`, and then kills the daemon under them.
    fn work_until_killed(&mut self, meanwhile: impl FnOnce(&mut Pool)) {
        let is_killed = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for worker in &mut self.workers {
                scope.spawn(|| worker.run(&is_killed));
            }
            let _stop = SetAtEnd(&is_killed);
            if self.random.bool() {
                self.frozen.change(&self.pool, &mut self.random);
            }
            meanwhile(&mut self.pool);
            is_killed.store(true, SeqCst);
            self.pool.kill();
        });
        self.kills += 1;
    }

    fn verify_without_parity(&mut self) {
        let absent = self.random.choose_multiple(0..self.pool.disks.len(), PARITY);
        println!("  reading without the disks {absent:?}");
        self.pool.mount_with("ro", &absent);
        for worker in &self.workers {
            worker.verify();
        }
        self.frozen.verify(&self.pool);
        self.pool.unmount();
    }

    fn recover(&mut self) {
        self.pool.mount();
        for worker in &mut self.workers {
            worker.verify_and_go_on();
        }
        self.frozen.verify(&self.pool);
    }

    /// Every chore is carried through in the end. Before that, a kill may cut it short.
    fn do_chore(&mut self, chore: &Chore) {
        println!("{chore:?}");
        let delay = Duration::from_millis(self.random.u64(..400));
        let is_cut_short = self.random.bool();
        if is_cut_short {
            let mut command = None;
            self.work_until_killed(|pool| {
                chore.prepare(pool);
                command = Some(start(pool, &format!("{} mnt", chore.words())));
                std::thread::sleep(delay / 2);
            });
            let _ = self.pool.scratch.wait(command.unwrap());
            self.recover();
        }
        self.work_until_killed(|pool| {
            if !is_cut_short {
                chore.prepare(pool);
            }
            chore.carry_through(pool);
            std::thread::sleep(delay);
        });
        if self.random.u8(..3) == 0 {
            self.verify_without_parity();
        }
        self.recover();
    }

    fn run(&mut self, time: Duration) {
        let (started, mut kinds) = (Instant::now(), Vec::new());
        let mut chores = 0;
        // However slow the machine is, each kind has its turn.
        while started.elapsed() < time || chores < chore::KINDS.len() {
            if kinds.is_empty() {
                kinds = chore::KINDS.to_vec();
                self.random.shuffle(&mut kinds);
            }
            let choose = kinds.pop().unwrap();
            let chore = choose(&self.pool, &mut self.random);
            self.do_chore(&chore);
            chores += 1;
        }
        self.pool.wait_for_state("healthy");
        Chore::Scrub.carry_through(&mut self.pool);
        self.pool.unmount();
        self.verify_without_parity();
        let steps: u64 = self.workers.iter().map(Worker::steps).sum();
        println!("{steps} steps, {chores} chores and {} kills", self.kills);
    }
}

#[test]
fn threads_find_what_they_wrote_through_upkeep_and_kills() {
    let mut seed = setting("MENDFS_STRESS_SEED", 1);
    let end = Instant::now() + Duration::from_secs(setting("MENDFS_STRESS_SECONDS", 20));
    loop {
        let time_left = end.saturating_duration_since(Instant::now());
        Stress::new(seed).run(time_left.min(POOL_TIME_MAX));
        if Instant::now() >= end {
            break;
        }
        seed = seed.wrapping_add(1);
    }
}
