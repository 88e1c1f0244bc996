//! What upkeep remembers over remounts. It is kept as JSON in the pool's root.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Upkeep;
use super::history::Happening;
use crate::base::error::{Errno, Result};
use crate::base::id::Id;
use crate::base::text::show;
use crate::code::Spec;
use crate::disk::Drive;
use crate::format::{ChunkId, Config, Member};
use crate::fs::{Fs, Ino, Inode, Time, Visit};
use crate::store::{Pace, Store};

/// The root is rewritten often, so it names only the first lost files. Scrub lists them all.
const LOST_KEPT: usize = 32;
const PATH_CHARACTERS_KEPT: usize = 256;
const CATALOG: &str = "(catalog)";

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

/// What a job found to be beyond recovery.
#[derive(Default)]
pub(super) struct Losses {
    pub files: BTreeSet<Ino>,
    pub in_catalog: bool,
    /// Files that may be whole again when missing disks are back.
    pub out_of_reach: BTreeSet<Ino>,
}

impl Losses {
    pub fn any(&self) -> bool {
        self.in_catalog || !self.files.is_empty() || !self.out_of_reach.is_empty()
    }

    /// Walks the whole tree for the paths of the lost files, and of all whose part of the catalog cannot be read.
    pub fn paths(&self, fs: &Fs, check_all: bool, pace: &dyn Pace) -> Result<Vec<(Ino, String)>> {
        if !check_all && !self.any() {
            return Ok(Vec::new());
        }

        let checks_catalog = check_all || self.in_catalog;
        let is_lost = |inode: &Inode| {
            self.files.contains(&inode.ino)
                || self.out_of_reach.contains(&inode.ino)
                || fs.is_damaged(inode.ino)
                || (checks_catalog && fs.check_inode(inode).is_err())
        };

        let mut lost = Vec::new();
        fs.walk(|path, visit| {
            let path = || show(Path::new("/").join(path));
            match visit {
                Visit::Enter(inode) if is_lost(inode) => lost.push((inode.ino, path())),
                Visit::Lost(ino) => lost.push((ino, path())),
                _ => {}
            }
            pace.advance(0)
        })?;
        Ok(lost)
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

    /// Returns the paths `found`. From now on `status` names them too, but for those that only wait for disks.
    pub(super) fn note_lost(&self, found: Vec<(Ino, String)>, losses: &Losses) -> Vec<String> {
        let is_certain = |ino: &Ino| losses.files.contains(ino) || !losses.out_of_reach.contains(ino);
        let lost: Vec<&(Ino, String)> = found.iter().filter(|(ino, _)| is_certain(ino)).collect();
        if !lost.is_empty() {
            self.note(|notes| {
                // A scrub that went on from there would not find them again, and would strike them off.
                notes.scrub_cursor = 0;

                notes.lost.retain(|(known, _)| lost.iter().all(|(ino, _)| ino != known));
                let room = LOST_KEPT.saturating_sub(notes.lost.len());
                for (ino, path) in lost.iter().take(room) {
                    let short_path = path.chars().take(PATH_CHARACTERS_KEPT).collect();
                    notes.lost.push((*ino, short_path));
                }
            });
        }
        found.into_iter().map(|(_, path)| path).collect()
    }

    pub(super) fn catalog_as_lost() -> (Ino, String) {
        (crate::fs::ROOT, CATALOG.to_owned())
    }

    /// A lost file that has been deleted is no longer held against the pool, so long as no other is left.
    pub fn forget_deleted_losses(&self) {
        let is_deleted = |ino: &Ino| match self.fs.inode(*ino) {
            Ok(inode) => inode.links == 0,
            Err(error) => error.is(Errno::STALE),
        };
        let deleted: Vec<Ino> =
            Notes::of(self.store()).lost.into_iter().map(|(ino, _)| ino).filter(is_deleted).collect();
        if !deleted.is_empty() {
            self.note(|notes| notes.lost.retain(|(ino, _)| !deleted.contains(ino)));
        }

        // A catalog that was rebuilt at a mount, or just before a crash, has losses that no scrub has named yet.
        if Notes::of(self.store()).lost.is_empty() && self.fs.has_damaged_files() {
            self.note(|notes| notes.lost.push(Self::catalog_as_lost()));
        }
    }
}

impl Finished {
    pub(super) fn now(job: &super::Job) -> Self {
        Self { time: Time::now().seconds, seconds: job.progress().seconds, ..Self::default() }
    }
}
