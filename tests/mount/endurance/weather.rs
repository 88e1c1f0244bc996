//! Verifying writers, while disks at random stall, slow down, fill up, and vanish and return: singly and together.
//!
//! Nobody types a `mendfs` command meanwhile, but for `status`. `tools/soak/weather.sh` runs it for long.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::allow_slow_reads;
use super::writer::Writer;
use crate::faults::devices::{cut_power, freeze, loop_pool, restore_power, thaw};
use crate::harness::{CODES, Pool};

const ROUND_SECONDS: u64 = 120;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Trouble {
    Stall,
    Slowness,
    Fullness,
    Reset,
    Unmounting,
}

impl Trouble {
    const ALL: [Self; 5] = [Self::Stall, Self::Slowness, Self::Fullness, Self::Reset, Self::Unmounting];

    fn begin(self, pool: &Pool, disk: usize) {
        match self {
            Self::Stall => freeze(pool, disk),
            Self::Slowness => _ = pool.sh(&format!("touch d{disk}.slow")).ok(),
            Self::Fullness => _ = pool.sh(&format!("cat /dev/zero > d{disk}/other")).exits(1),
            Self::Reset => cut_power(pool, disk),
            Self::Unmounting => {
                _ = pool.sh(&format!("mkdir -p away{disk}; mount --bind d{disk} away{disk}; umount -l d{disk}")).ok()
            }
        }
    }

    fn end(self, pool: &Pool, disk: usize) {
        match self {
            Self::Stall => thaw(pool, disk),
            Self::Slowness => _ = pool.sh(&format!("rm d{disk}.slow")).ok(),
            Self::Fullness => _ = pool.sh(&format!("rm d{disk}/other; sync d{disk}")).ok(),
            Self::Reset => restore_power(pool, disk),
            Self::Unmounting => _ = pool.sh(&format!("mount --bind away{disk} d{disk}; umount -l away{disk}")).ok(),
        }
    }
}

/// How often each trouble struck so many disks.
type Tally = BTreeMap<(Trouble, usize), u64>;

fn make_weather(pool: &Pool, random: &mut fastrand::Rng, until: Instant, tally: &mut Tally) {
    while Instant::now() < until {
        let trouble = random.choice(Trouble::ALL).unwrap();
        let mut disks = Vec::from_iter(0..6);
        random.shuffle(&mut disks);
        disks.truncate(random.choice([1, 1, 2, 3, 6, 6]).unwrap());
        println!("{trouble:?} on {disks:?}");
        *tally.entry((trouble, disks.len())).or_default() += 1;
        disks.iter().for_each(|disk| trouble.begin(pool, *disk));
        sleep(Duration::from_millis(random.u64(200..5000)));
        // Side by side, since a disk that was just being taken back is let go of only when the others are there.
        std::thread::scope(|scope| disks.iter().for_each(|disk| _ = scope.spawn(|| trouble.end(pool, *disk))));
        sleep(Duration::from_millis(random.u64(..2000)));
    }
}

/// Sets its flag when it is dropped, so also on a panic.
struct Stopper<'a>(&'a AtomicBool);

impl Drop for Stopper<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn run_round(seed: u64, seconds: u64, tally: &mut Tally) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut pool = loop_pool(&format!("--chunk-size 1M --code {}", CODES[seed as usize % 3]));
    allow_slow_reads(&mut pool);
    pool.mount_with("disk_timeout=3", &[]);
    let mut writers = [0, 1].map(|index| Writer::new(pool.path(&index.to_string()), random.u64(..)));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for writer in &mut writers {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    writer.step();
                    sleep(Duration::from_millis(10));
                }
            });
        }
        let _stopper = Stopper(&is_over);
        make_weather(&pool, &mut random, Instant::now() + Duration::from_secs(seconds), tally);
    });
    pool.wait_for_state("healthy");
    assert_eq!(pool.run("scrub --json").ok().json()["blocks_repaired"], 0);
    pool.unmount();
    pool.mount_with("ro", &[random.usize(..3), random.usize(3..6)]);
    writers.iter().for_each(Writer::verify);
    let [steps, refusals] = [|writer: &Writer| writer.steps, |writer: &Writer| writer.refusals]
        .map(|count| writers.iter().map(count).sum::<u64>());
    println!("seed {seed} passed: {steps} steps, of which {refusals} met a full pool");
}

#[test]
fn no_wrong_byte_no_manual_step_and_healthy_at_the_end() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().unwrap());
    let (seconds, first_seed) = (setting("MENDFS_WEATHER_SECONDS", 15), setting("MENDFS_WEATHER_SEED", 1));
    let mut tally = Tally::new();
    for round in 0..seconds.div_ceil(ROUND_SECONDS) {
        run_round(first_seed + round, seconds.min(ROUND_SECONDS), &mut tally);
    }
    println!("troubles, by the number of disks struck: {tally:?}");
}
