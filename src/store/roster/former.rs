//! Disks that are no longer members, as sources of last resort.
//!
//! A repair writes off the old disk as it starts. If others die before it ends and the old
//! one turns up, its shards are as good as any, since their stamps prove them current.

use std::path::Path;
use std::sync::Arc;

use super::Roster;
use crate::disk::Disk;
use crate::format::SlotSet;

impl Roster {
    pub fn former_disks(&self) -> Vec<Arc<Disk>> {
        self.former.lock().iter().filter(|disk| disk.is_online()).cloned().collect()
    }

    /// The disk must descend from the pool's history, and have its journal replayed.
    pub(in crate::store) fn keep_former(&self, disk: Arc<Disk>) {
        self.release_former(|known| known.path() == disk.path());
        self.former.lock().push(disk);
    }

    pub(super) fn release_former(&self, is_meant: impl Fn(&Disk) -> bool) {
        for disk in self.former.lock().extract_if(.., |disk| is_meant(disk)) {
            disk.close();
        }
    }

    /// Whether a member or a former disk is being read from this directory.
    pub fn is_in_use(&self, path: &Path) -> bool {
        let members = self.online_disks().into_iter().map(|(_, disk)| disk);
        members.chain(self.former_disks()).any(|disk| disk.path() == path)
    }

    /// The members that are missing or behind.
    pub fn short_slots(&self) -> SlotSet {
        let members: SlotSet = self.with_config(|config| config.members().map(|(slot, _)| slot).collect());
        members.filter(|slot| self.disk(slot).is_none_or(|disk| disk.behind_since().is_some()))
    }

    /// Whether any member is missing or behind.
    pub fn lacks_shards(&self) -> bool {
        !self.short_slots().is_empty()
    }

    /// Lets go of the former disks once the members have everything, so that they can be unmounted.
    pub fn release_former_if_needless(&self) {
        if !self.lacks_shards() {
            self.release_former(|_| true);
        }
    }
}
