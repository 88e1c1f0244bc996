//! What the mount's options ask of the filesystem. A remount changes them.

use serde::{Deserialize, Serialize};

use super::{Fs, Ino, Inode, Time, existing, is_live};

/// Under `relatime` an access time is renewed when it is this old.
const DAY_SECONDS: i64 = 24 * 3600;

/// Which changes are durable when they return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Synchronous {
    #[default]
    Nothing,
    Names,
    Everything,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum AccessTimes {
    #[default]
    Never,
    /// Only so that they show whether a file was read since it changed.
    Relative,
    Strict,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Habits {
    pub is_read_only: bool,
    pub synchronous: Synchronous,
    pub access_times: AccessTimes,
    pub skips_directory_times: bool,
}

impl Habits {
    fn wants_access_noted(&self, inode: &Inode) -> bool {
        let is_old = || {
            inode.accessed <= inode.modified.max(inode.changed)
                || Time::now().seconds.saturating_sub(inode.accessed.seconds) >= DAY_SECONDS
        };
        match self.access_times {
            _ if self.is_read_only || (self.skips_directory_times && inode.is_directory()) => false,
            AccessTimes::Never => false,
            AccessTimes::Relative => is_old(),
            AccessTimes::Strict => true,
        }
    }
}

impl Fs {
    pub fn habits(&self) -> Habits {
        *self.habits.lock()
    }

    pub fn set_habits(&self, habits: Habits) {
        *self.habits.lock() = habits;
    }

    /// Whether reading the inode now would change its access time.
    pub fn wants_access_noted(&self, ino: Ino) -> bool {
        let habits = self.habits();
        habits.access_times != AccessTimes::Never
            && is_live(ino)
            && self.inode(ino).is_ok_and(|inode| habits.wants_access_noted(&inode))
    }

    /// To be called when a program reads the inode. A read neither waits nor fails for its access time.
    pub fn note_access(&self, ino: Ino) {
        if !self.wants_access_noted(ino) || self.store.roster().is_in_outage() {
            return;
        }
        let _ = self.change(|change| {
            let inode = existing(change.catalog, ino)?;
            change.keep(ino)?;
            change.catalog.update_inode(&Inode { accessed: change.now, ..inode })
        });
    }
}
