//! Making a new, empty pool.

use std::sync::Arc;

use super::roster::{failure_of, new_member};
use crate::base::error::{Context, Error, Result};
use crate::base::frame;
use crate::base::id::Id;
use crate::base::text::show;
use crate::code::{BLOCK_BYTES, Spec};
use crate::disk::volume::Site;
use crate::disk::{Disk, Found, Lane, Settings, on_each};
use crate::format::{
    CHUNK_BYTES_MAX, COUNTER_BITS, Config, Counters, History, Identity, Member, PoolRecord, State, UNIT_BYTES_MAX,
};

const CHUNK_BYTES_MIN: u64 = 64 << 10;
const SHARD_BYTES_MAX: u64 = 64 << 20;

pub struct Blueprint {
    pub spec: Spec,
    /// By default it follows the smallest disk's size.
    pub chunk_bytes: Option<u64>,
    /// The stripe unit. By default it follows the chunk size.
    pub unit_bytes: Option<u64>,
}

impl Blueprint {
    fn unit_bytes(&self, chunk_bytes: u64) -> Result<u64> {
        match self.unit_bytes {
            None => Ok(Config::default_unit_bytes(chunk_bytes, self.spec)),
            Some(bytes) if bytes.is_power_of_two() && (BLOCK_BYTES as u64..=UNIT_BYTES_MAX).contains(&bytes) => {
                Ok(bytes)
            }
            Some(_) => Err(Error::usage("the stripe unit must be a power of two between 4K and 4M")),
        }
    }

    fn chunk_bytes(&self, smallest_disk_bytes: u64) -> Result<u64> {
        let Some(bytes) = self.chunk_bytes else {
            let shard_bytes: u64 = 1 << (smallest_disk_bytes / 32).clamp(CHUNK_BYTES_MIN, SHARD_BYTES_MAX).ilog2();
            return Ok(shard_bytes * u64::from(self.spec.data));
        };
        if (CHUNK_BYTES_MIN..=CHUNK_BYTES_MAX).contains(&bytes) && bytes.is_multiple_of(BLOCK_BYTES as u64) {
            Ok(bytes)
        } else {
            Err(Error::usage("the chunk size must be a multiple of 4K between 64K and 1G"))
        }
    }
}

/// Labels `sites`, which must hold no disk yet, as the disks of a new pool.
pub fn create(sites: &[Arc<dyn Site>], settings: Settings, blueprint: &Blueprint) -> Result<()> {
    // Wrong sizes are refused before any directory is touched.
    blueprint.unit_bytes(blueprint.chunk_bytes(0)?)?;
    let disks = sites.iter().map(|site| Disk::new(site.clone(), settings));
    let disks: Vec<Arc<Disk>> = disks.collect::<std::io::Result<_>>().context("cannot start the disks' threads")?;
    let result = label_all_or_none(&disks, blueprint);
    disks.iter().for_each(|disk| disk.close());
    result
}

fn label_all_or_none(disks: &[Arc<Disk>], blueprint: &Blueprint) -> Result<()> {
    let found = on_each(disks, Lane::Write, |disk| Ok(disk.survey()));
    if let Some((disk, _)) = disks.iter().zip(found).find(|(_, found)| !matches!(found, Some(Found::Nothing))) {
        let path = show(disk.path());
        return Err(Error::failed(format!("{path} is in use or cannot be read. Name an empty directory")));
    }

    let result = label(disks, blueprint);
    if result.is_err() {
        on_each(disks, Lane::Write, Disk::erase);
    }
    result
}

fn label(disks: &[Arc<Disk>], blueprint: &Blueprint) -> Result<()> {
    let (members, sizes): (Vec<Member>, Vec<u64>) = disks.iter().map(new_member).collect::<Result<_>>()?;
    let chunk_bytes = blueprint.chunk_bytes(sizes.into_iter().min().unwrap_or(0))?;
    let config = Config {
        spec: blueprint.spec,
        chunk_bytes,
        unit_bytes: blueprint.unit_bytes(chunk_bytes)?,
        members: members.iter().cloned().map(Some).collect(),
        sweep_due: false,
        notes: String::new(),
    };
    let mut history = History::default();
    history.begin(1, 0, false);
    let state = State { history, pool: PoolRecord { config, counters: Counters::default(), catalog: Vec::new() } };

    let pool = Id::random();
    let mut tickets = Vec::new();
    for (disk, member) in disks.iter().zip(members) {
        let state = frame::encode(&state);
        tickets.push(disk.submit(Lane::Write, move |disk| {
            disk.format(Identity { pool, disk: member.id }, member.journal_bytes)?;
            disk.checkpoint(1 << COUNTER_BITS, &state, true)
        }));
    }

    let results: Vec<Option<()>> = tickets.into_iter().map(|ticket| ticket.wait()).collect();
    match disks.iter().zip(results).find(|(_, result)| result.is_none()) {
        Some((disk, _)) => Err(failure_of(disk)),
        None => Ok(()),
    }
}
