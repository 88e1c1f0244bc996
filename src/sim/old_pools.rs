//! Starting from a machine that the simulator of format 1 left, and crashing while its pool is migrated.
//!
//! `tools/package/make-machines.sh` made the machines.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_bytes::ByteBuf;

use super::drive::{Drive, Files, Health};
use super::file::{File, PAGE_BYTES};
use super::life::{Simulation, open};
use super::machine::Machine;
use super::model::{Model, Node, Tree};
use super::saved;
use super::world::{Counts, World};
use crate::disk::volume::Name;
use crate::format::FORMAT_VERSION;
use crate::fs::Fs;
use crate::store::Strictness;

/// After this many crashes, the migration is left to run to its end.
const CRASHES_MAX: usize = 6;

fn some_machine(random: &mut Rng) -> saved::Machine {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1-machines");
    let mut paths: Vec<PathBuf> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let path = random.choice(paths).expect("there are machines");
    log::info!("starting from {}", path.display());

    let (packed, mut bytes) = (std::fs::read(path).unwrap(), Vec::new());
    ruzstd::decoding::StreamingDecoder::new(&packed[..]).unwrap().read_to_end(&mut bytes).unwrap();
    postcard::from_bytes(&bytes).unwrap()
}

fn name_of(saved: saved::Name) -> Name {
    match saved {
        saved::Name::Label(copy) => Name::Label(copy),
        saved::Name::Journal => Name::Journal,
        saved::Name::Reserve => Name::Reserve,
        saved::Name::Shard(chunk) => Name::Shard(chunk),
    }
}

/// Touches only the pages that differ, so that no others can be torn.
fn change_file(file: &mut File, wanted: &saved::File) {
    if file.length() != wanted.length {
        file.set_length(wanted.length);
    }
    for number in 0..wanted.length.div_ceil(PAGE_BYTES) {
        let range = number * PAGE_BYTES..wanted.length.min((number + 1) * PAGE_BYTES);
        let is_hole = file.holes_in(&range) > 0;
        let mut present = [0; PAGE_BYTES as usize];
        let count = file.read(range.start, &mut present).unwrap();
        match wanted.pages.get(&number) {
            Some(page) if is_hole || page[..count] != present[..count] => file.write(range.start, &page[..count]),
            None if !is_hole => file.punch(&range),
            _ => {}
        }
    }
}

fn change_files(files: &mut Files, wanted: &BTreeMap<saved::Name, saved::File>) {
    for (name, file) in wanted {
        files.create(name_of(*name));
        change_file(files.get(name_of(*name)).unwrap(), file);
    }
}

/// What was unsynced then is unsynced now.
fn drive_of(saved: &saved::Drive) -> Drive {
    let mut files = Files::default();
    change_files(&mut files, &saved.synced);
    files.settle();
    change_files(&mut files, &saved.cached);
    for name in saved.synced.keys().filter(|name| !saved.cached.contains_key(name)) {
        files.remove(name_of(*name));
    }

    let health = match saved.health {
        saved::Health::Sound => Health::Sound,
        saved::Health::Stale => Health::Stale,
        saved::Health::Damaged => Health::Damaged,
    };
    let saved::Drive { total_bytes, ballast_bytes, is_unplugged, .. } = *saved;
    Drive { files, total_bytes, ballast_bytes, is_unplugged, health, ..Drive::default() }
}

fn tree_of(saved: BTreeMap<String, Option<ByteBuf>>) -> Tree {
    let node = |bytes: Option<ByteBuf>| bytes.map_or(Node::Directory, |bytes| Node::File(bytes.into_vec().into()));
    saved.into_iter().map(|(path, bytes)| (path, node(bytes))).collect()
}

fn world_of(saved: saved::Machine, mut random: Rng) -> World {
    let mut trees = saved.trees.into_iter().map(tree_of);
    let mut model = Model::new(trees.next().expect("there is always a state"));
    trees.for_each(|tree| model.push(tree));
    let machine = Machine::new(saved.drives.iter().map(drive_of).collect(), random.fork());
    World {
        random,
        machine: Arc::new(Mutex::new(machine)),
        model,
        takes_snapshots: false,
        mounted: None,
        witnesses: saved.witnesses,
        tolerance: saved.tolerance,
        is_beyond_tolerance: false,
        has_failed: false,
        had_blackout: saved.had_blackout,
        is_all_chained: false,
        is_left_alone: false,
        waits_for_drives: false,
        counts: Counts::default(),
    }
}

impl World {
    /// Checks the unmounted pool's files without writing, and returns its format.
    fn check_for_reading(&mut self) -> u32 {
        let opened = open(&self.machine, false, Strictness::Whole);
        let fs = self.expect("opening for reading", opened).expect("no crash is planned");
        let seen = self.read_all(&fs).expect("no crash is planned");
        self.model.recognise(&seen);
        fs.store().roster().format_version()
    }

    /// Only a lack of room or of disks may leave a part of the migration for later.
    fn check_migrated(&mut self, fs: &Fs) {
        assert_eq!(fs.store().roster().format_version(), FORMAT_VERSION);
        if fs.store().catalog_file().chunks().iter().all(|chunk| chunk.spec().is_copies()) {
            self.counts.add("migrations");
        } else {
            assert!(self.is_short_of_space() || self.unsound_count() > 0, "the catalog was left in the files' code");
            self.counts.add("migrations left for later");
        }
    }

    /// Opens the pool for writing until one opening outlives its crash.
    fn migrate(&mut self) {
        for attempt in 0.. {
            self.tamper();
            if attempt < CRASHES_MAX {
                let per_drive = [10, 30, 60, 120][self.random.usize(..4)];
                self.plan_crash(per_drive);
            }
            log::info!("migrate");
            let opened = open(&self.machine, true, Strictness::Whole);
            self.machine.lock().crash_after(None);
            if let Some(fs) = self.expect("migrating", opened) {
                self.check_migrated(&fs);
                return self.crash();
            }
            self.counts.add("crashes during migration");
            self.crash();
            self.check_for_reading();
        }
    }
}

impl Simulation {
    /// A mounted pool that format 1 wrote.
    pub fn migrated(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut world = world_of(some_machine(&mut random), random);
        assert_eq!(world.check_for_reading(), 1);
        // So that a disk of format 1 can turn up in the migrated pool.
        if world.random.bool() {
            world.copy_drives();
        }
        world.migrate();
        world.mount();
        world.check_sound_disks();
        Self { world: Arc::new(Mutex::new(world)) }
    }
}
