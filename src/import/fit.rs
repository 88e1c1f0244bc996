//! Choosing the order of the files, and playing it through to see whether they fit.
//!
//! A chunk needs room on K+R disks at once, so freed space is of use only where there is
//! little. The files therefore come from whichever of the pool's disks is fullest.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;

use super::Order;
use super::scan::{SourceFile, Tree};
use crate::base::error::{Error, Result};
use crate::base::text::unshow;
use crate::code::Spec;
use crate::disk::filesystem_of;
use crate::store::usable_bytes;
use crate::upkeep::{DiskState, Status};

/// So much is taken from one source before another's turn, unless room is short.
const TURN_BYTES_MAX: u64 = 64 << 20;
/// Checksums, headers and the backing filesystems' own records take less than this share.
const OVERHEAD_DIVISOR: u64 = 128;

pub struct Plan {
    /// Positions in the tree's files.
    pub order: Vec<usize>,
    pub needed_bytes: u64,
    pub lacking_bytes: u64,
}

struct Rooms {
    spec: Spec,
    /// By disk.
    free_bytes: Vec<u64>,
    /// By source: the disks that gain from its deletions.
    gainers: Vec<Vec<usize>>,
}

impl Rooms {
    fn of(order: &Order, status: &Status) -> Result<Self> {
        let spec = Spec::new(status.code, status.data.into(), status.parity.into(), None)
            .map_err(|error| Error::failed(error.0))?;
        let disks: Vec<_> =
            status.disks.iter().filter(|disk| matches!(disk.state, DiskState::Online | DiskState::Behind)).collect();
        let filesystems: Vec<Option<u64>> =
            disks.iter().map(|disk| filesystem_of(unshow(&disk.path).as_ref())).collect();
        let gainers_of = |source: Option<u64>| {
            (0..disks.len()).filter(|disk| order.moves && source.is_some() && filesystems[*disk] == source).collect()
        };
        let gainers = order.sources.iter().map(|source| gainers_of(filesystem_of(source))).collect();
        let mut free_bytes: Vec<u64> = disks.iter().map(|disk| disk.free_bytes).collect();
        // Chunks are laid out over missing disks too when there are no others.
        free_bytes.resize(disks.len().max(spec.nodes()), free_bytes.iter().copied().max().unwrap_or(0));
        Ok(Self { spec, free_bytes, gainers })
    }

    fn usable_bytes(&self) -> u64 {
        usable_bytes(self.spec, self.free_bytes.clone())
    }

    /// Sources that gain the pool nothing come last.
    fn fullness_rank(&self, source: usize) -> u64 {
        self.gainers[source].first().map_or(u64::MAX, |disk| self.free_bytes[*disk])
    }

    /// Places `bytes` as the pool would. Returns how many of them found no room.
    fn take(&mut self, bytes: u64) -> u64 {
        let placed_bytes = bytes.min(self.usable_bytes());
        let mut left_bytes = placed_bytes.div_ceil(self.spec.data.into());
        let step_bytes = left_bytes.div_ceil(16);
        while left_bytes > 0 {
            let mut emptiest: Vec<&mut u64> = self.free_bytes.iter_mut().collect();
            emptiest.sort_by_key(|free| Reverse(**free));
            emptiest
                .into_iter()
                .take(self.spec.nodes())
                .for_each(|free| *free = free.saturating_sub(step_bytes.min(left_bytes)));
            left_bytes = left_bytes.saturating_sub(step_bytes);
        }
        bytes - placed_bytes
    }

    fn give_back(&mut self, source: usize, bytes: u64) {
        for disk in &self.gainers[source] {
            self.free_bytes[*disk] += bytes / self.gainers[source].len() as u64;
        }
    }
}

fn cost_bytes(file: &SourceFile) -> u64 {
    file.cost_bytes + file.cost_bytes / OVERHEAD_DIVISOR
}

/// A file keeps its space if it has a name outside the sources.
fn freed_bytes(file: &SourceFile) -> u64 {
    if file.metadata.nlink() <= file.names.len() as u64 { file.metadata.blocks() * 512 } else { 0 }
}

pub fn plan(order: &Order, tree: &Tree, status: &Status) -> Result<Plan> {
    let mut rooms = Rooms::of(order, status)?;
    let mut queues: Vec<VecDeque<usize>> = vec![VecDeque::new(); order.sources.len()];
    let mut plan = Plan { order: Vec::new(), needed_bytes: tree.files.iter().map(cost_bytes).sum(), lacking_bytes: 0 };
    for (position, file) in tree.files.iter().enumerate() {
        let source = file.names[0].source;
        // What an earlier run has copied comes first, since deleting it makes room at no cost.
        if file.cost_bytes == 0 && !file.has_twin {
            plan.order.push(position);
            rooms.give_back(source, freed_bytes(file));
        } else {
            queues[source].push_back(position);
        }
    }
    while let Some(source) =
        (0..queues.len()).filter(|source| !queues[*source].is_empty()).min_by_key(|source| rooms.fullness_rank(*source))
    {
        let turn_bytes = TURN_BYTES_MAX.min(rooms.usable_bytes() / 16);
        let (mut taken, mut freed) = (0, 0);
        while let Some(position) =
            queues[source].pop_front_if(|next| taken == 0 || taken + cost_bytes(&tree.files[*next]) <= turn_bytes)
        {
            taken += cost_bytes(&tree.files[position]);
            freed += freed_bytes(&tree.files[position]);
            plan.order.push(position);
        }
        plan.lacking_bytes += rooms.take(taken);
        rooms.give_back(source, freed);
    }
    Ok(plan)
}
