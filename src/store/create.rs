//! Making a new, empty pool.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::history::{COUNTER_BITS, History};
use super::root::{CHUNK_BYTES_MAX, Config, Counters, ErrorCounts, JOURNAL_BYTES_MAX, Member, Root, State};
use crate::base::error::{Context, Error, Result};
use crate::base::frame;
use crate::base::id::Id;
use crate::base::text::{show, size};
use crate::code::{BLOCK_BYTES, Spec};
use crate::disk::volume::Site;
use crate::disk::{Disk, Found, Identity, Lane, Settings, on_each};

const SHARD_BYTES_MAX: u64 = 64 << 20;
const JOURNAL_BYTES_MIN: u64 = 128 << 10;
/// Room for the journal, the reserve, the margin and a few files.
const DISK_BYTES_MIN: u64 = 2 << 20;

pub struct Blueprint {
    pub spec: Spec,
    /// By default it follows the smallest disk's size.
    pub chunk_bytes: Option<u64>,
}

fn power_of_two_below(bytes: u64) -> u64 {
    1 << bytes.max(1).ilog2()
}

/// The record of a disk that is about to join a pool.
pub(super) fn new_member(disk: &Arc<Disk>) -> Result<(Member, u64)> {
    let space = disk.submit(Lane::Read, Disk::space).wait().ok_or_else(|| failure_of(disk))?;
    if space.free_bytes < DISK_BYTES_MIN {
        let (path, free, least) = (show(disk.path()), size(space.free_bytes), size(DISK_BYTES_MIN));
        return Err(Error::failed(format!("{path} has only {free} free. Use a disk with at least {least}")));
    }
    let member = Member {
        id: Id::random(),
        path: disk.path().as_os_str().as_bytes().to_vec(),
        journal_bytes: power_of_two_below((space.total_bytes / 64).min(space.free_bytes / 16))
            .clamp(JOURNAL_BYTES_MIN, JOURNAL_BYTES_MAX),
        draining: false,
        errors: ErrorCounts::default(),
    };
    Ok((member, space.total_bytes))
}

pub(super) fn failure_of(disk: &Disk) -> Error {
    Error::failed(format!("cannot use {}: {}", show(disk.path()), disk.failure().unwrap_or_default()))
}

fn chunk_bytes(blueprint: &Blueprint, smallest_disk_bytes: u64) -> Result<u64> {
    let shard_bytes = power_of_two_below(smallest_disk_bytes / 32).clamp(64 << 10, SHARD_BYTES_MAX);
    match blueprint.chunk_bytes {
        None => Ok(shard_bytes * u64::from(blueprint.spec.data)),
        Some(bytes) if (64 << 10..=CHUNK_BYTES_MAX).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES as u64) => {
            Ok(bytes)
        }
        Some(_) => Err(Error::usage("the chunk size must be a multiple of 4K between 64K and 1G")),
    }
}

/// Labels `sites`, which must hold no disk yet, as the disks of a new pool.
pub fn create(sites: &[Arc<dyn Site>], settings: Settings, blueprint: &Blueprint) -> Result<()> {
    let disks = sites.iter().map(|site| Disk::new(site.clone(), settings));
    let disks: Vec<Arc<Disk>> = disks.collect::<std::io::Result<_>>().context("cannot start the disks' threads")?;
    let result = check_unused(&disks)
        .and_then(|()| label_disks(&disks, blueprint).inspect_err(|_| drop(on_each(&disks, Lane::Write, Disk::erase))));
    disks.iter().for_each(|disk| disk.close());
    result
}

fn check_unused(disks: &[Arc<Disk>]) -> Result<()> {
    for (disk, found) in disks.iter().zip(on_each(disks, Lane::Write, |disk| Ok(disk.survey()))) {
        if !matches!(found, Some(Found::Nothing)) {
            return Err(Error::failed(format!(
                "{} is in use or cannot be read. Name an empty directory",
                show(disk.path())
            )));
        }
    }
    Ok(())
}

fn label_disks(disks: &[Arc<Disk>], blueprint: &Blueprint) -> Result<()> {
    let (members, sizes): (Vec<Member>, Vec<u64>) = disks.iter().map(new_member).collect::<Result<_>>()?;
    let (pool, position) = (Id::random(), 1 << COUNTER_BITS);
    let config = Config {
        spec: blueprint.spec,
        chunk_bytes: chunk_bytes(blueprint, sizes.into_iter().min().unwrap_or(0))?,
        members: members.iter().cloned().map(Some).collect(),
        sweep_due: false,
        notes: String::new(),
    };
    let mut history = History::default();
    history.begin(1, 0, false);
    let root = Root { config, counters: Counters::default(), root_file: Vec::new() };
    let state = frame::encode(&State { history, root });
    let start = |(disk, member): (&Arc<Disk>, Member)| {
        let state = state.clone();
        disk.submit(Lane::Write, move |disk| {
            disk.format(Identity { pool, disk: member.id }, member.journal_bytes)?;
            disk.checkpoint(position, &state, true)
        })
    };
    let tickets: Vec<_> = disks.iter().zip(members).map(start).collect();
    let results: Vec<Option<()>> = tickets.into_iter().map(|ticket| ticket.wait()).collect();
    disks.iter().zip(results).try_for_each(|(disk, result)| result.ok_or_else(|| failure_of(disk)))
}
