//! Which disks the pool has: watching them, and letting them leave, return and join.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::RwLockWriteGuard;

use super::Store;
use super::assemble::{FORGOTTEN, Stray, Witness};
use super::commit::Turn;
use super::create::{failure_of, new_member};
use super::history::Kinship;
use super::layout::Slot;
use super::root::{Config, DISKS_MAX, Member, SlotMask};
use crate::base::error::{Context, Error, Result};
use crate::base::frame;
use crate::base::text::{counted, show, show_all};
use crate::disk::volume::Site;
use crate::disk::{Disk, Found, Identity, Lane, on_each, wait_for_all};

/// A directory that has been looked at and locked, and may join the pool.
pub struct Candidate {
    site: Arc<dyn Site>,
    disk: Arc<Disk>,
    found: Option<Found>,
}

impl Candidate {
    pub fn path(&self) -> &Path {
        self.site.path()
    }

    fn identity(&self) -> Option<Identity> {
        match &self.found {
            Some(Found::Disk(survey)) => Some(survey.identity),
            _ => None,
        }
    }

    pub fn holds_a_disk(&self) -> bool {
        self.identity().is_some()
    }

    pub fn free_bytes(&self) -> u64 {
        self.disk.submit(Lane::Read, Disk::space).wait().map_or(0, |space| space.free_bytes)
    }

    /// The disk, to ask later whether a call on it is still hanging.
    pub fn disk(&self) -> Arc<Disk> {
        self.disk.clone()
    }
}

impl Store {
    /// The disk in `slot`, if it is online.
    pub fn disk(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.last_disk(slot).filter(|disk| disk.is_online())
    }

    /// The disk in `slot`, even if it has failed since the pool was opened.
    pub fn last_disk(&self, slot: Slot) -> Option<Arc<Disk>> {
        self.disks.read().get(usize::from(slot))?.clone()
    }

    pub fn online_disks(&self) -> Vec<(Slot, Arc<Disk>)> {
        let disks = self.disks.read();
        (0..)
            .zip(disks.iter())
            .filter_map(|(slot, disk)| Some((slot, disk.clone().filter(|disk| disk.is_online())?)))
            .collect()
    }

    pub(super) fn online_slots(&self) -> SlotMask {
        let is_online = |disk: &Option<Arc<Disk>>| disk.as_ref().is_some_and(|disk| disk.is_online());
        self.disks
            .read()
            .iter()
            .enumerate()
            .fold(0, |slots, (slot, disk)| slots | SlotMask::from(is_online(disk)) << slot)
    }

    pub fn missing_members(&self, config: &Config) -> Vec<(Slot, Member)> {
        let online = self.online_slots();
        config
            .members()
            .filter(|(slot, _)| online >> slot & 1 == 0)
            .map(|(slot, member)| (slot, member.clone()))
            .collect()
    }

    pub(super) fn check_missing(&self, config: &Config, tolerance: usize) -> Result<()> {
        let missing = self.missing_members(config);
        if missing.len() <= tolerance {
            return Ok(());
        }
        let (count, paths) =
            (counted(missing.len(), "disk"), show_all(missing.iter().map(|(_, member)| member.path())));
        Err(Error::unavailable(format!(
            "{count} of {} missing, and the pool can do without {tolerance}: {paths}",
            config.members().count()
        )))
    }

    pub(super) fn release_disks(&self) {
        self.disks.read().iter().flatten().for_each(|disk| disk.close());
    }

    pub fn strays(&self) -> Vec<Stray> {
        self.strays.lock().clone()
    }

    /// Every place that was named as a disk's.
    pub fn sites(&self) -> Vec<Arc<dyn Site>> {
        self.sites.lock().clone()
    }

    pub(super) fn note_path(&self, slot: Slot, path: &[u8]) {
        self.configure(|config| config.member_mut(slot).into_iter().for_each(|member| member.path = path.to_vec()));
    }

    /// Adds the errors that the disks have seen to the pool's lasting counts.
    pub fn count_errors(&self) {
        let disks = self.disks.read().clone();
        self.configure(|config| {
            for (slot, disk) in (0..).zip(disks) {
                let (Some(disk), Some(member)) = (disk, config.member_mut(slot)) else { continue };
                let newly_failed =
                    !disk.is_online() && self.failures_counted.fetch_or(1 << slot, Relaxed) >> slot & 1 == 0;
                let errors = &mut member.errors;
                errors.read = errors.read.saturating_add(disk.errors.read.swap(0, Relaxed));
                errors.checksum = errors.checksum.saturating_add(disk.errors.checksum.swap(0, Relaxed));
                errors.failures = errors.failures.saturating_add(newly_failed.into());
            }
        });
    }

    /// How many labels and journals have been mended since the last call.
    pub fn take_mended_files(&self) -> u64 {
        self.online_disks().iter().map(|(_, disk)| disk.errors.mended_files.swap(0, Relaxed)).sum()
    }

    /// Looks whether each disk is still there and working.
    pub fn probe_disks(&self) {
        let disks = self.online_disks();
        disks.iter().for_each(|(_, disk)| disk.check_for_hang());
        on_each(disks.iter().map(|(_, disk)| disk), Lane::Read, Disk::probe);
    }

    /// Looks at a directory and locks it.
    pub fn examine(&self, site: Arc<dyn Site>) -> Result<Candidate> {
        let disk = Disk::new(site.clone(), self.settings).context("cannot start a disk's threads")?;
        let found = disk.submit(Lane::Write, |disk| Ok(disk.survey())).wait();
        Ok(Candidate { site, disk, found })
    }

    /// The slot of the missing member that `candidate` is, if it is one.
    pub fn slot_of_returned(&self, candidate: &Candidate) -> Option<Slot> {
        let identity = candidate.identity().filter(|identity| identity.pool == self.pool)?;
        self.config().slot_of(identity.disk).filter(|slot| self.disk(*slot).is_none())
    }

    /// Fails unless `candidate` may be overwritten: it holds no disk, or one that this pool has written off.
    pub fn check_blank(&self, candidate: &Candidate) -> Result<()> {
        let reason = match (&candidate.found, candidate.identity()) {
            (Some(Found::Nothing), _) => return Ok(()),
            (_, Some(identity)) if identity.pool != self.pool => "is a disk of another pool",
            (_, Some(identity)) if self.config().slot_of(identity.disk).is_none() => return Ok(()),
            (_, Some(_)) => "is a disk of this pool already",
            (Some(Found::InUse), _) => "is in use by a pool",
            (Some(Found::Version(_)), _) => "is a disk of a newer mendfs",
            _ => "cannot be read",
        };
        Err(Error::failed(format!("{} {reason}. Name an empty directory", show(candidate.path()))))
    }

    /// Keeps rows from being streamed. A disk may join only while none are uncommitted,
    /// or it would miss them unnoticed.
    pub fn pause_streaming(&self) -> RwLockWriteGuard<'_, ()> {
        self.streaming.write()
    }

    fn seat(&self, slot: Slot, site: Arc<dyn Site>, disk: Arc<Disk>) {
        self.count_errors();
        self.note_path(slot, site.path().as_os_str().as_bytes());
        self.strays.lock().retain(|stray| stray.path != site.path());
        let mut sites = self.sites.lock();
        sites.retain(|known| known.path() != site.path());
        sites.push(site);
        drop(sites);
        self.disks.write()[usize::from(slot)] = Some(disk);
        self.failures_counted.fetch_and(!(1 << slot), Relaxed);
        self.refresh_space();
    }
}

/// Before a disk joins, the holder of the turn pauses streaming, commits and makes a checkpoint.
impl Turn<'_> {
    /// Takes back a member that was away. It is trusted for nothing that it missed.
    pub fn readmit(&mut self, candidate: Candidate, slot: Slot) -> Result<()> {
        let (store, committed) = (self.store, &*self.committed);
        let (history, position) = (&committed.state.history, committed.position);
        let refuse = |stray: Stray| {
            let error = Error::failed(format!("cannot use {}: {}", show(&stray.path), stray.reason));
            let mut strays = store.strays.lock();
            strays.retain(|known| known.path != stray.path);
            strays.push(stray);
            error
        };
        let mut witness = Witness::new(candidate.disk, candidate.found).map_err(refuse)?;
        let disk = witness.disk.clone();
        match witness.kinship(history, position) {
            Kinship::Ancestor => witness.trim(history, position),
            Kinship::Forgotten => return Err(refuse(Stray::new(&disk, FORGOTTEN))),
            Kinship::Diverged => return Err(refuse(Stray::new(&disk, "it was written apart from this pool"))),
        }
        // Even with no group missed it may have lost a write that it had not synced.
        disk.fall_behind(witness.tail());
        witness.replay_through(position).wait();
        let journal_bytes = store.config().member_mut(slot).map_or(0, |member| member.journal_bytes);
        let (state, writable) = (frame::encode(&committed.state), store.is_writable());
        let ticket = disk.submit(Lane::Write, move |disk| match writable {
            true => disk.make_writable(journal_bytes).and_then(|()| disk.checkpoint(position, &state, false)),
            false => Ok(()),
        });
        ticket.wait().ok_or_else(|| failure_of(&disk))?;
        store.seat(slot, candidate.site, disk);
        Ok(())
    }

    /// Makes `candidate` the new disk of a missing member's `slot`, or a further member.
    /// It takes effect with the next commit.
    pub fn enlist(&mut self, candidate: Candidate, replacing: Option<Slot>) -> Result<Slot> {
        let (store, Candidate { site, disk, .. }) = (self.store, candidate);
        let config = store.config();
        let vacant = (0..DISKS_MAX as Slot).find(|slot| config.members().all(|(taken, _)| taken != *slot));
        let slot = replacing
            .or(vacant)
            .ok_or_else(|| Error::failed(format!("a pool has at most {DISKS_MAX} disks. Remove one first")))?;
        let (member, _) = new_member(&disk)?;
        let (identity, journal_bytes) = (Identity { pool: store.pool, disk: member.id }, member.journal_bytes);
        let (position, state) = (self.committed.position, frame::encode(&self.committed.state));
        let ticket = disk.submit(Lane::Write, move |disk| {
            disk.format(identity, journal_bytes)?;
            if replacing.is_some() {
                disk.fall_behind(0);
            }
            disk.checkpoint(position, &state, false)
        });
        ticket.wait().ok_or_else(|| failure_of(&disk))?;
        store.count_errors();
        store.configure(|config| {
            config.members.resize(config.members.len().max(usize::from(slot) + 1), None);
            config.members[usize::from(slot)] = Some(member);
        });
        store.disks.write()[usize::from(slot)] = None;
        store.seat(slot, site, disk);
        Ok(slot)
    }

    /// Strikes off a member that holds no shards, with the next commit. Returns its disk if that is online.
    pub fn dismiss(&mut self, slot: Slot) -> Option<Arc<Disk>> {
        let disk = self.store.disks.write()[usize::from(slot)].take();
        self.store.configure(|config| config.members[usize::from(slot)] = None);
        let disk = disk?;
        self.store.sites.lock().retain(|site| site.path() != disk.path());
        disk.is_online().then_some(disk)
    }

    /// Verifies each disk's labels and journal head, and mends them.
    pub fn mend_labels(&mut self) {
        let mend = |(slot, member): (Slot, &Member)| {
            let journal_bytes = member.journal_bytes;
            Some(self.store.disk(slot)?.submit(Lane::Write, move |disk| disk.make_writable(journal_bytes)))
        };
        let tickets: Vec<_> = self.store.config().members().filter_map(mend).collect();
        wait_for_all(tickets);
    }
}
