//! `mendfs list` and `mendfs history`. Neither writes to a pool.

use serde::Serialize;

use super::output::{say, say_json, table};
use super::pool::{self, Pool, unexpected_answer};
use super::status::word;
use super::{Exit, arguments, discovery};
use crate::base::error::Result;
use crate::base::text::{show, utc};
use crate::control::{Action, Outcome};
use crate::disk::Settings;
use crate::store::Strictness;
use crate::upkeep::{DiskState, Happening, PoolState, history_of, name_in};

#[derive(Serialize)]
struct Listed {
    pool: String,
    name: Option<String>,
    mountpoint: Option<String>,
    /// Known only while it is mounted.
    state: Option<PoolState>,
    disk_count: usize,
    /// Those of its disks that were found.
    directories: Vec<String>,
}

fn all_pools() -> Vec<Listed> {
    let mut listed = Vec::new();
    for status in discovery::mounted_pools().iter().filter_map(|mount| pool::status_of(mount).ok()) {
        let directories =
            status.disks.iter().filter(|disk| disk.state != DiskState::Missing).map(|disk| disk.path.clone()).collect();
        let (state, disk_count) = (Some(status.state), status.disks.len());
        listed.push(Listed {
            pool: status.pool,
            name: status.name,
            mountpoint: status.mountpoint,
            state,
            disk_count,
            directories,
        });
    }
    for found in discovery::pools() {
        let pool = found.id.to_string();
        if listed.iter().all(|known| known.pool != pool) {
            let members = found.directories.iter().filter(|(_, disk)| found.config.slot_of(*disk).is_some());
            let directories = members.map(|(path, _)| show(path)).collect();
            let disk_count = found.config.members().count();
            listed.push(Listed {
                pool,
                name: name_in(&found.config).map(show),
                mountpoint: None,
                state: None,
                disk_count,
                directories,
            });
        }
    }
    listed
}

pub fn list(json: bool) -> Result<Exit> {
    let pools = all_pools();
    if json {
        say_json(&pools);
    } else if pools.is_empty() {
        let advice = if rustix::process::geteuid().is_root() { "" } else { " that this user may read. Try sudo" };
        say(format_args!("found no pool on the mounted filesystems{advice}"));
    } else {
        let mut rows = vec![["NAME", "STATE", "MOUNTPOINT", "DISKS", "DIRECTORIES"].map(String::from).to_vec()];
        for pool in pools {
            rows.push(vec![
                pool.name.unwrap_or_else(|| "-".to_owned()),
                pool.state.map_or("not mounted".to_owned(), word),
                pool.mountpoint.unwrap_or_else(|| "-".to_owned()),
                format!("{} of {}", pool.directories.len(), pool.disk_count),
                pool.directories.join(" "),
            ]);
        }
        table(&rows, 5).into_iter().for_each(say);
    }
    Ok(Exit::Done)
}

fn line(happening: &Happening) -> Vec<String> {
    let times = if happening.times > 1 { format!(" ({} times)", happening.times) } else { String::new() };
    let message = happening.message.replace(char::is_control, " ");
    vec![utc(happening.time), show(&happening.kind), format!("{message}{times}")]
}

pub fn history(arguments: &arguments::Pool) -> Result<Exit> {
    let happenings = match pool::find(&arguments.paths, &[], Settings::new(false), Strictness::Salvage)? {
        Pool::Offline(store) => history_of(&store),
        Pool::Mounted(mount) => match pool::call(&mount, &Action::History.into(), Vec::new(), &mut |_| true)? {
            Outcome::History(happenings) => happenings,
            _ => return Err(unexpected_answer()),
        },
    };
    if arguments.json {
        say_json(&happenings);
    } else {
        table(&happenings.iter().map(line).collect::<Vec<_>>(), 3).into_iter().for_each(say);
    }
    Ok(Exit::Done)
}
