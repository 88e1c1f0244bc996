//! Letting disks out of the pool for a while, and back in.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::notes::Notes;
use super::{Event, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::text::{counted, show};
use crate::disk::volume::Site;
use crate::disk::{Directory, Disk};
use crate::format::{Member, Slot};
use crate::store::{Candidate, Turn};

pub(super) const OFFLINE: &str = "it was taken offline";
/// The wait before a directory that held a disk is tried again. It doubles up to the maximum.
const RETRY_WAIT_MIN: Duration = Duration::from_secs(1);
const RETRY_WAIT_MAX: Duration = Duration::from_secs(600);
/// A disk that has worked for this long starts again with the least wait.
const STEADY_TIME: Duration = Duration::from_secs(10);

struct Attempt {
    disk: Option<Arc<Disk>>,
    last: Instant,
    wait: Duration,
}

impl Attempt {
    fn new() -> Self {
        Self { disk: None, last: Instant::now(), wait: Duration::ZERO }
    }

    fn is_due(&self) -> bool {
        let still_hangs = self.disk.as_ref().is_some_and(|disk| disk.is_busy());
        !still_hangs && self.last.elapsed() >= self.wait
    }

    fn back_off(&mut self) {
        self.last = Instant::now();
        self.wait = (2 * self.wait).clamp(RETRY_WAIT_MIN, RETRY_WAIT_MAX);
    }

    fn has_succeeded(&self) -> bool {
        let is_whole = |disk: &Arc<Disk>| disk.is_online() && disk.behind_since().is_none();
        self.disk.as_ref().is_some_and(is_whole) && self.last.elapsed() > STEADY_TIME
    }
}

impl Upkeep {
    /// Runs `join` with nothing uncommitted on its way to the disks, and commits what it changed.
    pub(super) fn admit<T>(&self, join: impl FnOnce(&mut Turn) -> Result<T>) -> Result<T> {
        let store = self.store();
        let mut turn = store.turn();
        if !store.is_writable() {
            return join(&mut turn);
        }
        let _paused = store.pause_streaming();
        // No commit can end during an outage, and the disk that joins may be what ends it.
        if store.roster().is_in_outage() && !store.has_streamed() {
            return join(&mut turn).inspect(|_| self.fs.note_change());
        }
        self.fs.flush_in(&mut turn)?;
        let joined = join(&mut turn)?;
        self.fs.commit_in(&mut turn)?;
        Ok(joined)
    }

    /// The member that was last seen at `path`; a missing one before any other.
    pub fn member_at(&self, path: &Path) -> Result<(Slot, Member)> {
        let config = self.store().config();
        let named = config.members().filter(|(_, member)| member.path() == path);
        let found = named.min_by_key(|(slot, _)| self.store().roster().disk(*slot).is_some());
        let not_a_member =
            || Error::failed(format!("{} is not a disk of this pool. Name it as mendfs status does", show(path)));
        found.map(|(slot, member)| (slot, member.clone())).ok_or_else(not_a_member)
    }

    /// The places where a disk may turn up, but for those that the owner wants left alone.
    fn places_to_look(&self) -> Vec<Arc<dyn Site>> {
        let (roster, config, notes) = (self.store().roster(), self.store().config(), Notes::of(self.store()));
        let is_offline = |path: &Path| {
            config.members().any(|(_, member)| member.path() == path && notes.offline.contains(&member.id))
        };
        let mut sites = if roster.lacks_shards() { roster.sites() } else { Vec::new() };
        for healed in &notes.healed {
            if sites.iter().all(|site| site.path() != healed.path()) {
                sites.push(Directory::site(healed.path().into()));
            }
        }
        sites.retain(|site| !roster.is_in_use(site.path()) && !is_offline(site.path()));
        sites
    }

    /// Takes back any missing members that are in their directories again.
    pub fn readmit_all(&self) {
        let _door = self.door.lock();
        for site in self.places_to_look() {
            let result = self.store().roster().examine(site).and_then(|candidate| self.take_back(candidate));
            if let Err(error) = result {
                log::warn!("{error}");
            }
        }
    }

    /// Puts a disk that has turned up to use: as the member that it is, or as a source if it was written off.
    fn take_back(&self, candidate: Candidate) -> Result<()> {
        let (roster, notes) = (self.store().roster(), Notes::of(self.store()));
        let Some(identity) = candidate.identity().filter(|identity| !notes.offline.contains(&identity.disk)) else {
            return Ok(());
        };
        let Some(other) = self.readmit_candidate(candidate)?.filter(|other| roster.is_former(other)) else {
            return Ok(());
        };
        if roster.lacks_shards() {
            self.store().turn().keep_former(other);
        } else if notes.is_healed(identity.disk) && notes.lost.is_empty() && self.store().is_writable() {
            let path = show(other.path());
            self.enlist_further(other)?;
            self.announce_return(path);
        }
        Ok(())
    }

    fn announce_return(&self, path: String) {
        log::info!("disk {path} is back");
        self.announce(Event::DiskReturned { disk: path });
    }

    /// Fails unless `candidate` may be overwritten.
    pub(super) fn check_erasable(&self, candidate: &Candidate) -> Result<()> {
        let store = self.store();
        store.roster().check_blank(candidate)?;
        let may_be_needed = store.roster().is_former(candidate) && store.roster().lacks_shards();
        if may_be_needed && !self.fs.chunks(0).all(|listed| store.rebuilder().is_within_reach(&listed.chunk)) {
            return Err(Error::failed(format!(
                "{} was a disk of this pool, and may hold the last of some files. \
                 Name it among the pool's directories, and repair onto another",
                show(candidate.path())
            )));
        }
        Ok(())
    }

    /// Gives the candidate back if it is not a missing member.
    pub(super) fn readmit_candidate(&self, candidate: Candidate) -> Result<Option<Candidate>> {
        let Some(slot) = self.store().roster().slot_of_returned(&candidate) else { return Ok(Some(candidate)) };
        let (path, id) = (show(candidate.path()), candidate.disk().identity().disk);
        self.admit(|turn| {
            turn.readmit(candidate, slot)?;
            if Notes::of(self.store()).is_healed(id) {
                self.keep_member(slot);
            }
            Ok(())
        })?;
        self.forget_offline_disks_in_use();
        self.announce_return(path);
        Ok(None)
    }

    /// A disk is offline only until it is in use again or has been replaced.
    pub fn forget_offline_disks_in_use(&self) {
        let missing = self.store().roster().missing_members(&self.store().config());
        let mut offline = Notes::of(self.store()).offline;
        if offline.extract_if(.., |id| missing.iter().all(|(_, member)| member.id != *id)).count() > 0 {
            self.note(|notes| notes.offline = offline);
        }
    }

    /// Lets go of a disk, so that its filesystem can be unmounted.
    pub fn take_offline(&self, path: &Path) -> Result<()> {
        let store = self.store();
        if self.mountpoint.is_none() {
            return Err(Error::failed(
                "the pool is not mounted, so none of its disks is in use. Just unmount the disk",
            ));
        }
        store.roster().outage().map_or(Ok(()), Err)?;
        let _door = self.door.lock();
        let config = store.config();
        // Where mountpoints have shifted, a dead disk was last seen at the same path.
        let is_in_use =
            |(slot, _): &(Slot, &Member)| store.roster().disk(*slot).is_some_and(|disk| disk.path() == path);
        let (slot, member) = match config.members().find(is_in_use) {
            Some((slot, member)) => (slot, member.clone()),
            None => self.member_at(path)?,
        };
        store.roster().probe_disks();
        self.admit(|turn| {
            let mut short = store.roster().short_slots();
            short.insert(slot);
            if short.len() > store.tolerance() && store.roster().disk(slot).is_some() {
                return Err(Error::failed(format!(
                    "without {}, {} would be missing or out of date, and the pool can do without {}. Repair it first",
                    show(path),
                    counted(short.len(), "disk"),
                    store.tolerance()
                )));
            }
            self.note(|notes| {
                notes.offline.retain(|id| *id != member.id);
                notes.offline.push(member.id);
            });
            turn.take_offline(slot, OFFLINE);
            Ok(())
        })
    }

    /// Takes back the member that is in `path`. The daemon then brings it up to date.
    pub fn bring_online(&self, path: &Path) -> Result<()> {
        let _door = self.door.lock();
        let roster = self.store().roster();
        if roster.online_disks().iter().any(|(_, disk)| disk.path() == path) {
            self.forget_offline_disks_in_use();
            return Ok(());
        }
        match self.readmit_candidate(roster.examine(Directory::site(path.into()))?)? {
            None => Ok(()),
            Some(_) => Err(Error::failed(format!(
                "{} does not hold a missing disk of this pool. Mount the disk there, or for a new one use mendfs repair --onto",
                show(path)
            ))),
        }
    }

    fn try_site(&self, site: Arc<dyn Site>, attempt: &mut Attempt) -> Result<()> {
        let _door = self.door.lock();
        if self.places_to_look().iter().all(|place| place.path() != site.path()) {
            return Ok(());
        }
        let candidate = self.store().roster().examine(site)?;
        // An empty directory is cheap to look at. A disk that is refused or keeps failing is not.
        if candidate.identity().is_some() {
            attempt.back_off();
        }
        let disk = candidate.disk();
        attempt.disk = Some(disk.clone());
        let result = self.take_back(candidate);
        if !self.store().roster().is_in_use(disk.path()) {
            disk.close();
        }
        result
    }

    pub fn run_doorkeeper(&self) {
        let mut attempts: BTreeMap<PathBuf, Attempt> = BTreeMap::new();
        self.every_tick(|| {
            attempts.retain(|_, attempt| !attempt.has_succeeded());
            if self.store().stopped().is_some() {
                return;
            }
            for site in self.places_to_look() {
                let attempt = attempts.entry(site.path().into()).or_insert_with(Attempt::new);
                if attempt.is_due()
                    && let Err(error) = self.try_site(site, attempt)
                {
                    log::warn!("{error}");
                }
            }
        });
    }
}
