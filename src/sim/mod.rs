//! A seeded simulator under the `Site` and `Volume` traits.
//!
//! Everything above those traits is the product's own code, run on one thread. A seed
//! picks a code, works on files, harms drives and crashes, and checks each mount
//! against a model. `docs/safety.md` says what it does and checks, and how to run it.

mod drive;
mod faults;
mod file;
mod jobs;
mod life;
mod lost_page;
mod machine;
mod model;
mod old_pools;
mod saved;
mod snapshots;
mod workload;
mod world;

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use self::life::Simulation;
use self::world::Counts;

/// About 200 seeds.
const CRASHES_DEFAULT: u64 = 5000;
const SEED_TIME_MAX: Duration = Duration::from_secs(60);
const FAILURES_MAX: usize = 10;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

struct Narrator;

impl log::Log for Narrator {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        println!("{}{}", if record.target().contains("::sim") { "" } else { "    " }, record.args());
    }

    fn flush(&self) {}
}

/// Ends the process unless the returned sender is dropped in time, since a deadlock cannot be unwound.
fn watch(seed: u64) -> flume::Sender<()> {
    let (sender, ended) = flume::bounded(0);
    std::thread::spawn(move || {
        if ended.recv_timeout(SEED_TIME_MAX) == Err(flume::RecvTimeoutError::Timeout) {
            let _ = writeln!(std::io::stderr(), "seed {seed}: it hangs");
            std::process::exit(1);
        }
    });
    sender
}

fn run_seed(seed: u64) -> Result<Counts, String> {
    let _watched = watch(seed);
    std::panic::catch_unwind(|| Simulation::run(seed).0).map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        eprintln!("that was seed {seed}");
        format!("seed {seed}: {}", message.unwrap_or("a panic"))
    })
}

/// Runs seeds from `first` on, on all cores, until there have been `crashes`.
fn run_seeds(first: u64, crashes: u64) -> (Counts, Vec<String>) {
    let (next, results) = (AtomicU64::new(first), Mutex::new((Counts::default(), Vec::new())));
    let is_done =
        |(counts, failures): &(Counts, Vec<String>)| counts.get("crashes") >= crashes || failures.len() >= FAILURES_MAX;
    let work = || {
        while !is_done(&results.lock()) {
            let result = run_seed(next.fetch_add(1, Relaxed));
            let (total, failures) = &mut *results.lock();
            total.add("seeds");
            match result {
                Ok(counts) => counts.0.into_iter().for_each(|(what, count)| *total.0.entry(what).or_default() += count),
                Err(failure) => failures.push(failure),
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    results.into_inner()
}

#[test]
fn nothing_synced_is_lost() {
    if let Some(seed) = setting("MENDFS_SIM_REPLAY") {
        log::set_logger(&Narrator).expect("a replay runs alone");
        log::set_max_level(log::LevelFilter::Info);
        return drop(Simulation::run(seed));
    }
    let crashes = setting("MENDFS_SIM_CRASHES").unwrap_or(CRASHES_DEFAULT);
    let (counts, failures) = run_seeds(setting("MENDFS_SIM_FIRST_SEED").unwrap_or(0), crashes);
    counts.0.iter().for_each(|(what, count)| println!("{count:>9} {what}"));
    assert!(failures.is_empty(), "\n{}\nTo see one step by step: tools/soak.sh --replay SEED", failures.join("\n"));
    // A simulator that no longer gets to the hard cases would pass too.
    let hard = [
        "crashes during recovery",
        "crashes during upkeep",
        "past R: some EIO",
        "disks removed",
        "conversions",
        "compactions",
        "resets waited out",
        "snapshots compared",
        "snapshots deleted",
        "rollbacks",
        "crashes during a rollback",
        "migrations",
        "crashes during migration",
    ];
    for what in hard.into_iter().filter(|_| crashes >= CRASHES_DEFAULT) {
        assert!(counts.get(what) > 0, "there were no {what}");
    }
}

/// Each found a fault that is too rare for the seeds above. A change to the simulator may lead them elsewhere.
#[test]
fn rare_seeds_pass() {
    for seed in [276, 1813, 2865, 10260, 11331, 11779, 20194, 31006, 100_658, 143_316] {
        run_seed(seed).unwrap();
    }
}

#[test]
fn a_seed_replays() {
    for seed in 0..8 {
        assert_eq!(Simulation::run(seed), Simulation::run(seed), "seed {seed}");
    }
}
