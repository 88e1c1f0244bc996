//! The course of one simulation: mount, check, work, crash, and again.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::drive::{Drive, Health};
use super::machine::{Machine, Shared, sites};
use super::model::{Model, Tree};
use super::world::{Counts, World};
use crate::base::error::Result;
use crate::code::Family::{Diagonal, Rs, Transfer};
use crate::code::{Family, Spec};
use crate::disk::Settings;
use crate::fs::Fs;
use crate::store::{Blueprint, Store, Strictness};

const MOUNTS: usize = 16;

/// Narrow codes come up most often, since their crashes are the cheapest.
const CODES: [(Family, usize, usize); 16] = [
    (Diagonal, 1, 1),
    (Diagonal, 2, 1),
    (Diagonal, 3, 1),
    (Diagonal, 2, 2),
    (Diagonal, 3, 2),
    (Diagonal, 3, 2),
    (Diagonal, 4, 2),
    (Diagonal, 4, 2),
    (Diagonal, 4, 3),
    (Transfer, 2, 2),
    (Transfer, 3, 2),
    (Transfer, 4, 2),
    (Transfer, 4, 4),
    (Rs, 2, 2),
    (Rs, 3, 2),
    (Rs, 4, 2),
];

pub fn some_spec(random: &mut Rng, disks_max: usize) -> Spec {
    let fitting: Vec<_> = CODES.into_iter().filter(|(_, data, parity)| data + parity <= disks_max).collect();
    let (family, data, parity) = fitting[random.usize(..fitting.len())];
    Spec::new(family, data, parity, None).expect("these codes exist")
}

fn settings(writable: bool) -> Settings {
    Settings { threads: false, ..Settings::new(writable) }
}

pub fn open(machine: &Shared, writable: bool, strictness: Strictness) -> Result<Fs> {
    Fs::open(Store::open(sites(machine), settings(writable), strictness)?.into())
}

impl World {
    /// Lets a crash begin at one of the next changes, with `per_drive` of them on each drive at most.
    pub fn plan_crash(&mut self, per_drive: u32) {
        let mut machine = self.machine.lock();
        let changes = self.random.u32(..per_drive * machine.drives.len() as u32);
        machine.crash_after(Some(changes));
    }

    pub fn crash(&mut self) {
        let power_cut = self.random.u8(..4) > 0;
        log::info!("CRASH, power cut: {power_cut}");
        self.machine.lock().restart(power_cut);
        (self.mounted, self.has_failed) = (None, false);
        self.counts.add("crashes");
        self.counts.add(if power_cut { "crashes by power cut" } else { "crashes by kill" });
    }

    /// What may happen to the drives while the pool is not mounted.
    pub fn tamper(&mut self) {
        match self.random.u8(..16) {
            _ if self.had_blackout => {}
            0..3 => self.lose_all_spare_drives(),
            3..5 => self.harm(),
            5..7 => self.plug_in(),
            7 => self.try_beyond_tolerance(),
            8 => {
                log::info!("open for reading");
                let opened = open(&self.machine, false, Strictness::Whole);
                let seen = self.expect("opening for reading", opened).and_then(|fs| self.read_all(&fs));
                self.model.recognise(&seen.expect("no crash is planned"));
            }
            9 | 10 => self.fail_during_recovery(),
            _ => {}
        }
    }

    pub fn mount(&mut self) {
        let fs = loop {
            self.tamper();
            if self.random.bool() {
                let per_drive = [8, 20, 40][self.random.usize(..3)];
                self.plan_crash(per_drive);
            }
            log::info!("mount");
            let opened = open(&self.machine, true, Strictness::Whole);
            self.machine.lock().crash_after(None);
            if let Some(fs) = self.expect("mounting", opened) {
                break self.mounted.insert(fs.into()).clone();
            }
            self.counts.add("crashes during recovery");
            self.crash();
        };
        let seen = self.read_all(&fs).expect("no crash is planned");
        self.model = Model::new(self.model.recognise(&seen).clone());
        self.tolerance = fs.store().tolerance();
        let staying = |(slot, _): &(_, usize)| fs.store().config().member_mut(*slot).is_some_and(|own| !own.draining);
        self.witnesses = self.members().into_iter().filter(staying).map(|(_, drive)| drive).collect();
        if std::mem::take(&mut self.had_blackout) {
            let is_behind = |slot| fs.store().roster().disk(slot).is_some_and(|disk| disk.behind_since().is_some());
            for (_, drive) in self.members().into_iter().filter(|(slot, _)| is_behind(*slot)) {
                self.machine.lock().drives[drive].health = Health::Stale;
            }
            assert!(self.unsound_count() <= self.tolerance, "a blackout left more than R drives behind");
        }
        self.waits_for_drives = self.random.bool();
        if self.waits_for_drives {
            self.expect("a commit", fs.commit());
            fs.store().roster().ride_out_outages(Duration::MAX);
        }
        self.counts.add("mounts checked");
        self.snapshots().iter().for_each(|_| self.counts.add("snapshots compared"));
        if self.unsound_count() == self.tolerance {
            self.counts.add("mounts checked with R disks at fault");
        }
        if self.random.u8(..3) == 0 {
            self.expect("a flush", fs.flush());
            self.check_shards();
            self.check_owners(&seen);
        }
    }

    /// Most mounts end in a crash in the middle of a commit or a checkpoint.
    fn unmount(&mut self) {
        let (fs, mark, how) = (self.fs(), self.model.mark(), self.random.u8(..12));
        match how {
            _ if !self.is_running() => {}
            0 | 1 if self.unsound_count() == 0 => self.black_out(),
            1 => {}
            2 | 3 => {
                log::info!("close");
                self.plan_crash(60);
                if self.expect("closing", fs.close()).is_some() {
                    self.model.note_synced(mark);
                    self.machine.lock().restart(true);
                    return self.mounted = None;
                }
            }
            _ => {
                self.plan_crash(if how < 8 { 6 } else { 24 });
                while self.is_running() {
                    self.operate();
                    if self.is_running() {
                        self.sync();
                    }
                }
            }
        }
        self.crash();
    }
}

pub struct Simulation {
    /// Unlocked while a job runs, so that the job's steps can get at it.
    pub world: Arc<Mutex<World>>,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let spec = some_spec(&mut random, usize::MAX);
        let members = spec.nodes() + usize::from(random.u8(..4) == 0);
        // The spare is large, so that adding it moves shards.
        let sizes = (0..members).map(|_| random.u64(4..7) << 20).chain([15 << 20]);
        let drives = sizes.map(|total_bytes| Drive { total_bytes, ..Drive::default() }).collect();
        let machine = Arc::new(Mutex::new(Machine::new(drives, random.fork())));
        let chunk_bytes = [64 << 10, 64 << 10, 100 << 10, 128 << 10][random.usize(..4)];
        let unit_bytes = 4096 << random.u8(..3);
        log::info!("{spec} on {members} drives, in chunks of {chunk_bytes} with a unit of {unit_bytes}");
        let blueprint = Blueprint { spec, chunk_bytes: Some(chunk_bytes), unit_bytes: Some(unit_bytes) };
        let fs = Fs::create(sites(&machine)[..members].to_vec(), settings(true), &blueprint, (0, 0));
        let mut counts = Counts::default();
        counts.add(match spec.family {
            Diagonal => "pools made as diagonal",
            Transfer => "pools made as transfer",
            _ => "pools made as rs",
        });
        let world = World {
            random,
            machine,
            model: Model::new(Tree::new()),
            mounted: Some(fs.expect("the pool can be made").into()),
            witnesses: (0..members).collect(),
            tolerance: spec.parity.into(),
            is_beyond_tolerance: false,
            has_failed: false,
            had_blackout: false,
            is_all_chained: true,
            is_left_alone: false,
            waits_for_drives: false,
            takes_snapshots: false,
            counts,
        };
        Self { world: Arc::new(Mutex::new(world)) }
    }

    fn step(&self) {
        let mut world = self.world.lock();
        let (choice, is_sound) = (world.random.u8(..100), world.unsound_count() == 0);
        if choice >= 84 && world.random.u8(..3) == 0 {
            let per_drive = [10, 40, 160][world.random.usize(..3)];
            world.plan_crash(per_drive);
        }
        match choice {
            0..3 if is_sound && world.waits_for_drives && world.tolerance == world.fs().store().tolerance() => {
                world.reset_drives()
            }
            0..58 => world.operate(),
            58..74 => world.sync(),
            74..79 => world.harm(),
            79..81 => world.copy_drives(),
            81 | 82 => world.fill_drives(),
            83 => world.check_files(),
            _ => {
                drop(world);
                match choice {
                    84 => self.survive_rot_in_every_row(),
                    85..87 => self.readmit(),
                    87..91 => drop(self.reshape()),
                    91..94 => self.compact(),
                    _ if is_sound => {}
                    _ => drop(self.make_whole()),
                }
                world = self.world.lock();
            }
        }
        world.machine.lock().crash_after(None);
        if world.is_running() {
            world.check_sound_disks();
        }
    }

    /// Returns what happened, and a digest of all calls that changed a drive. It panics on a failure.
    pub fn run(seed: u64) -> (Counts, u64) {
        let simulation = if seed % 6 == 5 { Self::migrated(seed) } else { Self::new(seed) };
        simulation.world.lock().takes_snapshots = seed % 4 < 2;
        for _ in 0..MOUNTS {
            simulation.world.lock().perhaps_roll_back();
            let steps = simulation.world.lock().random.u8(..20);
            for _ in 0..steps {
                if simulation.world.lock().is_running() {
                    simulation.step();
                }
            }
            let mut world = simulation.world.lock();
            world.unmount();
            world.mount();
            world.check_sound_disks();
        }
        simulation.check_no_space_is_leaked();
        let mut world = simulation.world.lock();
        let trace = world.machine.lock().trace();
        (std::mem::take(&mut world.counts), trace)
    }
}
