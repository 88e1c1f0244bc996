//! Repair, scrub, add, remove and convert, with operations and faults between their steps.

use std::sync::Arc;

use parking_lot::Mutex;

use super::drive::Health;
use super::life::{Simulation, some_spec};
use super::machine::{drive_at, site};
use super::world::World;
use crate::base::error::{Errno, Result};
use crate::fs::Owner;
use crate::store::{Method, NoHelpers};
use crate::upkeep::{Conversion, Job, JobKind, Upkeep};

fn meddle(world: &Mutex<World>) {
    let mut world = world.lock();
    match world.random.u16(..400) {
        _ if !world.is_running() || world.is_left_alone => {}
        0 => world.harm(),
        1..12 => world.sync(),
        12..50 => world.operate(),
        _ => {}
    }
}

impl Simulation {
    fn upkeep(&self) -> Upkeep {
        Upkeep::new(self.world.lock().fs(), None, Box::new(|_| {}))
    }

    /// Runs a job, which may fail only with an excuse. `None` unless it ran to its end with no new fault.
    fn run_job<T>(&self, kind: JobKind, has_excuse: bool, work: impl FnOnce(&Upkeep, &Job) -> Result<T>) -> Option<T> {
        log::info!("job: {kind}");
        let (upkeep, shared, faults) = (self.upkeep(), self.world.clone(), self.world.lock().counts.get("faults"));
        let mut job = upkeep.new_job(kind, None);
        job.between_steps = Some(Box::new(move || meddle(&shared)));
        let result = upkeep.run(&Arc::new(job), |job| work(&upkeep, job));
        let mut world = self.world.lock();
        if world.has_crashed() {
            world.counts.add("crashes during upkeep");
        }
        if world.counts.get("faults") > faults || (result.is_err() && (has_excuse || world.is_short_of_space())) {
            return None;
        }
        world.expect(&format!("the {kind}"), result)
    }

    /// Takes back the disks that have returned, without repairing them.
    pub fn readmit(&self) {
        self.world.lock().plug_in();
        let upkeep = self.upkeep();
        upkeep.store().roster().probe_disks();
        upkeep.readmit_all();
    }

    fn repair(&self) -> Option<()> {
        let (machine, is_plain) = {
            let mut world = self.world.lock();
            (world.machine.clone(), world.random.u8(..4) == 0)
        };
        let method = if is_plain { Method::Conventional } else { Method::LowBandwidth };
        let report = self.run_job(JobKind::Repair, false, |upkeep, job| {
            for (_, member) in upkeep.store().roster().missing_members(&upkeep.store().config()) {
                upkeep.replace(site(&machine, drive_at(member.path())))?;
            }
            upkeep.repair(job, method, &NoHelpers)
        })?;
        assert_eq!(report.unrecoverable, [""; 0], "the repair lost files");
        self.world.lock().counts.add("repairs");
        Some(())
    }

    fn scrub(&self) -> Option<()> {
        loop {
            let report = self.run_job(JobKind::Scrub, false, |upkeep, job| upkeep.scrub(job, &NoHelpers))?;
            assert_eq!(report.unrecoverable, [""; 0], "the scrub found lost files");
            if !report.resumed {
                self.world.lock().counts.add("scrubs");
                return Some(());
            }
        }
    }

    /// Does what an operator would to make the pool whole. From then on, any R drives may be harmed again.
    pub fn make_whole(&self) -> Option<()> {
        let (fs, mut is_damaged) = (self.world.lock().fs(), false);
        for drive in &mut self.world.lock().machine.lock().drives {
            drive.ballast_bytes = 0;
            if drive.health == Health::Damaged {
                drive.files.settle();
                is_damaged = true;
            }
        }
        fs.store().space().refresh();
        self.readmit();
        self.repair()?;
        if is_damaged {
            self.scrub()?;
        }
        let mut world = self.world.lock();
        world.expect("a flush", fs.flush())?;
        log::info!("the pool is whole");
        world.machine.lock().drives.iter_mut().for_each(|drive| drive.health = Health::Sound);
        world.check_shards();
        Some(())
    }

    /// No row has more than R bad blocks, so all must be read, and a scrub must heal all.
    pub fn survive_rot_in_every_row(&self) {
        if self.make_whole().is_none() {
            return;
        }
        let mut world = self.world.lock();
        world.machine.lock().crash_after(None);
        world.is_left_alone = true;
        world.rot_rows();
        if world.random.bool() {
            world.check_files();
        }
        drop(world);
        self.make_whole().expect("nothing disturbs it");
        let mut world = self.world.lock();
        world.check_shard_lengths();
        world.is_left_alone = false;
    }

    pub fn compact(&self) {
        let fs = self.world.lock().fs();
        let death_count = fs.death_count();
        // Files are so small here that few packs waste enough. So one is emptied whatever it wastes.
        let packs: Vec<_> = fs.chunks(0).filter(|listed| listed.owner == Owner::Pack).collect();
        let chosen = self.world.lock().random.choice(packs);
        let done = self.run_job(JobKind::CatchUp, false, |_, job| {
            fs.compact(job)?;
            match chosen.as_ref().map_or(Ok(()), |listed| fs.empty_pack(&listed.chunk, job)) {
                Err(error) if error.is(Errno::NOSPC) || error.is(Errno::STALE) => Ok(()),
                other => other,
            }
        });
        if done.is_some() && fs.death_count() != death_count {
            self.world.lock().counts.add("compactions");
        }
    }

    fn add(&self, drive: usize) -> Option<()> {
        let machine = self.world.lock().machine.clone();
        self.run_job(JobKind::Add, false, |upkeep, job| {
            upkeep.add(site(&machine, drive)).and_then(|()| upkeep.balance(job))
        })?;
        self.world.lock().counts.add("disks added");
        Some(())
    }

    fn remove(&self) -> Option<()> {
        let mut world = self.world.lock();
        let members = world.members();
        let ((slot, drive), has_excuse) = (world.random.choice(members)?, world.unsound_count() > 0);
        world.witnesses.retain(|witness| *witness != drive);
        drop(world);
        log::info!("remove drive {drive}");
        self.run_job(JobKind::Remove, has_excuse, |upkeep, job| upkeep.remove(job, slot))?;
        self.world.lock().counts.add("disks removed");
        Some(())
    }

    fn convert(&self, disks: usize) -> Option<()> {
        let mut world = self.world.lock();
        let spec = some_spec(&mut world.random, disks);
        world.tolerance = world.tolerance.min(spec.parity.into());
        drop(world);
        log::info!("convert to {spec}");
        let (family, data, parity) = (Some(spec.family), Some(spec.data.into()), Some(spec.parity.into()));
        let conversion = Conversion { family, data, parity, shape: None };
        let report = self.run_job(JobKind::Convert, false, |upkeep, job| upkeep.convert(job, conversion))?;
        assert_eq!(report.unrecoverable, [""; 0], "the conversion lost files");
        self.world.lock().counts.add("conversions");
        Some(())
    }

    /// Goes on with an add, a remove or a convert that was cut short, or else starts one.
    pub fn reshape(&self) -> Option<()> {
        let mut world = self.world.lock();
        let (fs, members, is_sound) = (world.fs(), world.members(), world.unsound_count() == 0);
        let (config, choice) = (fs.store().config(), world.random.u8(..3));
        let drive_count = world.machine.lock().drives.len();
        let spare = (0..drive_count).find(|drive| members.iter().all(|(_, member)| member != drive));
        drop(world);
        let is_converting = fs.store().census().iter().any(|(spec, _)| *spec != config.spec && !spec.is_copies());
        if is_converting
            || fs.can_fit_catalog()
            || config.sweep_due
            || config.members().any(|(_, member)| member.draining)
        {
            return self.run_job(JobKind::CatchUp, !is_sound, |upkeep, job| upkeep.resume(job));
        }
        match (choice, spare) {
            (0 | 1, _) if members.len() > config.spec.nodes() && (choice == 0 || spare.is_none()) => self.remove(),
            (0 | 1, Some(drive)) if is_sound => self.add(drive),
            _ if is_sound => self.convert(members.len()),
            _ => None,
        }
    }
}
