//! Giving chunks new shards. Repair, catch-up, draining and balancing are all this.
//!
//! A shard is filled window by window while the pool stays in use, with several
//! windows asked for at a time. Rows that change meanwhile are noted, and decoded
//! again at the end, with commits held off for the last few. Only then does the shard
//! get its stamp, and the chunk its new place. An interruption leaves a shard without
//! a stamp, which nobody reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Rebuilder, Tally};
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::disk::{Disk, Lane, on_each, wait_for_all};
use crate::format::Slot;
use crate::store::chunk::{Chunk, NodeSet, View};
use crate::store::commit::Turn;
use crate::store::roster::failure_of;
use crate::store::space::{Claim, Reservation};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    #[default]
    LowBandwidth,
    Conventional,
}

/// New shards for one chunk: each node with the disk to build it on, its own or another.
pub struct Order {
    pub chunk: Arc<Chunk>,
    pub targets: Vec<(usize, Slot)>,
}

/// One new shard.
pub(super) struct Target {
    pub node: usize,
    pub slot: Slot,
    pub disk: Arc<Disk>,
}

/// An order being carried out.
pub struct Rebuild {
    pub chunk: Arc<Chunk>,
    pub(super) targets: Vec<Target>,
    /// The nodes that are believed current.
    pub(super) available: NodeSet,
    pub(super) reservation: Reservation,
    /// Rows that could not be recovered, and are marked as lost in the new shards.
    pub lost_rows: Ranges,
    /// Too few shards were within reach. The new ones are not used, since the rest may come back.
    pub is_abandoned: bool,
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        self.chunk.stop_noting_stored_changes();
        for target in &self.targets {
            let chunk = self.chunk.id;
            target.disk.queue(Lane::Write, move |disk| {
                disk.forget_rebuilt(chunk);
                Ok(())
            });
        }
    }
}

/// The nodes whose new shard takes the place of the old one's file, which therefore cannot be read.
pub(super) fn nodes_in_place(view: &View, targets: &[Target]) -> NodeSet {
    let in_place = targets.iter().filter(|target| view.place(target.node).slot == target.slot);
    in_place.map(|target| target.node).collect()
}

impl Rebuild {
    pub(super) fn nodes(&self) -> NodeSet {
        self.targets.iter().map(|target| target.node).collect()
    }

    pub(super) fn check_targets(&self) -> Result<()> {
        match self.targets.iter().find(|target| !target.disk.is_online()) {
            Some(target) => Err(failure_of(&target.disk)),
            None => Ok(()),
        }
    }
}

pub(super) fn sync_targets(rebuilds: &[Rebuild]) -> Result<()> {
    let targets = rebuilds.iter().flat_map(|rebuild| &rebuild.targets);
    let disks: BTreeMap<Slot, &Arc<Disk>> = targets.map(|target| (target.slot, &target.disk)).collect();
    on_each(disks.into_values(), Lane::Write, Disk::sync_shards);
    rebuilds.iter().try_for_each(Rebuild::check_targets)
}

impl Rebuilder<'_> {
    /// Those nodes of a chunk that lie on a disk that is behind, and are not current there.
    pub fn stale_nodes(&self, chunk: &Chunk) -> Vec<(usize, Slot)> {
        let view = self.chunks.view(chunk);
        let suspect = view.suspect_nodes();
        let current = view.current_nodes(suspect);

        // A repair that was killed, or whose sync failed, may have left the stamp in the kernel's cache only.
        let renew = |node: usize| {
            let shard = chunk.shard(node);
            Some(view.disk(node)?.submit(Lane::Write, move |disk| disk.renew_stamp(&shard)))
        };
        wait_for_all(current.iter().filter_map(renew).collect());

        suspect.minus(current).iter().map(|node| (node, view.place(node).slot)).collect()
    }

    /// Whether k of the chunk's shards can be read.
    pub fn is_within_reach(&self, chunk: &Chunk) -> bool {
        let view = self.chunks.view(chunk);
        view.is_gone() || !chunk.has_files() || view.has_enough_with(view.current_nodes(view.online_nodes()))
    }

    /// How many of a chunk's nodes `stale_nodes` would look at.
    pub fn suspect_count(&self, chunk: &Chunk) -> u64 {
        self.chunks.view(chunk).suspect_nodes().len() as u64
    }

    fn target(&self, (node, slot): (usize, Slot)) -> Result<Target> {
        match self.roster.disk(slot) {
            Some(disk) => Ok(Target { node, slot, disk }),
            None => Err(Error::failed("a disk dropped out while it was being filled. See mendfs status")),
        }
    }

    /// `None` if the chunk has gone or has nothing on the disks yet; an error if too few of its nodes
    /// are current, and `ENOSPC` if a disk that it is to move to lacks room.
    pub fn begin(&self, order: Order) -> Result<Option<Rebuild>> {
        let chunk = order.chunk;
        let targets: Vec<Target> =
            order.targets.into_iter().map(|target| self.target(target)).collect::<Result<_>>()?;
        if targets.iter().any(|target| target.disk.will_remove(chunk.id)) {
            // Replaying that removal would delete the new shard.
            self.groups.turn().checkpoint()?;
        }

        let view = self.chunks.view(&chunk);
        if view.is_gone() || !chunk.has_files() {
            return Ok(None);
        }
        let suspect = view.suspect_nodes();
        let current = view.online_nodes().minus(suspect).union(view.current_nodes(suspect));
        let available = current.minus(nodes_in_place(&view, &targets));
        if !view.has_enough_with(available) {
            return Err(Error::unavailable(format!("too few shards of chunk {:x} are left", chunk.id)));
        }

        // A shard that stays on its disk has had its space promised before.
        let claim = if nodes_in_place(&view, &targets).is_empty() { Claim::IfRoom } else { Claim::Always };
        let slots = targets.iter().map(|target| target.slot).collect();
        let reservation = self.space.reserve(slots, chunk.shard_space_bytes(), claim)?;
        for target in &targets {
            let shard = chunk.shard(target.node);
            target.disk.queue(Lane::Write, move |disk| disk.begin_shard(&shard));
        }
        // From now on, rows that change are noted.
        chunk.take_stored_changes();
        drop(view);
        Ok(Some(Rebuild { chunk, targets, available, reservation, lost_rows: Ranges::default(), is_abandoned: false }))
    }

    /// Brings filled shards up to date and puts them to use. A shard that moved takes
    /// effect with the next commit, which also deletes the old one.
    pub fn finish(&self, _turn: &mut Turn, rebuilds: &mut [Rebuild], tally: &mut Tally) -> Result<()> {
        self.roster.check_writable()?;
        // With the turn held and streaming paused, no row changes on the disks.
        let _paused = self.chunks.pause_streaming();
        for rebuild in rebuilds.iter_mut() {
            self.redo_changed(rebuild, tally);
            rebuild.reservation.spend(u64::MAX);
            self.write_sums(rebuild);
        }
        sync_targets(rebuilds)?;

        // The stamps vouch for blocks and checksums that are durable now.
        for rebuild in rebuilds.iter() {
            self.stamp_or_remove(rebuild);
        }
        sync_targets(rebuilds)?;

        for rebuild in rebuilds.iter().filter(|rebuild| !rebuild.is_abandoned) {
            for target in &rebuild.targets {
                if let Some(old) = rebuild.chunk.adopt_shard(target.node, target.slot) {
                    self.groups.note_move(&rebuild.chunk, old);
                }
            }
        }
        self.groups.settle_if_idle();
        Ok(())
    }

    fn write_sums(&self, rebuild: &Rebuild) {
        let view = self.chunks.view(&rebuild.chunk);
        for target in &rebuild.targets {
            let (shard, stamp) = (rebuild.chunk.shard(target.node), view.place(target.node).stamp);
            target.disk.queue(Lane::Write, move |disk| disk.write_rebuilt_sums(&shard, stamp));
        }
    }

    fn stamp_or_remove(&self, rebuild: &Rebuild) {
        let view = self.chunks.view(&rebuild.chunk);
        for target in &rebuild.targets {
            let shard = rebuild.chunk.shard(target.node);
            if view.is_gone() || rebuild.is_abandoned {
                target.disk.queue(Lane::Write, move |disk| disk.remove_shard(shard.chunk));
                continue;
            }

            let stamp = view.place(target.node).stamp;
            let held = rebuild.chunk.layout().held;
            target.disk.queue(Lane::Write, move |disk| {
                disk.allocate_rows(&shard, &held)?;
                disk.finish_shard(&shard, stamp)
            });
        }
    }
}
