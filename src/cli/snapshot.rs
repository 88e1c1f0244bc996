//! `mendfs snapshot`. The doc comments of its arguments are the text of `--help` and the man pages.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::arguments::{self, Paths, Remote};
use super::output::{say, say_json, table};
use super::paths::{canonical, is_mountpoint_of_pool, pool_name};
use super::pool::{self, Pool, unexpected_answer};
use super::{Exit, discovery, jobs};
use crate::base::error::{Error, Result};
use crate::base::patience::answers;
use crate::base::text::{show, size, utc};
use crate::control::{self, Action, Outcome, SnapshotAction};
use crate::disk::Settings;
use crate::fs::Fs;
use crate::store::Strictness;
use crate::upkeep::{Retention, SnapshotStatus, Upkeep};

#[derive(Subcommand)]
pub enum Verb {
    /// Take a snapshot of the whole pool, and print its name
    #[command(
        override_usage = "mendfs snapshot create [OPTIONS] [NAME] <POOL>...",
        after_help = "Example:\n  mendfs snapshot create before-upgrade /srv/pool"
    )]
    Create {
        /// Take none if nothing has changed since the last that is named by its time
        #[arg(long)]
        if_changed: bool,
        /// A name [default: the time], and then the backing directories, the mountpoint, or NAME=the pool's name
        #[arg(required = true, value_name = "POOL")]
        words: Vec<PathBuf>,
    },
    /// List the snapshots, and what deleting each would free
    #[command(after_help = "Example:\n  mendfs snapshot list /srv/pool")]
    List(arguments::Pool),
    /// Delete a snapshot
    #[command(after_help = "Example:\n  mendfs snapshot delete before-upgrade /srv/pool")]
    Delete(Named),
    /// Thin out the snapshots that are named by their time
    #[command(after_help = "Example:\n  mendfs snapshot prune --keep-hourly 24 --keep-daily 7 /srv/pool")]
    Prune(Prune),
    /// Make the files of an unmounted pool what they were in a snapshot
    #[command(after_help = "Example:\n  mendfs snapshot rollback before-upgrade /mnt/disk*")]
    Rollback {
        /// Discard the snapshots that were taken after it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        target: Named,
    },
}

#[derive(Args)]
pub struct Named {
    /// The snapshot's name
    name: String,
    #[command(flatten)]
    pool: Paths,
}

#[derive(Args)]
pub struct Prune {
    /// Keep the last of each of the latest N hours that have a snapshot
    #[arg(long, value_name = "N")]
    keep_hourly: Option<usize>,
    /// Likewise for days
    #[arg(long, value_name = "N")]
    keep_daily: Option<usize>,
    /// Likewise for weeks, which begin on Monday
    #[arg(long, value_name = "N")]
    keep_weekly: Option<usize>,
    /// Likewise for months
    #[arg(long, value_name = "N")]
    keep_monthly: Option<usize>,
    /// Only say which would be deleted
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    pool: Paths,
}

impl Prune {
    fn retention(&self) -> Result<Retention> {
        let counts = [self.keep_hourly, self.keep_daily, self.keep_weekly, self.keep_monthly];
        if counts.iter().all(Option::is_none) {
            return Err(Error::usage("say what to keep, such as --keep-hourly 24 --keep-daily 7"));
        }
        let [hours, days, weeks, months] = counts.map(Option::unwrap_or_default);
        Ok(Retention { hours, days, weeks, months })
    }
}

/// Whether `first` is one of several backing directories, perhaps a dead one, rather than a snapshot's name.
fn is_part_of_pool(first: &Path, rest: &[PathBuf]) -> bool {
    if pool_name(rest).is_some() || matches!(rest, [path] if is_mountpoint_of_pool(&canonical(path))) {
        return false;
    }
    let place = canonical(first);
    let is_member = |directory: &PathBuf| {
        discovery::config_in(directory).is_some_and(|config| config.members().any(|(_, member)| member.path() == place))
    };
    let is_path = first.as_os_str().as_encoded_bytes().contains(&b'/');
    (is_path && (!answers(&place) || place.is_dir()))
        || discovery::config_in(&place).is_some()
        || rest.iter().any(is_member)
}

/// Takes `[NAME] POOL` apart.
fn name_and_pool(words: &[PathBuf]) -> Result<(Option<String>, &[PathBuf])> {
    match words {
        [first, rest @ ..] if !rest.is_empty() && !is_part_of_pool(first, rest) => match first.to_str() {
            Some(name) => Ok((Some(name.to_owned()), rest)),
            None => Err(Error::usage(format!("'{}' cannot name a snapshot. Use text in UTF-8", show(first)))),
        },
        _ => Ok((None, words)),
    }
}

/// Has the kernel hand over the pages that programs have changed through mmap.
fn send_mapped_pages(paths: &[PathBuf]) {
    let mount = match (pool_name(paths), paths) {
        (Some(name), _) => discovery::mount_of(name).ok().flatten(),
        (None, [path]) => control::mounts().into_iter().find(|mount| mount.mountpoint == canonical(path)),
        (None, _) => pool::holder(&paths.iter().map(|path| canonical(path)).collect::<Vec<_>>()),
    };
    let is_working = |mount: &control::Mount| pool::status_of(mount).is_ok_and(|status| status.problem.is_none());
    if let Some(mount) = mount.filter(is_working) {
        let _ = std::fs::File::open(&mount.mountpoint).map(rustix::fs::syncfs);
    }
}

fn carry_out(action: SnapshotAction, paths: &[PathBuf]) -> Result<Outcome> {
    if !action.is_read_only() {
        return Ok(jobs::run_at(Action::Snapshot(action), paths, None, &[], &Remote::default())?.1);
    }
    let command = Action::Snapshot(action).into();
    match pool::find(paths, &[], Settings::new(false), Strictness::Salvage)? {
        Pool::Mounted(mount) => pool::call(&mount, &command, Vec::new(), &mut |_| true),
        Pool::Offline(store) => {
            let fs = Fs::open(store.clone()).or_else(|_| super::extract::salvage(store))?;
            control::execute(&Upkeep::new(fs.into(), None, Box::new(drop)), command, Vec::new(), &mut |_| true)
        }
    }
}

fn print_list(snapshots: &[SnapshotStatus]) {
    if snapshots.is_empty() {
        return say("the pool has no snapshots");
    }
    let mut rows = vec![["NAME", "CREATED", "FREES"].map(String::from).to_vec()];
    for snapshot in snapshots {
        let mut row = vec![show(&snapshot.name), utc(snapshot.created), size(snapshot.unique_bytes)];
        row.extend(snapshot.damaged.then(|| "damaged".to_owned()));
        rows.push(row);
    }
    table(&rows, 2).into_iter().for_each(say);
}

pub fn snapshot(verb: &Verb) -> Result<Exit> {
    let (action, paths) = match verb {
        Verb::Create { if_changed, words } => {
            let (name, paths) = name_and_pool(words)?;
            if *if_changed && name.is_some() {
                return Err(Error::usage(
                    "--if-changed is for snapshots that are named by their time. Leave out one or the other",
                ));
            }
            send_mapped_pages(paths);
            (SnapshotAction::Create { name, only_if_changed: *if_changed }, paths)
        }
        Verb::List(pool) => (SnapshotAction::List, &pool.paths[..]),
        Verb::Delete(named) => (SnapshotAction::Delete(named.name.clone()), &named.pool.paths[..]),
        Verb::Prune(prune) => {
            (SnapshotAction::Prune { retention: prune.retention()?, is_dry_run: prune.dry_run }, &prune.pool.paths[..])
        }
        Verb::Rollback { force, target } => {
            (SnapshotAction::Rollback { name: target.name.clone(), discards_later: *force }, &target.pool.paths[..])
        }
    };
    match carry_out(action, paths)? {
        Outcome::Snapshots(snapshots) if matches!(verb, Verb::List(pool) if pool.json) => say_json(&snapshots),
        Outcome::Snapshots(snapshots) => print_list(&snapshots),
        Outcome::NewSnapshot { name, warning } => {
            warning.iter().for_each(|warning| log::warn!("{warning}"));
            say(name);
        }
        Outcome::Done(lines) => lines.into_iter().for_each(say),
        _ => return Err(unexpected_answer()),
    }
    Ok(Exit::Done)
}
