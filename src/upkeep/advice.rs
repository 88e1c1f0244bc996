//! What the owner should type next.

use std::path::Path;

use super::drain::widest_spec;
use super::notes::Notes;
use super::status::UNNAMED;
use super::{DiskState, PoolState, Status};
use crate::base::text::shell_word;
use crate::code::{Family, Spec};
use crate::format::Member;
use crate::store::{Store, usable_bytes};

/// Whether a pool with so many disks `left` and `missing` is sound all the way to the code `spec`.
pub(super) fn can_shrink_to(spec: Spec, left: usize, missing: usize) -> bool {
    spec.nodes() <= left && usize::from(spec.parity) >= missing
}

/// The safest code in which the files would fit the working disks of a degraded pool, of which `left` are to stay.
pub(super) fn narrower_code(store: &Store, left: usize) -> Option<Spec> {
    let config = store.config();
    let missing = store.roster().missing_members(&config).len();
    let spaces: Vec<_> = config.active_slots().iter().filter_map(|slot| store.space().of_disk(slot)).collect();
    // Every disk holds its share of the files, and other programs may be using it too.
    let used_bytes: u64 = spaces.iter().map(|space| space.total_bytes - space.free_bytes.min(space.total_bytes)).sum();
    let file_bytes = used_bytes / spaces.len().max(1) as u64 * config.members().count() as u64
        / config.spec.nodes() as u64
        * u64::from(config.spec.data);
    let with_parity = |parity: usize| {
        let data = left.checked_sub(parity)?.min(config.spec.data.into());
        Spec::new(config.spec.family, data, parity, None)
            .or_else(|_| Spec::new(Family::Diagonal, data, parity, None))
            .ok()
    };
    let fits = |spec: &Spec| usable_bytes(*spec, spaces.iter().map(|space| space.total_bytes).collect()) > file_bytes;
    (missing.max(1)..=config.spec.parity.into()).rev().filter_map(with_parity).find(fits)
}

pub(super) fn flags_for(spec: Spec) -> String {
    format!("--data {} --parity {} --code {}", spec.data, spec.parity, spec.family)
}

pub(super) struct Adviser<'a> {
    pub store: &'a Store,
    pub status: &'a Status,
    pub notes: &'a Notes,
    pub mountpoint: Option<&'a Path>,
}

impl Adviser<'_> {
    fn online_directories(&self) -> String {
        let disks = self.store.roster().online_disks();
        disks.iter().map(|(_, disk)| shell_word(disk.path())).collect::<Vec<_>>().join(" ")
    }

    fn command(&self, verb: &str) -> String {
        format!("mendfs {verb} {}", self.mountpoint.map_or_else(|| self.online_directories(), shell_word))
    }

    /// What to try on a pool that is unavailable.
    fn rescue_command(&self) -> String {
        if let Some(mountpoint) = self.mountpoint {
            let is_waiting = self.store.stopped().is_none() && self.store.roster().is_in_outage();
            return if is_waiting { "mount -a".to_owned() } else { format!("umount {}", shell_word(mountpoint)) };
        }
        if !self.status.missing().any(|disk| disk.reason.as_deref() == Some(UNNAMED)) {
            return format!("mendfs extract --to NEW_DIR {}", self.online_directories());
        }
        let paths: Vec<String> = self.store.config().members().map(|(_, member)| shell_word(member.path())).collect();
        format!("mendfs status {}", paths.join(" "))
    }

    /// Where to rebuild each of `missing`. When mountpoints have shifted, its own path is another disk's now.
    fn repair_verb(&self, missing: &[Member]) -> String {
        let roster = self.store.roster();
        let is_taken = |path: &Path| roster.online_disks().iter().any(|(_, disk)| disk.path() == path);
        let is_another_ones = |path: &Path| missing.iter().any(|member| member.path() == path);
        let strays = roster.strays();
        let mut vacant = strays.iter().filter(|stray| stray.is_vacant() && !is_another_ones(&stray.path));
        // A disk that the pool has healed around may be back, and is as good as a new one.
        let formers = roster.former_disks();
        let mut returned = formers.iter().filter(|disk| self.notes.is_healed(disk.identity().disk));
        let mut onto = |member: &Member| {
            if let Some(disk) = returned.next() {
                shell_word(disk.path())
            } else if is_taken(member.path()) {
                vacant.next().map_or("NEW_DIR".to_owned(), |stray| shell_word(&stray.path))
            } else {
                shell_word(member.path())
            }
        };
        missing.iter().fold("repair".to_owned(), |verb, member| format!("{verb} --onto {}", onto(member)))
    }

    fn missing(&self) -> Vec<Member> {
        self.store.roster().missing_members(&self.store.config()).into_iter().map(|(_, member)| member).collect()
    }

    fn disks_left(&self) -> usize {
        self.store.roster().online_slots().intersection(self.store.config().active_slots()).len()
    }

    fn can_go_on_shrinking(&self) -> bool {
        self.notes.is_shrinking && can_shrink_to(self.store.config().spec, self.disks_left(), self.missing().len())
    }

    fn verb(&self) -> Option<String> {
        let (config, status) = (self.store.config(), self.status);
        let is_idle = status.running.is_none();
        let mut missing = self.missing();
        let draining = config.members().map(|(_, member)| member).find(|member| member.draining);
        // Whatever was to become of a missing disk, a new one in its place always helps.
        missing.retain(|member| !member.draining || is_idle);
        let offline = missing.iter().find(|member| self.notes.offline.contains(&member.id));
        let heir = self.notes.replacing.and_then(|(_, new)| config.members().find(|(_, member)| member.id == new));
        let slow = config.members().find(|(slot, _)| {
            status.disks.iter().any(|disk| disk.slot == *slot && disk.slow_read_milliseconds.is_some())
        });

        if self.can_go_on_shrinking() {
            is_idle.then(|| "convert".to_owned())
        } else if let Some(member) = offline.filter(|_| self.mountpoint.is_some()) {
            Some(format!("online --disk {}", shell_word(member.path())))
        } else if heir.is_some_and(|(slot, _)| self.store.roster().disk(slot).is_none()) {
            Some("cancel".to_owned())
        } else if !missing.is_empty() {
            Some(self.repair_verb(&missing))
        } else if !is_idle {
            None
        } else if let Some((old, (_, new))) = draining.zip(heir) {
            Some(format!("repair --replace {} --onto {}", shell_word(old.path()), shell_word(new.path())))
        } else if let Some(member) = draining {
            Some(format!("remove --disk {}", shell_word(member.path())))
        } else if status.disks.iter().any(|disk| disk.state == DiskState::Behind) {
            Some("repair".to_owned())
        } else if status.state == PoolState::DataLost || self.notes.scrub_cursor != 0 {
            Some("scrub".to_owned())
        } else if status.chunks_to_convert > 0 && !self.notes.is_conversion_off {
            Some("convert".to_owned())
        } else {
            slow.map(|(_, member)| format!("repair --replace {} --onto NEW_DIR", shell_word(member.path())))
        }
    }

    pub fn next_command(&self) -> Option<String> {
        if self.status.state == PoolState::Unavailable {
            return Some(self.rescue_command());
        }
        self.verb().map(|verb| self.command(&verb))
    }

    /// How a pool with a dead disk can be made whole without a new one.
    pub fn command_without_new_disk(&self) -> Option<String> {
        let is_dead = |member: &Member| {
            (!member.draining || self.status.running.is_none()) && !self.notes.offline.contains(&member.id)
        };
        let dead = self.missing().into_iter().find(is_dead)?;
        if self.status.state == PoolState::Unavailable || self.can_go_on_shrinking() || self.notes.replacing.is_some() {
            return None;
        }
        let left = self.disks_left();
        if left >= widest_spec(self.store).nodes() {
            return Some(self.command(&format!("remove --disk {}", shell_word(dead.path()))));
        }
        narrower_code(self.store, left).map(|spec| self.command(&format!("convert {}", flags_for(spec))))
    }
}
