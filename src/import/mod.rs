//! Bringing files into a mounted pool, even from the disks that it lies on.
//!
//! It works through the mount, as any program would. A file is made under a temporary name
//! and renamed when it is whole, and a crash keeps a pool's changes in order, so a name in the pool
//! always stands for a whole file. That is all that a second run needs in order to go on.

mod attributes;
mod contents;
mod fit;
mod folders;
mod lease;
mod originals;
mod run;
mod scan;

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use serde::Serialize;

use self::folders::Workshop;
use self::run::Run;
use crate::base::error::{Error, Result};
use crate::base::text::{show, size};
use crate::control::{self, Action, Mount, Outcome};
use crate::upkeep::{PoolState, Status};

pub struct Order {
    pub mount: Mount,
    /// Canonical, and none within another.
    pub sources: Vec<PathBuf>,
    /// A folder within the mount.
    pub target: PathBuf,
    pub moves: bool,
    pub is_dry_run: bool,
}

/// A file that stays where it is.
#[derive(Debug, Serialize)]
pub struct Left {
    pub path: String,
    pub reason: String,
}

#[derive(Debug, Default, Serialize)]
pub struct ImportReport {
    pub dry_run: bool,
    pub fits: bool,
    /// What the files that are not in the pool yet will take of it.
    pub bytes_needed: u64,
    pub bytes_lacking: u64,
    /// Those that this run has copied, or would.
    pub files: u64,
    pub bytes: u64,
    pub files_deleted: u64,
    pub seconds: f64,
    pub left: Vec<Left>,
    /// Directories that were passed over on purpose.
    pub skipped: Vec<Left>,
}

impl Left {
    fn new(path: &Path, reason: impl std::fmt::Display) -> Self {
        Self { path: show(path), reason: reason.to_string() }
    }
}

/// Hears of the bytes done and of all that are to be done. It may slow the work down, or call it off.
pub type Follow<'a> = &'a mut dyn FnMut(u64, u64) -> Result<()>;

impl Order {
    fn ask(&self, action: Action) -> Result<Outcome> {
        control::call(&self.mount, &action.into(), Vec::new(), &mut |_| true)
    }

    /// Waits until the pool has got back the space of all that is deleted.
    fn reclaim_space(&self) -> Result<()> {
        self.ask(Action::Evict(Vec::new())).map(drop)
    }

    /// Fails if files are to be deleted, and their copies would not have the pool's full protection.
    fn checked_status(&self) -> Result<Status> {
        let Outcome::Status(status) = self.ask(Action::Status)? else {
            return Err(Error::failed("the daemon gave an unexpected answer"));
        };
        if self.moves && status.state != PoolState::Healthy {
            return Err(Error::failed(
                "the pool is not healthy, so no more files are moved into it. Do as mendfs status says, and run the command again",
            ));
        }
        Ok(*status)
    }
}

/// Whoever reads that nothing was left may wipe the old disks, so files that came after the scan are listed too.
fn list_latecomers(order: &Order, report: &mut ImportReport) -> Result<()> {
    let mut again = ImportReport::default();
    let tree = scan::scan(order, &mut again, &mut || Ok(()))?;
    let listed: HashSet<String> = report.left.iter().map(|left| left.path.clone()).collect();
    for file in &tree.files {
        if file.names.iter().all(|name| !listed.contains(&show(name.original(order)))) {
            report.left.push(Left::new(&file.names[0].original(order), "it came during the import"));
        }
    }
    report.left.extend(again.left.into_iter().filter(|left| !listed.contains(&left.path)));
    Ok(())
}

pub fn import(order: &Order, follow: Follow) -> Result<ImportReport> {
    order.checked_status()?;
    // It is made first, since it also gives away a source that is the pool under another path.
    let workshop = if order.is_dry_run { None } else { Some(Workshop::open(order)?) };
    let mut report = ImportReport { dry_run: order.is_dry_run, ..ImportReport::default() };
    let tree = scan::scan(order, &mut report, &mut || follow(0, 0))?;
    if workshop.is_some() {
        // The workshop has deleted the half file of a run that was killed, and that space must count as free.
        order.reclaim_space()?;
    }
    let plan = fit::plan(order, &tree, &order.checked_status()?)?;
    report.bytes_needed = plan.needed_bytes;
    report.bytes_lacking = plan.lacking_bytes;
    report.fits = plan.lacking_bytes == 0;

    let Some(mut workshop) = workshop else {
        let new = tree.files.iter().filter(|file| file.cost_bytes > 0);
        (report.files, report.bytes) = new.fold((0, 0), |(count, bytes), file| (count + 1, bytes + file.data_bytes));
        return Ok(report);
    };
    if !report.fits {
        return Err(Error::failed(format!(
            "the files will not fit: {} is lacking. Nothing was changed. Add a disk or delete files",
            size(report.bytes_lacking)
        )));
    }
    workshop.make_folders(order, &tree, &mut report)?;
    Run::new(order, &workshop, &mut report, follow).bring_in(&tree, &plan.order)?;
    workshop.finish(order, &tree, &mut report)?;
    if order.moves {
        list_latecomers(order, &mut report)?;
    }
    Ok(report)
}
