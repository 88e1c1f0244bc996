//! What the pool remembers for its owner: its name, its drives, and what has happened to it.

use serde::{Deserialize, Serialize};

use super::notes::Notes;
use super::{Event, Upkeep};
use crate::base::error::{Error, Result};
use crate::base::id::Id;
use crate::base::text::show;
use crate::disk::Drive;
use crate::format::{ErrorCounts, Slot};
use crate::fs::Time;
use crate::store::Store;

/// The history lies in every label, so it is kept short.
const HAPPENINGS_KEPT: usize = 64;
const MESSAGE_CHARACTERS_KEPT: usize = 240;
const NAME_CHARACTERS_MAX: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Happening {
    /// Of the last time that it happened, in seconds since 1970.
    pub time: i64,
    /// `command`, or an event's name.
    pub kind: String,
    pub message: String,
    /// How often it happened with nothing else between.
    pub times: u64,
}

/// Oldest first.
pub fn history_of(store: &Store) -> Vec<Happening> {
    Notes::of(store).history.into()
}

/// A name must be one word in a shell and in fstab.
pub fn check_pool_name(name: &str) -> Result<()> {
    let is_plain = |character: char| character.is_alphanumeric() || "._-".contains(character);
    if (1..=NAME_CHARACTERS_MAX).contains(&name.chars().count()) && name.chars().all(is_plain) && !name.starts_with('-')
    {
        return Ok(());
    }
    Err(Error::usage(format!(
        "'{}' is not a name for a pool. Use up to {NAME_CHARACTERS_MAX} letters, digits, dots, dashes and underscores",
        show(name)
    )))
}

impl Upkeep {
    pub fn record(&self, kind: &str, message: &str) {
        let message: String = message.chars().take(MESSAGE_CHARACTERS_KEPT).collect();
        self.note(|notes| {
            let repeated = notes.history.pop_back_if(|last| last.kind == kind && last.message == message);
            let times = repeated.map_or(1, |last| last.times.saturating_add(1));
            notes.history.push_back(Happening { time: Time::now().seconds, kind: kind.to_owned(), message, times });
            let excess = notes.history.len().saturating_sub(HAPPENINGS_KEPT);
            notes.history.drain(..excess);
        });
    }

    /// Tells the operator's program, and keeps it in the history.
    pub(super) fn announce(&self, event: Event) {
        // Its text has times in it, and a simulation must not depend on the clock.
        if !self.store().is_simulated() {
            self.record(event.name(), &event.message());
        }
        (self.listener)(event);
    }

    pub fn rename(&self, name: &str) -> Result<()> {
        check_pool_name(name)?;
        self.note(|notes| notes.name = Some(name.to_owned()));
        // Pools are found by their labels, which only a checkpoint writes.
        self.fs.flush()
    }

    /// Looks which drives the online disks are on. A missing one keeps what was last seen.
    pub fn note_drives(&self) {
        let (config, notes) = (self.store().config(), Notes::of(self.store()));
        let mut drives: Vec<(Id, Drive)> = Vec::new();
        for (slot, member) in config.members() {
            let present = self.store().roster().disk(slot).filter(|disk| !disk.is_shunned());
            drives.push((member.id, present.map_or_else(|| notes.drive_of(member), |disk| Drive::of(disk.path()))));
        }
        if drives != notes.drives {
            self.note(|notes| notes.drives = drives);
        }
    }

    /// Resets the counts of errors of one disk. For all, it also stops waiting for disks that the pool has healed around.
    pub fn clear(&self, only: Option<Slot>) -> Result<()> {
        self.store().roster().count_errors();
        self.store().configure(|config| {
            for (_, member) in (0..).zip(&mut config.members).filter(|(slot, _)| only.is_none_or(|only| only == *slot))
            {
                member.iter_mut().for_each(|member| member.errors = ErrorCounts::default());
            }
        });
        if only.is_none() {
            let config = self.store().config();
            self.note(|notes| notes.healed.retain(|healed| config.slot_of(healed.disk).is_some()));
        }
        self.fs.commit()
    }
}
