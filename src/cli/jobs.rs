//! The commands that change a pool, whether it is mounted or not.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use super::arguments::{Add, Convert, LongWork, Paths, Remote, Remove, Repair, Scrub};
use super::output::{Meter, report, say};
use super::paths::canonical;
use super::pool::{self, Pool, unexpected_answer};
use super::{Exit, remote};
use crate::base::error::{Error, Result};
use crate::base::text::{show, size};
use crate::control::{self, Action, Command, Outcome};
use crate::disk::Settings;
use crate::fs::Fs;
use crate::store::Strictness;
use crate::upkeep::{Conversion, Status, Upkeep};

fn canonical_all(paths: &[PathBuf]) -> Vec<PathBuf> {
    paths.iter().map(|path| canonical(path)).collect()
}

fn words(paths: &[PathBuf]) -> Vec<OsString> {
    paths.iter().map(Into::into).collect()
}

/// Returns the pool's status before the action too. `named` are directories that the action
/// names, and that may be disks of the pool already.
fn run(action: Action, work: &LongWork, named: &[PathBuf], remote: &Remote) -> Result<(Status, Outcome)> {
    run_at(action, &work.pool.paths, work.rate, named, remote)
}

pub fn run_at(
    action: Action,
    paths: &[PathBuf],
    rate: Option<u64>,
    named: &[PathBuf],
    remote: &Remote,
) -> Result<(Status, Outcome)> {
    let helpers = remote::parse(remote)?;
    let pool = pool::find(paths, named, Settings::new(true), Strictness::Whole)?;
    let (_processes, links, streams) = remote::start(helpers)?;
    let command = Command { action, bytes_per_second_max: rate, links };
    let mut meter = Meter::new();
    let follow = &mut |progress| meter.show(&progress);
    match pool {
        Pool::Mounted(mount) => Ok((pool::status_of(&mount)?, pool::call(&mount, &command, streams, follow)?)),
        Pool::Offline(store) => {
            let fs = Arc::new(Fs::open(store)?);
            let upkeep = Upkeep::new(fs.clone(), None, Box::new(drop));
            let before = upkeep.status();
            for unused in before.unused.iter().filter(|unused| named.iter().all(|path| show(path) != unused.path)) {
                log::warn!("{} is not used: {}", unused.path, unused.reason);
            }
            upkeep.forget_deleted_losses();
            upkeep.forget_offline_disks_in_use();
            let outcome = control::execute(&upkeep, command, streams, follow);
            let closed = fs.close();
            outcome.and_then(|outcome| closed.map(|()| (before, outcome)))
        }
    }
}

/// For the commands that are done at once.
pub fn act(action: Action, pool: &Paths) -> Result<Exit> {
    let is_cancel = matches!(action, Action::Cancel);
    let (_, Outcome::Done(lines)) = run_at(action, &pool.paths, None, &[], &Remote::default())? else {
        return Err(unexpected_answer());
    };
    if is_cancel && lines.is_empty() {
        say("nothing is running or paused");
    }
    lines.into_iter().for_each(say);
    Ok(Exit::Done)
}

pub fn repair(arguments: &Repair) -> Result<Exit> {
    let onto = canonical_all(&arguments.onto);
    let (method, force) = (arguments.method, arguments.force);
    let old = arguments.replace.as_deref().map(canonical);
    let action = match (&old, &onto[..]) {
        (None, _) => Action::Repair { onto: words(&onto), method, force },
        (Some(old), [new]) => Action::Replace { old: old.into(), onto: new.into(), method, force },
        (Some(_), _) => return Err(Error::usage("--replace takes one --onto. Replace one disk at a time")),
    };
    let named: Vec<PathBuf> = onto.iter().cloned().chain(old.clone()).collect();
    let (before, Outcome::Repair(done)) = run(action, &arguments.work, &named, &arguments.remote)? else {
        return Err(unexpected_answer());
    };
    done.helper_errors.iter().for_each(|error| log::warn!("{error}"));
    let mut lines = match (done.bytes_rebuilt, &done.repaired[..]) {
        (0, []) if done.next_command.is_none() => {
            vec!["nothing to repair; mendfs scrub checks the contents".to_owned()]
        }
        (0, []) => Vec::new(),
        (0, repaired) => vec![format!("up to date again: {}", repaired.join(", "))],
        _ => done.lines(),
    };
    let elsewhere = done.repaired.iter().filter(|path| before.disks.iter().all(|disk| disk.path != **path));
    lines.extend(elsewhere.map(|path| format!("from now on, name {path} when you mount the pool")));
    lines.extend(old.map(|old| format!("{} is no longer part of the pool", show(old))));
    if let Some(command) = done.next_command.as_ref().filter(|_| !done.missing.is_empty()) {
        lines.push(format!(
            "missing: {}. Put an empty disk there, or name another directory, and run:",
            done.missing.join(", ")
        ));
        lines.push(format!("  {command}"));
    }
    match report(arguments.work.pool.json, &done, lines, &done.unrecoverable) {
        Exit::Done if onto.is_empty() && done.repaired.is_empty() && !done.missing.is_empty() => {
            Err(Error::failed("nothing was repaired, as --onto names no directory for the missing disk"))
        }
        exit => Ok(exit),
    }
}

pub fn scrub(arguments: &Scrub) -> Result<Exit> {
    let (_, Outcome::Scrub(done)) = run(Action::Scrub, &arguments.work, &[], &arguments.remote)? else {
        return Err(unexpected_answer());
    };
    done.helper_errors.iter().for_each(|error| log::warn!("{error}"));
    Ok(report(arguments.work.pool.json, &done, vec![done.line()], &done.unrecoverable))
}

fn reshape(action: Action, work: &LongWork, named: &[PathBuf], advice: Option<&str>) -> Result<Exit> {
    let (_, Outcome::Reshape(done)) = run(action, work, named, &Remote::default())? else {
        return Err(unexpected_answer());
    };
    let (moved, free, total) = (size(done.bytes_moved), size(done.free_bytes), size(done.total_bytes));
    let line = format!(
        "moved {moved} and converted {} chunks in {:.1} s; {free} of {total} is free",
        done.chunks_converted, done.seconds
    );
    Ok(report(work.pool.json, &done, [line].into_iter().chain(advice.map(Into::into)).collect(), &done.unrecoverable))
}

pub fn add(arguments: &Add) -> Result<Exit> {
    let (disks, advice) =
        (canonical_all(&arguments.disk), "from now on, name the new disk too when you mount the pool");
    reshape(Action::Add { disks: words(&disks), force: arguments.force }, &arguments.work, &disks, Some(advice))
}

pub fn remove(arguments: &Remove) -> Result<Exit> {
    let disk = canonical(&arguments.disk);
    reshape(
        Action::Remove { disk: disk.clone().into() },
        &arguments.work,
        &[disk],
        Some("the disk is no longer part of the pool"),
    )
}

pub fn convert(arguments: &Convert) -> Result<Exit> {
    let choice = &arguments.choice;
    let conversion = Conversion {
        family: choice.code,
        data: choice.data,
        parity: choice.parity,
        shape: choice.base.zip(choice.digits),
    };
    reshape(Action::Convert(conversion), &arguments.work, &[], None)
}
