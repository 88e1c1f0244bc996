//! `mendfs init`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Exit;
use super::arguments::{CodeChoice, Init};
use super::output::say;
use super::paths::{canonical, expand};
use super::plan::Costs;
use crate::base::error::{Error, Result};
use crate::base::text::{counted, shell_word, show, show_all, size};
use crate::code::{Family, NODES_MAX, Spec};
use crate::disk::{Directory, Settings, filesystem_of};
use crate::format::DISKS_MAX;
use crate::fs::Fs;
use crate::store::{Blueprint, usable_bytes};
use crate::upkeep::{Upkeep, check_empty, check_pool_name, identity_of};

const PARITY_DEFAULT: usize = 2;
/// More than this share of the disks going unused is worth a warning.
const WASTE_DIVISOR: u64 = 10;
/// For pools wider than any code. Beyond it, repairs grow faster than space is saved.
const DATA_DEFAULT_MAX: usize = 8;

pub fn default_data(disks: usize, parity: usize) -> usize {
    if disks > NODES_MAX { DATA_DEFAULT_MAX } else { disks.saturating_sub(parity).max(1) }
}

fn choose_spec(choice: &CodeChoice, disks: usize) -> Result<Spec> {
    let parity = choice.parity.unwrap_or(PARITY_DEFAULT);
    let data = choice.data.unwrap_or(default_data(disks, parity));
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

/// Makes those directories that are missing but for their last folder. Returns them.
fn make_missing(directories: &[PathBuf]) -> Vec<&PathBuf> {
    directories.iter().filter(|directory| std::fs::create_dir(directory).is_ok()).collect()
}

fn check_directories(directories: &[PathBuf]) -> Result<()> {
    let identities: Vec<_> = directories.iter().map(|directory| identity_of(directory)).collect();
    for (index, directory) in directories.iter().enumerate() {
        if identities[index].is_some() && identities[..index].contains(&identities[index]) {
            return Err(Error::usage(format!("{} is named twice. Name one directory on each disk", show(directory))));
        }
        check_empty(directory, false)?;
    }
    Ok(())
}

fn warn_of_devices(directories: &[PathBuf]) {
    let mut by_device: Vec<(Option<u64>, &PathBuf)> =
        directories.iter().map(|path| (filesystem_of(path), path)).collect();
    by_device.sort();
    for sharers in by_device.chunk_by(|left, right| left.0 == right.0).filter(|sharers| sharers.len() > 1) {
        log::warn!(
            "{} share a device, so one failure would take them all",
            show_all(sharers.iter().map(|(_, path)| path))
        );
    }
    let root = filesystem_of(Path::new("/"));
    let (on_root, elsewhere): (Vec<_>, Vec<_>) = by_device.iter().partition(|(device, _)| *device == root);
    for (_, path) in on_root.iter().filter(|_| !elsewhere.is_empty()) {
        log::warn!(
            "{} is on the root filesystem, so its disk is probably not mounted. If so, empty the directories and start again",
            show(path)
        );
    }
}

/// Every chunk needs K+R disks, so with too wide a code the larger disks cannot fill.
fn warn_of_waste(spec: Spec, sizes: &[u64]) {
    let usable = |spec: Spec| usable_bytes(spec, sizes.to_vec());
    let all_bytes: u64 = sizes.iter().sum();
    let wasted_bytes = all_bytes.saturating_sub(usable(spec) / u64::from(spec.data) * spec.nodes() as u64);
    if wasted_bytes <= all_bytes / WASTE_DIVISOR {
        return;
    }
    let narrower = (1..spec.data.into()).filter_map(|data| Spec::new(spec.family, data, spec.parity.into(), None).ok());
    let advice = match narrower.max_by_key(|spec| usable(*spec)).filter(|best| usable(*best) > usable(spec)) {
        Some(best) => format!(
            "With --data {} the pool would hold {} in place of {}; mendfs convert can change that",
            best.data,
            size(usable(best)),
            size(usable(spec))
        ),
        None => "No smaller --data would hold more; the space comes into use when large disks are added".to_owned(),
    };
    log::warn!(
        "the disks differ in size, and {} of the larger ones cannot be used with {}+{}. {advice}",
        size(wasted_bytes),
        spec.data,
        spec.parity
    );
}

/// Returns the pool's free space, and each disk's size.
fn create(directories: &[PathBuf], blueprint: &Blueprint, name: Option<&str>) -> Result<(u64, Vec<u64>)> {
    check_directories(directories)?;
    let sites = directories.iter().cloned().map(Directory::site).collect();
    let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let fs = Arc::new(Fs::create(sites, Settings::new(true), blueprint, owner)?);
    let upkeep = Upkeep::new(fs.clone(), None, Box::new(drop));
    upkeep.note_drives();
    upkeep.record("command", &format!("init, as {} on {}", blueprint.spec, counted(directories.len(), "disk")));
    name.map_or(Ok(()), |name| upkeep.rename(name))?;
    let status = upkeep.status();
    fs.close()?;
    Ok((status.free_bytes, status.disks.iter().map(|disk| disk.total_bytes).collect()))
}

pub fn init(arguments: &Init) -> Result<Exit> {
    let directories: Vec<PathBuf> = expand(&arguments.directories).iter().map(|path| canonical(path)).collect();
    let spec = choose_spec(&arguments.choice, directories.len())?;
    let blueprint = Blueprint { spec, chunk_bytes: arguments.chunk_size, unit_bytes: arguments.stripe_unit };
    arguments.name.as_deref().map_or(Ok(()), check_pool_name)?;
    let made = make_missing(&directories);
    let created = create(&directories, &blueprint, arguments.name.as_deref());
    let (free_bytes, sizes) = created.inspect_err(|_| made.iter().for_each(|path| drop(std::fs::remove_dir(path))))?;
    warn_of_devices(&directories);
    warn_of_waste(spec, &sizes);
    let costs = Costs::of(spec)?;
    say(format_args!(
        "made a pool of {} with the code {spec}; any {} may be lost",
        counted(directories.len(), "disk"),
        spec.parity
    ));
    say(format_args!("usable space: {}", size(free_bytes)));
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
