//! What each command does to an open pool.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::{Action, Outcome};
use crate::base::error::{Error, Result};
use crate::base::text::{shell_word, show};
use crate::disk::volume::Site;
use crate::helper::Remotes;
use crate::store::Method;
use crate::upkeep::{Job, JobKind, RepairReport, ScrubReport, Upkeep};

impl Action {
    pub(super) fn job_kind(&self) -> Option<JobKind> {
        match self {
            Self::Repair { .. } | Self::Replace { .. } => Some(JobKind::Repair),
            Self::Scrub => Some(JobKind::Scrub),
            Self::Add { .. } => Some(JobKind::Add),
            Self::Remove { .. } => Some(JobKind::Remove),
            Self::Convert(_) => Some(JobKind::Convert),
            _ => None,
        }
    }

    /// Whether the daemon answers at once, or keeps telling of its progress.
    pub(super) fn is_answered_promptly(&self) -> bool {
        self.job_kind().is_some() || matches!(self, Self::Status | Self::Holds(_) | Self::History)
    }

    /// Whether it only moves data about, so that nothing is at risk while it is paused.
    pub(super) fn reshapes(&self) -> bool {
        matches!(self, Self::Add { .. } | Self::Remove { .. } | Self::Convert(_) | Self::Replace { .. })
    }

    /// How the history tells of it, if it does.
    pub(super) fn words(&self) -> Option<String> {
        let with = |flag: &str, paths: &[OsString]| -> String {
            paths.iter().map(|path| format!(" --{flag} {}", shell_word(path))).collect()
        };
        Some(match self {
            Self::Repair { onto, .. } => format!("repair{}", with("onto", onto)),
            Self::Replace { old, onto, .. } => {
                format!("repair --replace {} --onto {}", shell_word(old), shell_word(onto))
            }
            Self::Scrub => "scrub".to_owned(),
            Self::Add { disks, .. } => format!("add{}", with("disk", disks)),
            Self::Remove { disk } => format!("remove --disk {}", shell_word(disk)),
            Self::Convert(conversion) => format!("convert{conversion}"),
            Self::Offline(disk) => format!("offline --disk {}", shell_word(disk)),
            Self::Online(disk) => format!("online --disk {}", shell_word(disk)),
            Self::Cancel => "cancel".to_owned(),
            Self::Clear(disk) => format!("clear{}", with("disk", disk.as_slice())),
            Self::Rename(name) => format!("rename {}", show(name)),
            Self::Record(words) => show(words),
            Self::Snapshot(action) => action.words()?,
            Self::Status | Self::Holds(_) | Self::History | Self::Evict(_) | Self::Remount(_) => return None,
        })
    }
}

/// Makes the directories of missing disks anew, if `onto` names them and they were deleted.
fn recreate<'a>(upkeep: &Upkeep, onto: &'a [OsString]) -> Vec<&'a Path> {
    let missing = upkeep.store().roster().missing_members(&upkeep.store().config());
    let is_of_missing_disk = |path: &&Path| missing.iter().any(|(_, member)| member.path() == *path);
    let make = |path: &&Path| std::fs::create_dir(path).is_ok();
    onto.iter().map(Path::new).filter(is_of_missing_disk).filter(make).collect()
}

/// The sites of those of `paths` that are no members yet. All are checked before the first is taken in.
fn targets(upkeep: &Upkeep, paths: &[OsString], force: bool) -> Result<Vec<Arc<dyn Site>>> {
    paths.iter().filter_map(|path| upkeep.check_target(path.as_ref(), force).transpose()).collect()
}

fn repair(
    upkeep: &Upkeep,
    job: &Job,
    (onto, force): (&[OsString], bool),
    method: Method,
    remotes: &Remotes,
) -> Result<RepairReport> {
    let roster = upkeep.store().roster();
    let is_whole_member = |path: &&OsString| {
        roster.online_disks().iter().any(|(_, disk)| disk.path() == Path::new(path) && disk.behind_since().is_none())
    };
    let needless = onto.iter().find(is_whole_member);
    upkeep.readmit_all();
    let made = recreate(upkeep, onto);
    targets(upkeep, onto, force)
        .and_then(|sites| sites.into_iter().try_for_each(|site| upkeep.replace(site)))
        .inspect_err(|_| made.iter().for_each(|path| drop(std::fs::remove_dir(path))))?;
    let report = upkeep.repair(job, method, remotes)?;
    match (needless, &report.next_command) {
        (Some(path), Some(next)) if !report.missing.is_empty() => Err(Error::failed(format!(
            "{} is a working disk of this pool, so the missing one is not rebuilt. Name an empty directory: {next}",
            show(path)
        ))),
        _ => Ok(report),
    }
}

fn replace(
    upkeep: &Upkeep,
    job: &Job,
    old: &Path,
    (onto, force): (&OsString, bool),
    method: Method,
    remotes: &Remotes,
) -> Result<RepairReport> {
    let (slot, _) = upkeep.member_at(old)?;
    let under_way = upkeep.replacement();
    let is_resumed =
        under_way.is_some_and(|pair| upkeep.member_at(onto.as_ref()).is_ok_and(|(new, _)| pair == (slot, new)));
    if !is_resumed {
        if under_way.is_some() {
            return Err(Error::failed(
                "another replacement is unfinished. Finish it as mendfs status says, or run mendfs cancel",
            ));
        }
        let Some(site) = upkeep.check_target(onto.as_ref(), force)? else {
            return Err(Error::failed(format!(
                "{} is a disk of this pool already. Name an empty directory",
                show(onto)
            )));
        };
        if upkeep.store().roster().disk(slot).is_none() {
            upkeep.replace_member(site, Some(slot))?;
            return upkeep.repair(job, method, remotes);
        }
        upkeep.enlist_heir(slot, site)?;
    }
    upkeep.retire(job, method, remotes)
}

fn add(upkeep: &Upkeep, disks: &[OsString], force: bool) -> Result<()> {
    let sites = targets(upkeep, disks, force)?;
    // To add a disk that is being removed is to keep it.
    for (slot, _) in
        disks.iter().filter_map(|path| upkeep.member_at(path.as_ref()).ok()).filter(|(_, member)| member.draining)
    {
        if upkeep.store().roster().disk(slot).is_some() {
            upkeep.keep_member(slot);
        }
    }
    sites.into_iter().try_for_each(|site| upkeep.add(site))
}

/// Carries out an action that is a job.
pub(super) fn work(upkeep: &Upkeep, job: &Job, action: &Action, remotes: &Remotes) -> Result<Outcome> {
    upkeep.store().roster().probe_disks();
    // A failure must be told even if this job is about to mend it.
    upkeep.report_news();
    let was_paused = upkeep.is_paused();
    if action.reshapes() && !job.is_cancelled() {
        upkeep.set_paused(false);
    }
    let repaired = |report: Result<RepairReport>| match report {
        Ok(report) => Ok(Outcome::Repair(RepairReport { helper_errors: remotes.errors(), ..report })),
        Err(error) if job.is_cancelled() => Err(error),
        Err(error) => {
            upkeep.announce_failed_repair(&error);
            Err(error)
        }
    };
    let outcome = match action {
        Action::Repair { onto, method, force } => repaired(repair(upkeep, job, (onto, *force), *method, remotes)),
        Action::Replace { old, onto, method, force } => {
            repaired(replace(upkeep, job, old.as_ref(), (onto, *force), *method, remotes))
        }
        Action::Scrub => upkeep
            .scrub(job, remotes)
            .map(|report| Outcome::Scrub(ScrubReport { helper_errors: remotes.errors(), ..report })),
        Action::Add { disks, force } => {
            add(upkeep, disks, *force).and_then(|()| upkeep.balance(job)).map(Outcome::Reshape)
        }
        Action::Remove { disk } => {
            upkeep.member_at(disk.as_ref()).and_then(|(slot, _)| upkeep.remove(job, slot)).map(Outcome::Reshape)
        }
        Action::Convert(conversion) => upkeep.convert(job, *conversion).map(Outcome::Reshape),
        _ => unreachable!("the others are not jobs"),
    };
    if was_paused && outcome.is_err() {
        upkeep.set_paused(true);
    }
    upkeep.note_drives();
    // What this user was not allowed to read is not lost.
    upkeep.store().roster().denial().map_or(outcome, Err)
}

/// Carries out an action that changes the pool and is no job. Returns what there is to say.
pub(super) fn act(upkeep: &Upkeep, action: &Action) -> Result<Vec<String>> {
    let fs = upkeep.fs();
    // These wait for a commit, and none can end during an outage.
    if !matches!(action, Action::Online(_) | Action::Record(_)) {
        upkeep.store().roster().outage().map_or(Ok(()), Err)?;
    }
    match action {
        Action::Offline(disk) => {
            upkeep.take_offline(disk.as_ref())?;
            return Ok(vec![format!("{} is offline, and can be unmounted", show(disk))]);
        }
        Action::Online(disk) => {
            upkeep.bring_online(disk.as_ref())?;
            return Ok(vec![format!("{} is online", show(disk))]);
        }
        Action::Cancel => return upkeep.cancel(),
        Action::Clear(disk) => {
            let only = disk.as_ref().map(|disk| upkeep.member_at(disk.as_ref())).transpose()?;
            upkeep.clear(only.map(|(slot, _)| slot))?;
        }
        Action::Rename(name) => upkeep.rename(name)?,
        Action::Evict(inodes) => fs.evict(inodes)?,
        Action::Remount(habits) => {
            fs.set_habits(*habits);
            fs.flush()?;
        }
        _ => {}
    }
    Ok(Vec::new())
}
