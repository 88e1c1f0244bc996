//! `mendfs status`. It never writes to the pool.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::HumanDuration;
use serde::Serialize;

use super::output::{describe, say, say_json, table};
use super::pool::{self, Pool};
use super::{Exit, arguments, discovery, metrics, watch};
use crate::base::error::{Error, Result};
use crate::base::text::{counted, show, size};
use crate::disk::Settings;
use crate::fs::{Fs, Time};
use crate::store::Strictness;
use crate::upkeep::{DiskState, DiskStatus, Finished, PoolState, Status, Upkeep};

/// A state as JSON spells it.
pub fn word(state: impl Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|value| value.as_str().map(Into::into)).unwrap_or_default()
}

fn paint(line: String, state: PoolState) -> String {
    let is_wanted = std::io::stdout().is_terminal()
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let colour = match state {
        PoolState::Healthy => 32,
        PoolState::Degraded => 33,
        PoolState::DataLost | PoolState::Unavailable => 31,
    };
    if is_wanted { format!("\x1b[{colour}m{line}\x1b[0m") } else { line }
}

pub fn state_word(disk: &DiskStatus) -> String {
    match disk.state {
        DiskState::Missing if disk.offline => "offline".to_owned(),
        DiskState::Online if disk.slow_read_milliseconds.is_some() => "slow".to_owned(),
        state => word(state),
    }
}

fn drive_lines(disks: &[DiskStatus]) -> Vec<String> {
    let mut rows = vec![["DISK", "DEVICE", "MODEL", "SERIAL"].map(String::from).to_vec()];
    for disk in disks {
        let facts = [&disk.drive.device, &disk.drive.model, &disk.drive.serial]
            .map(|fact| fact.clone().unwrap_or_else(|| "-".to_owned()));
        rows.push([disk.path.clone()].into_iter().chain(facts).collect());
    }
    table(&rows, 4)
}

fn disk_lines(disks: &[DiskStatus]) -> Vec<String> {
    let mut rows = vec![["DISK", "STATE", "SIZE", "FREE", "READ", "CHECKSUM", "DROPPED"].map(String::from).to_vec()];
    for disk in disks {
        let space = [disk.total_bytes, disk.free_bytes]
            .map(|bytes| if disk.state == DiskState::Missing { "-".to_owned() } else { size(bytes) });
        let errors = [disk.read_errors, disk.checksum_errors, disk.failures].map(|count| count.to_string());
        rows.push([disk.path.clone(), state_word(disk)].into_iter().chain(space).chain(errors).collect());
    }
    let mut lines = table(&rows, 2);
    for (line, disk) in lines.iter_mut().skip(1).zip(disks).filter(|(_, disk)| state_word(disk) != "online") {
        let slowness = disk.slow_read_milliseconds.map(|time| format!("a read takes {time} ms"));
        let reason = disk.reason.clone().or(slowness).map(|reason| format!("  {reason}")).unwrap_or_default();
        *line = paint(
            format!("{line}{reason}"),
            if disk.state == DiskState::Missing { PoolState::Unavailable } else { PoolState::Degraded },
        );
    }
    lines
}

fn when(finished: &Finished) -> String {
    let age = Duration::from_secs(Time::now().seconds.saturating_sub(finished.time).max(0).cast_unsigned());
    format!("{} ago", HumanDuration(age))
}

fn print(status: &Status) {
    let field = |name: &str, value: &dyn std::fmt::Display| say(format_args!("{name:>7}: {value}"));
    let place =
        status.mountpoint.as_ref().map_or("not mounted".to_owned(), |mountpoint| format!("mounted on {mountpoint}"));
    let name = status.name.as_ref().map(|name| format!("{}, ", show(name))).unwrap_or_default();
    field("pool", &format_args!("{name}{}, {place}", status.pool));
    let outlook =
        status.problem.clone().unwrap_or_else(|| format!("can lose {}", counted(status.can_lose, "more disk")));
    field("state", &format_args!("{}; {outlook}", paint(word(status.state), status.state)));
    let converting = Some(status.chunks_to_convert)
        .filter(|count| *count > 0)
        .map(|count| format!(", {count} chunks still to convert"));
    field("code", &format_args!("{} {}+{}{}", status.code, status.data, status.parity, converting.unwrap_or_default()));
    if status.state != PoolState::Unavailable {
        field("space", &format_args!("{} free of {}", size(status.free_bytes), size(status.total_bytes)));
    }
    if status.snapshots > 0 || status.snapshot_bytes > 0 {
        field("held", &format_args!("{} by {}", size(status.snapshot_bytes), counted(status.snapshots, "snapshot")));
    }
    if let Some(running) = &status.running {
        field("running", &format_args!("{}, {}", running.kind, describe(running)));
    }
    let scrub = |last: &Finished| {
        format!(
            "{}: read {}, repaired {}",
            when(last),
            size(last.bytes_read),
            counted(last.blocks_repaired as usize, "block")
        )
    };
    field("scrub", &status.last_scrub.as_ref().map_or("never".to_owned(), scrub));
    if let Some(last) = &status.last_repair {
        let [rebuilt, read, sent] = [last.bytes_rebuilt, last.bytes_read, last.bytes_transferred].map(size);
        field("repair", &format_args!("{}: rebuilt {rebuilt} from {read} read and {sent} sent", when(last)));
    }
    status.unrecoverable.iter().for_each(|path| field("lost", path));
    status.unused.iter().for_each(|unused| field("unused", &format_args!("{}: {}", unused.path, unused.reason)));
    for spare in &status.spares {
        let reason = spare.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        field("spare", &format_args!("{}, {}{reason}", spare.path, word(spare.state)));
    }
    status.next_command.iter().for_each(|command| field("next", command));
    if let Some(command) = &status.command_without_new_disk {
        let loses_parity =
            command.contains(" --parity ") && !command.contains(&format!(" --parity {} ", status.parity));
        let price = if loses_parity { ", and with less parity from the start" } else { "" };
        field("", &format_args!("or, without a new disk{price}: {command}"));
    }
    say("");
    disk_lines(&status.disks).into_iter().for_each(say);
    say("");
    drive_lines(&status.disks).into_iter().for_each(say);
}

fn fetch(paths: &[std::path::PathBuf]) -> Result<Status> {
    match pool::find(paths, &[], Settings::new(false), Strictness::Salvage)? {
        Pool::Mounted(mount) => pool::status_of(&mount),
        Pool::Offline(store) => {
            let opened = Fs::open(store.clone());
            let upkeep = opened.map(|fs| Upkeep::new(fs.into(), None, Box::new(drop)));
            upkeep.iter().for_each(Upkeep::forget_deleted_losses);
            upkeep.iter().for_each(Upkeep::note_drives);
            store.roster().count_errors();
            store.roster().denial().map_or(Ok(()), Err)?;
            Ok(match upkeep {
                Ok(upkeep) => upkeep.status(),
                Err(error) => Status::of(&store, None, None, Some(error.to_string())),
            })
        }
    }
}

fn exit_for(status: &Status) -> Exit {
    match status.state {
        PoolState::Healthy => Exit::Done,
        PoolState::Degraded => Exit::Degraded,
        PoolState::DataLost | PoolState::Unavailable => Exit::DataLost,
    }
}

/// All mounted pools, and the exit code for those that did not answer.
fn fetch_mounted() -> Result<(Vec<Status>, Exit)> {
    let mounts = discovery::mounted_pools();
    if mounts.is_empty() {
        return Err(Error::usage("no pool is mounted. Name a pool's directories; mendfs list finds them"));
    }
    let (mut statuses, mut exit) = (Vec::new(), Exit::Done);
    for mount in mounts {
        match pool::status_of(&mount) {
            Ok(status) => statuses.push(status),
            Err(error) => {
                log::error!("{error}");
                exit = exit.max(Exit::for_error(&error));
            }
        }
    }
    Ok((statuses, exit))
}

pub fn status(arguments: &arguments::Status) -> Result<Exit> {
    if arguments.watch {
        return watch::watch(&arguments.paths);
    }
    let is_bare = arguments.paths.is_empty();
    let (statuses, exit) = if is_bare { fetch_mounted()? } else { (vec![fetch(&arguments.paths)?], Exit::Done) };
    match &statuses[..] {
        [status] if arguments.json && !is_bare => say_json(status),
        _ if arguments.json => say_json(&statuses),
        _ if arguments.prometheus => say(metrics::render(&statuses).trim_end()),
        _ => {
            for (index, status) in statuses.iter().enumerate() {
                if index > 0 {
                    say("");
                }
                print(status);
            }
        }
    }
    Ok(statuses.iter().map(exit_for).fold(exit, Exit::max))
}
