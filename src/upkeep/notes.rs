//! What upkeep remembers over remounts. It is kept as JSON in the pool's root.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Upkeep;
use super::history::Happening;
use crate::base::id::Id;
use crate::code::Spec;
use crate::disk::Drive;
use crate::format::{ChunkId, Config, Member};
use crate::fs::{Ino, Time};
use crate::store::Store;

/// A repair or scrub that ran to its end.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Finished {
    /// Seconds since 1970.
    pub time: i64,
    pub seconds: f64,
    pub bytes_read: u64,
    pub bytes_transferred: u64,
    pub bytes_rebuilt: u64,
    pub blocks_repaired: u64,
    pub unrecoverable_files: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Notes {
    pub last_repair: Option<Finished>,
    pub last_scrub: Option<Finished>,
    /// An unfinished scrub has checked the files' chunks up to this one.
    pub scrub_cursor: ChunkId,
    pub balance_due: bool,
    /// Files known to be unrecoverable, with their paths then.
    pub lost: Vec<(Ino, String)>,
    pub name: Option<String>,
    /// Oldest first.
    pub history: VecDeque<Happening>,
    /// Each member's drive, as last seen.
    pub drives: Vec<(Id, Drive)>,
    /// Members that the owner has taken offline.
    pub offline: Vec<Id>,
    /// Disks that went missing, and that the pool is rebuilding or has rebuilt into its free space.
    pub healed: Vec<Healed>,
    /// A member that is being retired, and the one that takes its shards.
    pub replacing: Option<(Id, Id)>,
    /// The code before the conversion that is under way.
    pub converting_from: Option<Spec>,
    /// Chunks in another code than the pool's are to stay so.
    pub is_conversion_off: bool,
    /// The conversion is to end by removing the missing disks.
    pub is_shrinking: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Healed {
    pub disk: Id,
    path: Vec<u8>,
    pub drive: Drive,
}

impl Healed {
    pub fn new(member: &Member, drive: Drive) -> Self {
        Self { disk: member.id, path: member.path.clone(), drive }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

/// The name that a pool's configuration gives it.
pub fn name_in(config: &Config) -> Option<String> {
    Notes::in_config(config).name
}

impl Notes {
    fn in_config(config: &Config) -> Self {
        serde_json::from_str(&config.notes).unwrap_or_default()
    }

    pub fn of(store: &Store) -> Self {
        Self::in_config(&store.config())
    }

    pub fn drive_of(&self, member: &Member) -> Drive {
        self.drives.iter().find(|(id, _)| *id == member.id).map(|(_, drive)| drive.clone()).unwrap_or_default()
    }

    pub fn is_healed(&self, disk: Id) -> bool {
        self.healed.iter().any(|healed| healed.disk == disk)
    }
}

impl Upkeep {
    pub(super) fn note(&self, change: impl FnOnce(&mut Notes)) {
        self.store().configure(|config| {
            let mut notes = Notes::in_config(config);
            change(&mut notes);
            config.notes = serde_json::to_string(&notes).expect("the notes are plain data");
        });
        self.fs.note_change();
    }
}

impl Finished {
    pub(super) fn now(job: &super::Job) -> Self {
        Self { time: Time::now().seconds, seconds: job.progress().seconds, ..Self::default() }
    }
}
