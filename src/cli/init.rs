//! `mendfs init`.

use std::path::PathBuf;

use super::Exit;
use super::arguments::{CodeChoice, Init};
use super::output::say;
use super::plan::Costs;
use super::pool::{canonical, expand};
use crate::base::error::{Error, Result};
use crate::base::text::{counted, shell_word, show, show_all, size};
use crate::code::{Family, NODES_MAX, Spec};
use crate::disk::{Directory, Settings};
use crate::format::DISKS_MAX;
use crate::fs::Fs;
use crate::store::Blueprint;
use crate::upkeep::{check_empty, device_of, same_directory};

const PARITY_DEFAULT: usize = 2;
/// For pools wider than any code. Beyond it, repairs grow faster than space is saved.
const DATA_DEFAULT_MAX: usize = 8;

fn choose_spec(choice: &CodeChoice, disks: usize) -> Result<Spec> {
    let parity = choice.parity.unwrap_or(PARITY_DEFAULT);
    let data =
        choice.data.unwrap_or(if disks > NODES_MAX { DATA_DEFAULT_MAX } else { disks.saturating_sub(parity).max(1) });
    if disks > DISKS_MAX {
        return Err(Error::usage(format!(
            "a pool has at most {DISKS_MAX} disks, and {disks} are named. Make two pools"
        )));
    }
    let spec = Spec::new(choice.code.unwrap_or(Family::Diagonal), data, parity, choice.base.zip(choice.digits))
        .map_err(|error| Error::usage(error.0))?;
    match spec.nodes() {
        nodes if nodes > disks => Err(Error::usage(format!(
            "{data}+{parity} needs {nodes} directories, not {disks}. Name more, or lower --data or --parity"
        ))),
        _ => Ok(spec),
    }
}

fn check_directories(directories: &[PathBuf]) -> Result<()> {
    for (index, directory) in directories.iter().enumerate() {
        if let Some(other) = directories[..index].iter().find(|other| same_directory(other, directory)) {
            return Err(Error::usage(format!("{} is named twice. Name one directory on each disk", show(other))));
        }
        check_empty(directory, false)?;
    }
    Ok(())
}

fn warn_of_shared_devices(directories: &[PathBuf]) {
    let mut by_device: Vec<(Option<u64>, &PathBuf)> = directories.iter().map(|path| (device_of(path), path)).collect();
    by_device.sort();
    for sharers in by_device.chunk_by(|left, right| left.0 == right.0).filter(|sharers| sharers.len() > 1) {
        log::warn!(
            "{} share a device, so one failure would take them all",
            show_all(sharers.iter().map(|(_, path)| path))
        );
    }
}

pub fn init(arguments: &Init) -> Result<Exit> {
    let directories: Vec<PathBuf> = expand(&arguments.directories).iter().map(|path| canonical(path)).collect();
    let spec = choose_spec(&arguments.choice, directories.len())?;
    let blueprint = Blueprint { spec, chunk_bytes: arguments.chunk_size, unit_bytes: arguments.stripe_unit };
    check_directories(&directories)?;
    let sites = directories.iter().cloned().map(Directory::site).collect();
    let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let fs = Fs::create(sites, Settings::new(true), &blueprint, owner)?;
    let space = fs.space();
    fs.close()?;
    warn_of_shared_devices(&directories);
    let costs = Costs::of(spec)?;
    say(format_args!(
        "made a pool of {} with the code {spec}; any {} may be lost",
        counted(directories.len(), "disk"),
        spec.parity
    ));
    say(format_args!("usable space: {}", size(space.free_bytes)));
    say(format_args!(
        "repair of one disk, for each byte rebuilt: {:.2} read and {:.2} sent (conventional decoding: {} and {})",
        costs.shards_read, costs.shards_sent, spec.data, spec.data
    ));
    say(format_args!(
        "next: mendfs mount {} MOUNTPOINT",
        directories.iter().map(shell_word).collect::<Vec<_>>().join(" ")
    ));
    Ok(Exit::Done)
}
