//! Which disks belong to the pool, which of them are here, and whether it may be written.
//!
//! Each lock here is held briefly, and never across I/O. `current` comes before the others.

mod assembly;
mod candidate;
mod former;
mod outage;
mod ownership;
mod witness;

use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub(super) use self::assembly::Assembly;
pub use self::candidate::Candidate;
pub(super) use self::candidate::{failure_of, new_member};
pub use self::ownership::disown;
pub use self::witness::Stray;
pub(super) use self::witness::{Witness, denial_of, describe_strays, unless_denied};
use crate::base::error::{Errno, Error, Result};
use crate::base::id::Id;
use crate::base::text::{counted, show_all};
use crate::disk::volume::Site;
use crate::disk::{Company, Disk, Lane, Settings, ask_each, wait_for_all};
use crate::format::{Config, DISKS_MAX, FORMAT_VERSION, Member, Slot, SlotSet};

/// The configuration as the open group has it.
struct Current {
    config: Config,
    is_changed: bool,
    /// The failed disks that have been counted as such.
    failures_counted: SlotSet,
}

pub struct Roster {
    pool: Id,
    settings: Settings,
    format_version: u32,
    current: Mutex<Current>,
    /// By slot. A disk that failed stays until it is replaced.
    disks: RwLock<Vec<Option<Arc<Disk>>>>,
    company: Arc<Company>,
    /// Disks that are members no longer, or copies of members. They are read only where nothing else will do.
    former: Mutex<Vec<Arc<Disk>>>,
    /// Every place that was named as a disk's.
    sites: Mutex<Vec<Arc<dyn Site>>>,
    /// The named places that are not in use, and why.
    strays: Mutex<Vec<Stray>>,
    /// Why nothing more can be committed.
    stopped: OnceLock<Error>,
}

impl Roster {
    /// Seats those of the assembled disks that `config` lists.
    pub(super) fn new(assembly: &Assembly, config: Config, settings: Settings) -> Self {
        let mut disks = vec![None; DISKS_MAX];
        let company = Arc::new(Company::default());
        for (slot, witness) in assembly.members(&config) {
            disks[usize::from(slot)] = Some(witness.disk.clone());
            company.admit(&witness.disk);
        }
        Self {
            pool: assembly.pool(),
            settings,
            format_version: if settings.writable { FORMAT_VERSION } else { assembly.format_version() },
            current: Mutex::new(Current { config, is_changed: false, failures_counted: SlotSet::EMPTY }),
            disks: RwLock::new(disks),
            company,
            former: Mutex::default(),
            sites: Mutex::default(),
            strays: Mutex::default(),
            stopped: OnceLock::new(),
        }
    }

    pub fn pool(&self) -> Id {
        self.pool
    }

    /// The newest version of the disk format that any label has.
    pub fn format_version(&self) -> u32 {
        self.format_version
    }

    pub(super) fn settings(&self) -> Settings {
        self.settings
    }

    pub(super) fn config(&self) -> Config {
        self.current.lock().config.clone()
    }

    pub(super) fn with_config<T>(&self, look: impl FnOnce(&Config) -> T) -> T {
        look(&self.current.lock().config)
    }

    pub(super) fn configure(&self, change: impl FnOnce(&mut Config)) {
        self.update(|current| change(&mut current.config));
    }

    fn update(&self, change: impl FnOnce(&mut Current)) {
        let mut current = self.current.lock();
        let before = current.config.clone();
        change(&mut current);
        if self.settings.writable && current.config != before {
            current.is_changed = true;
        }
    }

    pub(super) fn has_changed_config(&self) -> bool {
        self.current.lock().is_changed
    }

    /// The configuration, if it has changed since the last call.
    pub(super) fn take_changed_config(&self) -> Option<Config> {
        let mut current = self.current.lock();
        let changed = current.is_changed.then(|| current.config.clone());
        current.is_changed = false;
        changed
    }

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
        let seated = (0..).zip(disks.iter()).filter_map(|(slot, disk)| Some((slot, disk.as_ref()?)));
        seated.filter(|(_, disk)| disk.is_online()).map(|(slot, disk)| (slot, disk.clone())).collect()
    }

    pub fn online_slots(&self) -> SlotSet {
        let disks = self.disks.read();
        let is_online = |disk: &Option<Arc<Disk>>| disk.as_ref().is_some_and(|disk| disk.is_online());
        (0..).zip(disks.iter()).filter(|(_, disk)| is_online(disk)).map(|(slot, _)| slot).collect()
    }

    pub fn missing_members(&self, config: &Config) -> Vec<(Slot, Member)> {
        let online = self.online_slots();
        let missing = config.members().filter(|(slot, _)| !online.contains(*slot));
        missing.map(|(slot, member)| (slot, member.clone())).collect()
    }

    /// Fails if more than `tolerance` of the members are missing.
    pub(super) fn check_missing(&self, config: &Config, tolerance: usize) -> Result<()> {
        let missing = self.missing_members(config);
        if missing.len() <= tolerance {
            return Ok(());
        }
        let count = counted(missing.len(), "disk");
        let paths = show_all(missing.iter().map(|(_, member)| member.path()));
        Err(Error::unavailable(format!(
            "{count} of {} missing, and the pool can do without {tolerance}: {paths}",
            config.members().count()
        )))
    }

    pub fn strays(&self) -> Vec<Stray> {
        self.strays.lock().clone()
    }

    /// Every place that was named as a disk's.
    pub fn sites(&self) -> Vec<Arc<dyn Site>> {
        self.sites.lock().clone()
    }

    /// Remembers the places that were named, and why some are not in use.
    pub(super) fn note_named(&self, sites: &[Arc<dyn Site>], strays: &[Stray]) {
        *self.sites.lock() = sites.to_vec();
        *self.strays.lock() = strays.to_vec();
    }

    pub(super) fn note_stray(&self, stray: Stray) {
        let mut strays = self.strays.lock();
        strays.retain(|known| known.path != stray.path);
        strays.push(stray);
    }

    /// Records where the member in `slot` is now.
    pub(super) fn note_path(&self, slot: Slot, disk: &Disk) {
        self.configure(|config| {
            if let Some(member) = config.member_mut(slot) {
                member.path = disk.path().as_os_str().as_bytes().to_vec();
            }
        });
    }

    /// Puts a disk to use. With `member` it is a new one, and otherwise the one that had the slot.
    pub(super) fn seat(&self, slot: Slot, disk: Arc<Disk>, member: Option<Member>) {
        // The errors of the disk that had the slot are its own.
        self.count_errors();
        self.update(|current| {
            if let Some(member) = member {
                let members = &mut current.config.members;
                members.resize(members.len().max(usize::from(slot) + 1), None);
                members[usize::from(slot)] = Some(member);
            }
            current.failures_counted.remove(slot);
            self.disks.write()[usize::from(slot)] = Some(disk.clone());
        });

        self.company.admit(&disk);
        self.note_path(slot, &disk);
        self.strays.lock().retain(|stray| stray.path != disk.path());
        let mut sites = self.sites.lock();
        sites.retain(|known| known.path() != disk.path());
        sites.push(disk.site());
    }

    /// Lets go of a member's disk, which does not count as its failure.
    pub(super) fn take_offline(&self, slot: Slot, reason: &str) {
        self.current.lock().failures_counted.insert(slot);
        if let Some(disk) = self.disk(slot) {
            disk.let_go(reason);
        }
    }

    /// Strikes off a member. Returns its disk if that is online.
    pub(super) fn unseat(&self, slot: Slot) -> Option<Arc<Disk>> {
        let disk = self.disks.write()[usize::from(slot)].take();
        self.configure(|config| config.members[usize::from(slot)] = None);
        let disk = disk?;
        self.sites.lock().retain(|site| site.path() != disk.path());
        disk.is_online().then_some(disk)
    }

    /// Adds the errors that the disks have seen to the pool's lasting counts.
    pub fn count_errors(&self) {
        self.update(|current| {
            for (slot, disk) in (0..).zip(self.disks.read().iter()) {
                let (Some(disk), Some(member)) = (disk, current.config.member_mut(slot)) else { continue };
                let new_read_errors = disk.errors.read.swap(0, Relaxed);
                let new_checksum_errors = disk.errors.checksum.swap(0, Relaxed);
                member.errors.read = member.errors.read.saturating_add(new_read_errors);
                member.errors.checksum = member.errors.checksum.saturating_add(new_checksum_errors);

                if !disk.is_online() && !current.failures_counted.contains(slot) {
                    member.errors.failures = member.errors.failures.saturating_add(1);
                    current.failures_counted.insert(slot);
                }
            }
        });
    }

    /// How many labels and journals have been mended since the last call.
    pub fn take_mended_files(&self) -> u64 {
        let mut count = 0;
        for (_, disk) in self.online_disks() {
            count += disk.errors.mended_files.swap(0, Relaxed);
        }
        count
    }

    /// Looks whether each disk is still there and working.
    pub fn probe_disks(&self) {
        let disks = self.online_disks();
        for (_, disk) in &disks {
            disk.check_for_hang();
        }
        ask_each(disks.iter().map(|(_, disk)| disk), Disk::probe);
        self.stop_if_displaced();
    }

    /// Verifies each disk's labels and journal head, and mends them.
    pub(super) fn mend_labels(&self) {
        let mut tickets = Vec::new();
        for (slot, member) in self.config().members() {
            let Some(disk) = self.disk(slot) else { continue };
            let journal_bytes = member.journal_bytes;
            tickets.push(disk.submit(Lane::Write, move |disk| disk.make_writable(journal_bytes)));
        }
        wait_for_all(tickets);
    }

    pub(super) fn release_disks(&self) {
        for disk in self.disks.read().iter().flatten() {
            disk.close();
        }
        self.release_former(|_| true);
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.stopped.get() {
            Some(cause) => Err(cause.clone()),
            None if self.settings.writable => Ok(()),
            None => Err(Errno::ROFS.into()),
        }
    }

    pub(super) fn stopped(&self) -> Option<&Error> {
        self.stopped.get()
    }

    /// Answers all later writes with `reason`, unless there is an earlier one.
    pub(super) fn refuse_writes(&self, reason: Error) {
        self.stopped.get_or_init(|| reason);
    }

    /// Ends all writing, because what is in memory can no longer reach the disks whole.
    pub(super) fn stop(&self, cause: Error) -> Error {
        let explain = || {
            let error = Error::unavailable(format!(
                "the pool has stopped writing: {cause}. What was not synced is lost. Unmount it, bring the disks back and mount it again"
            ));
            log::error!("{error}");
            error
        };
        self.stopped.get_or_init(explain).clone()
    }
}
