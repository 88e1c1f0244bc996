//! Naming the files that are lost, in the live tree and in the snapshots, and forgetting those that were deleted.

use std::path::Path;

use super::Upkeep;
use super::notes::Notes;
use crate::base::error::{Errno, Result};
use crate::base::text::show;
use crate::fs::{Fs, Ino, Inode, Parts, ROOT, Visit, is_live};
use crate::store::Pace;

/// The root is rewritten often, so it names only the first lost files. Scrub lists them all.
const LOST_KEPT: usize = 32;
const PATH_CHARACTERS_KEPT: usize = 256;
const CATALOG: &str = "(catalog)";

/// What a job found to be beyond recovery.
#[derive(Default)]
pub(super) struct Losses {
    pub files: Parts,
    pub in_catalog: bool,
    /// What may be whole again when missing disks are back.
    pub out_of_reach: Parts,
}

/// Whether a file in any tree has some of `parts`.
fn is_hit(fs: &Fs, ino: Ino, parts: &Parts) -> bool {
    !parts.is_empty() && fs.draws_on(ino, parts).unwrap_or(true)
}

impl Losses {
    pub fn any(&self) -> bool {
        self.in_catalog || !self.files.is_empty() || !self.out_of_reach.is_empty()
    }

    /// Walks the whole tree for the paths of the lost files, and of all whose part of the catalog cannot be read.
    /// Those in snapshots come last.
    pub fn paths(&self, fs: &Fs, check_all: bool, pace: &dyn Pace) -> Result<Vec<(Ino, String)>> {
        if !check_all && !self.any() {
            return Ok(Vec::new());
        }

        let checks_catalog = check_all || self.in_catalog;
        let is_lost = |inode: &Inode| {
            is_hit(fs, inode.ino, &self.files)
                || is_hit(fs, inode.ino, &self.out_of_reach)
                || fs.is_damaged(inode.ino)
                || (checks_catalog && is_live(inode.ino) && fs.check_inode(inode).is_err())
        };

        let mut lost = Vec::new();
        let mut note = |path: &Path, visit: Visit| {
            let path = || show(Path::new("/").join(path));
            match visit {
                Visit::Enter(inode) if is_lost(inode) => lost.push((inode.ino, path())),
                Visit::Lost(ino) => lost.push((ino, path())),
                _ => {}
            }
            pace.advance(0)
        };
        fs.walk(&mut note)?;
        fs.walk_snapshots_towards(self.files.keys().chain(self.out_of_reach.keys()).copied(), &mut note)?;

        // A snapshot may have been deleted meanwhile.
        lost.retain(|(ino, _)| is_live(*ino) || fs.has_tree_of(*ino));
        Ok(lost)
    }
}

impl Upkeep {
    /// Returns the paths `found`. From now on `status` names them too, but for those that only wait for disks.
    pub(super) fn note_lost(&self, found: Vec<(Ino, String)>, losses: &Losses) -> Vec<String> {
        let is_certain =
            |ino: &Ino| is_hit(&self.fs, *ino, &losses.files) || !is_hit(&self.fs, *ino, &losses.out_of_reach);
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

    /// After a rollback, the files that are lost in the snapshot with this `root` are lost in the live tree too.
    pub(super) fn note_losses_brought_back(&self, root: Ino) {
        let live_twin = |(ino, path): (Ino, String)| {
            let own = ino.checked_sub(root - ROOT).filter(|own| is_live(*own))?;
            Some((own, format!("/{}", path.splitn(4, '/').nth(3).unwrap_or_default())))
        };
        self.note_lost(Notes::of(self.store()).lost.into_iter().filter_map(live_twin).collect(), &Losses::default());
    }

    pub(super) fn catalog_as_lost() -> (Ino, String) {
        (ROOT, CATALOG.to_owned())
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
