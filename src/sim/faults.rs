//! Doing harm to the drives: within what the pool must bear, and beyond.

use std::sync::Arc;

use parking_lot::Mutex;

use super::drive::{Defect, Health, Lie};
use super::file::pages_of;
use super::life::open;
use super::model::Seen;
use super::world::World;
use crate::base::error::Kind;
use crate::base::ranges::Ranges;
use crate::disk::volume::Name;
use crate::store::Strictness;

impl World {
    /// A drive that can be harmed without more than R being at fault.
    fn victim(&mut self) -> Option<usize> {
        let (has_room, drives) = (self.unsound_count() < self.tolerance, &self.machine.lock().drives);
        let fair = (0..drives.len()).filter(|drive| has_room || drives[*drive].health != Health::Sound);
        self.random.choice(fair.collect::<Vec<_>>())
    }

    pub fn harm(&mut self) {
        let Some(index) = self.victim().filter(|_| self.is_running()) else { return };
        let (random, drive) = (&mut self.random, &mut self.machine.lock().drives[index]);
        // Without the chain of checksums a lost write can be read as it was before.
        let (what, health) = match random.u8(..if self.is_all_chained { 16 } else { 12 }) {
            12.. => {
                let (misdirects, is_cached) = (random.u8(..3) == 0, random.bool());
                let writes = [1, 1, 2, 3, 8][random.usize(..5)];
                let writes_before = random.u32(..40);
                let spares_headers = !misdirects && !is_cached && writes_before % 4 != 1;
                let writes = if spares_headers { 200 * writes } else { writes };
                drive.lie = Some(Lie { writes_before, writes, misdirects, is_cached, spares_headers });
                (if misdirects { "writes set to be misdirected" } else { "writes set to be lost" }, Health::Damaged)
            }
            0 | 1 => {
                drive.unplug(random);
                ("disks unplugged", Health::Stale)
            }
            2..6 => {
                let only_syncs = random.bool();
                let calls_left = random.u32(..if only_syncs { 12 } else { 120 });
                drive.defect = Some(Defect { calls_left, only_syncs, is_lasting: random.bool() });
                ("calls or syncs set to fail", Health::Stale)
            }
            6 | 7 => {
                drive.disconnect();
                drive.files = drive.old_copy.clone().unwrap_or_default();
                ("disks emptied or replaced by an old copy", Health::Damaged)
            }
            how => {
                let is_fair = |name| how > 9 || !matches!(name, Name::Shard(_) | Name::Reserve);
                let names: Vec<_> = (0..random.u8(1..5)).filter_map(|_| drive.files.rot(is_fair, random)).collect();
                log::info!("rot in {names:x?}");
                ("disks given rot", Health::Damaged)
            }
        };
        log::info!("drive {index}: {what}, {:?}, {:?}", drive.defect, drive.lie);
        drive.health = drive.health.max(health);
        self.counts.add(what);
        self.counts.add("faults");
    }

    /// Makes a drive fail after it has been surveyed, while recovery counts on it.
    pub fn fail_during_recovery(&mut self) {
        let Some(index) = self.victim() else { return };
        let defect = Defect { calls_left: self.random.u32(15..60), only_syncs: false, is_lasting: self.random.bool() };
        log::info!("drive {index}: {defect:?}");
        let drive = &mut self.machine.lock().drives[index];
        (drive.defect, drive.health) = (Some(defect), drive.health.max(Health::Stale));
    }

    /// Unplugs drives until R are at fault.
    pub fn lose_all_spare_drives(&mut self) {
        while self.unsound_count() < self.tolerance
            && let Some(index) = self.victim()
        {
            log::info!("drive {index} is lost");
            let drive = &mut self.machine.lock().drives[index];
            drive.unplug(&mut self.random);
            drive.health = drive.health.max(Health::Stale);
        }
    }

    pub fn plug_in(&mut self) {
        log::info!("all drives are plugged in");
        for drive in &mut self.machine.lock().drives {
            drive.is_unplugged = false;
            drive.defect = None;
            drive.lie = None;
        }
    }

    /// Takes an image of each drive, to put it back later.
    pub fn copy_drives(&mut self) {
        log::info!("the drives are copied");
        for drive in &mut self.machine.lock().drives {
            drive.old_copy.insert(drive.files.clone()).lose_power(&mut self.random);
        }
    }

    /// Another program takes nearly all the space of one drive or all, or gives it back.
    pub fn fill_drives(&mut self) {
        let (fs, was_full) = (self.fs(), self.is_short_of_space());
        if self.expect("a flush", fs.flush()).is_none() {
            return;
        }
        let (only, are_all) = (self.random.usize(..3), self.random.bool());
        for (index, drive) in self.machine.lock().drives.iter_mut().enumerate() {
            drive.ballast_bytes = 0;
            if !was_full && (are_all || index == only) {
                let has_reserve = drive.files.get(Name::Reserve).is_ok_and(|file| file.page_count() >= 32);
                let least = if has_reserve { 0 } else { 128 << 10 };
                drive.ballast_bytes = drive.free_bytes().saturating_sub(self.random.u64(least..300 << 10));
            }
            log::info!("drive {index} has {} bytes free", drive.free_bytes());
        }
        fs.store().space().refresh();
    }

    /// Damages every drive of a whole pool, but no row on more than its code can bear.
    pub fn rot_rows(&mut self) {
        let (fs, members) = (self.fs(), self.members());
        for chunk in fs.chunks(0).map(|listed| listed.chunk).collect::<Vec<_>>() {
            let (layout, shard) = (chunk.layout(), chunk.shard(0));
            for row in layout.rows.values() {
                let runs = shard.runs(&shard.blocks_of(&Ranges::from(row..row + 1)));
                for place in self.random.choose_multiple(&layout.places, layout.spec.parity.into()) {
                    let (_, drive) = members.iter().find(|(slot, _)| *slot == place.slot).expect("it is a member");
                    let page = pages_of(&runs[self.random.usize(..runs.len())].bytes()).start;
                    let drive = &mut self.machine.lock().drives[*drive];
                    drive
                        .files
                        .get(Name::Shard(chunk.id))
                        .expect("the pool is whole")
                        .spoil_page(page, &mut self.random);
                    drive.health = Health::Damaged;
                }
            }
        }
        self.counts.add("pools with rot in every row");
    }

    /// More than R drives vanish at once under a whole pool. They are back for the next mount.
    pub fn black_out(&mut self) {
        let (members, least) = (self.members(), self.fs().store().tolerance() + 1);
        let count = self.random.usize(least.min(members.len())..=members.len());
        let gone = self.random.choose_multiple(members, count);
        log::info!("blackout of {gone:?}");
        gone.iter().for_each(|(_, drive)| self.machine.lock().drives[*drive].unplug(&mut self.random));
        self.is_beyond_tolerance = true;
        for _ in 0..8 {
            match self.random.u8(..6) {
                _ if !self.is_running() => {}
                0 => self.check_files(),
                1 => self.sync(),
                _ => self.operate(),
            }
        }
        gone.iter().for_each(|(_, drive)| self.machine.lock().drives[*drive].is_unplugged = false);
        (self.is_beyond_tolerance, self.had_blackout) = (false, true);
        self.counts.add("blackouts");
    }

    /// All drives of a whole pool are reset, and lose what was not synced. The pool may give up R of them.
    /// It waits for the others, and no call fails.
    pub fn reset_drives(&mut self) {
        let members = self.members();
        log::info!("all drives are reset");
        let mut machine = self.machine.lock();
        machine.is_resetting = true;
        members.iter().for_each(|(_, drive)| machine.drives[*drive].unplug(&mut self.random));
        drop(machine);
        if self.random.bool() {
            self.sync();
        }
        let fs = self.fs();
        fs.store().roster().probe_disks();
        let mut machine = self.machine.lock();
        machine.is_resetting = false;
        for (slot, drive) in members {
            machine.drives[drive].is_unplugged = false;
            if fs.store().roster().disk(slot).is_none() {
                machine.drives[drive].health = Health::Stale;
            }
        }
        drop(machine);
        assert!(self.unsound_count() <= self.tolerance, "a reset cost more than R drives");
        self.counts.add("resets waited out");
    }

    /// Harms a copy of the unmounted machine without regard for R. The pool may then refuse
    /// or fail, and may not give wrong bytes, a short listing or the past.
    pub fn try_beyond_tolerance(&mut self) {
        let mut copy = self.machine.lock().clone();
        let is_witness = |drive: &usize| copy.drives[*drive].health == Health::Sound;
        // With no sound disk left, nothing could tell that the others are old.
        let witnesses: Vec<usize> = self.witnesses.iter().copied().filter(is_witness).collect();
        let Some(witness) = self.random.choice(witnesses) else { return };
        for (index, drive) in copy.drives.iter_mut().enumerate().filter(|(index, _)| *index != witness) {
            // Past R, a journal that lost its last record looks like one that never got it.
            drive.is_unplugged = drive.health == Health::Damaged || self.random.u8(..5) == 0;
            drive.defect = None;
            let rot = |_| drive.files.rot(|name| name != Name::Journal, &mut self.random);
            let names: Vec<_> = (0..[0, 2, 6][index % 3]).filter_map(rot).collect();
            log::info!("in a copy, drive {index} has rot in {names:x?}, unplugged: {}", drive.is_unplugged);
        }
        let strictness = if self.random.bool() { Strictness::Whole } else { Strictness::Salvage };
        let writable = strictness == Strictness::Whole && self.random.bool();
        match open(&Arc::new(Mutex::new(copy)), writable, strictness) {
            Ok(fs) => {
                let seen = Seen::of(&fs);
                self.model.recognise(&seen);
                self.counts.add(if seen.errors.is_empty() { "past R: all read" } else { "past R: some EIO" });
            }
            Err(error) => {
                assert!(error.kind == Kind::Unavailable, "past R, a refusal of the wrong kind: {error}");
                self.counts.add("past R: refused");
            }
        }
    }
}
