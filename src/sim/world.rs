//! The state of one simulation, and the judge of which errors are allowed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::drive::Health;
use super::machine::{Shared, drive_at};
use super::model::{Model, Seen};
use crate::base::error::{Errno, Result};
use crate::disk::volume::Name;
use crate::format::{ChunkId, Slot};
use crate::fs::{Fs, Ino, Owner, Parts, is_live};

/// With less than this free on a drive, `ENOSPC` is a fair answer.
const AMPLE_BYTES: u64 = 1 << 20;

/// How often each thing happened.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counts(pub BTreeMap<&'static str, u64>);

impl Counts {
    pub fn add(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or(0)
    }
}

pub struct World {
    pub random: Rng,
    pub machine: Shared,
    pub model: Model,
    pub mounted: Option<Arc<Fs>>,
    /// The drives that are members in every state that a crash could leave.
    pub witnesses: Vec<usize>,
    /// How many drives may be other than sound. Within that, nothing may fail.
    pub tolerance: usize,
    /// More drives than that are gone, so calls may fail with `EIO`.
    pub is_beyond_tolerance: bool,
    /// One has, and the pool is due to be mounted again.
    pub has_failed: bool,
    /// Since the last mount. Up to R drives may have been left behind before the pool stopped.
    pub had_blackout: bool,
    /// No chunk is of format 1.
    pub is_all_chained: bool,
    /// Nothing else happens between the steps of a job.
    pub is_left_alone: bool,
    /// The pool holds drives that it cannot do without, as a daemon's does.
    pub waits_for_drives: bool,
    pub takes_snapshots: bool,
    pub counts: Counts,
}

impl World {
    pub fn fs(&self) -> Arc<Fs> {
        self.mounted.clone().expect("the pool is mounted")
    }

    pub fn has_crashed(&self) -> bool {
        self.machine.lock().has_crashed()
    }

    pub fn is_running(&self) -> bool {
        !self.has_crashed() && !self.has_failed
    }

    pub fn is_short_of_space(&self) -> bool {
        self.machine.lock().drives.iter().any(|drive| drive.free_bytes() < AMPLE_BYTES)
    }

    pub fn unsound_count(&self) -> usize {
        self.machine.lock().drives.iter().filter(|drive| drive.health != Health::Sound).count()
    }

    /// The value, unless the call failed with an excuse or the process did not live to see it.
    pub fn expect<T>(&mut self, what: &str, result: Result<T>) -> Option<T> {
        match result {
            _ if self.has_crashed() => None,
            Ok(value) => Some(value),
            Err(error) if self.is_beyond_tolerance && error.errno() == Errno::IO => {
                self.has_failed = true;
                None
            }
            Err(error) => panic!("{what} failed with no more than R disks at fault: {error}"),
        }
    }

    /// Reads all files, none of which may fail.
    pub fn read_all(&mut self, fs: &Fs) -> Option<Seen> {
        let mut seen = Seen::of(fs);
        self.expect("a read", seen.errors.pop().map_or(Ok(seen), Err))
    }

    pub fn check_files(&mut self) {
        let seen = self.read_all(&self.fs());
        if let Some(difference) = seen.and_then(|seen| seen.difference(self.model.present())) {
            panic!("while mounted, {difference}");
        }
    }

    /// Each with its drive.
    pub fn members(&self) -> Vec<(Slot, usize)> {
        self.fs().store().config().members().map(|(slot, member)| (slot, drive_at(member.path()))).collect()
    }

    fn sound_members(&self) -> Vec<(Slot, usize)> {
        let is_sound = |(_, drive): &(Slot, usize)| self.machine.lock().drives[*drive].health == Health::Sound;
        self.members().into_iter().filter(is_sound).collect()
    }

    /// Neither a crash nor a lack of space may cost the pool a disk.
    pub fn check_sound_disks(&self) {
        for (slot, drive) in self.sound_members() {
            let disk = self.fs().store().roster().last_disk(slot);
            let disk = disk.unwrap_or_else(|| panic!("sound drive {drive} was left out"));
            assert_eq!(disk.failure(), None, "sound drive {drive} was given up");
            assert_eq!(disk.behind_since(), None, "sound drive {drive} counts as out of date");
        }
    }

    /// After a scrub, no shard goes on past its last row.
    pub fn check_shard_lengths(&self) {
        for listed in self.fs().chunks(0).filter(|listed| listed.owner != Owner::Catalog) {
            let layout = listed.chunk.layout();
            let shard = listed.chunk.shard(0);
            for (_, drive) in self.members() {
                let length = self.machine.lock().drives[drive]
                    .files
                    .get(Name::Shard(shard.chunk))
                    .map_or(0, |file| file.length());
                let is_trim = length <= shard.file_bytes(&layout.rows.union(&layout.held));
                assert!(is_trim, "chunk {:x} has leftovers on drive {drive}", layout.id);
            }
        }
    }

    /// After a mount and a flush, every chunk and every extent belongs to a file that has a name, or to a version.
    pub fn check_owners(&self, seen: &Seen) {
        let fs = self.fs();
        for listed in fs.chunks(0).filter(|listed| listed.owner != Owner::Catalog) {
            let (chunk, mut parts) = (&listed.chunk, Parts::new());
            fs.add_parts_in_rows(chunk, &chunk.layout().rows, false, &mut parts).expect("the catalog is whole");
            let is_known = |ino: &Ino| seen.inos.contains(ino) || (self.takes_snapshots && !is_live(*ino));
            assert!(!parts.is_empty() && parts.keys().all(is_known), "chunk {:x} belongs to no file", chunk.id);
        }
        if self.takes_snapshots {
            fs.check_catalog().expect("the catalog is sound");
        }
    }

    /// After a flush, a sound drive holds exactly the shards that the chunks place on it.
    pub fn check_shards(&self) {
        let fs = self.fs();
        let layouts: Vec<_> = fs.chunks(0).map(|listed| listed.chunk.layout()).collect();
        for (slot, drive) in self.sound_members() {
            let own = layouts.iter().filter(|layout| layout.places.iter().any(|place| place.slot == slot));
            let listed: BTreeSet<ChunkId> = own.map(|layout| layout.id).collect();
            let found: BTreeSet<ChunkId> = self.machine.lock().drives[drive].files.shards().collect();
            assert!(listed.is_subset(&found), "drive {drive} lacks shards {:x?}", &listed - &found);
            let may_have_more = fs.store().config().sweep_due;
            assert!(may_have_more || found == listed, "drive {drive} has orphaned shards {:x?}", &found - &listed);
        }
    }
}
