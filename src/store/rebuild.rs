//! Giving chunks new shards. Repair, catch-up, draining and balancing are all this.
//!
//! A shard is filled window by window while the pool stays in use, with several
//! windows asked for at a time. Rows that change meanwhile are noted, and decoded
//! again at the end, with commits held off for the last few. Only then does the shard
//! get its stamp, and the chunk its new place. An interruption leaves a shard without
//! a stamp, which nobody reads.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::chunk::{Chunk, Stored};
use super::commit::Turn;
use super::create::failure_of;
use super::layout::{Slot, mask_of, nodes_in};
use super::recover::{Effort, Recovered};
use super::request::{Answer, Helpers, Pace, Reply, Tally, Task};
use super::space::Claim;
use crate::base::buffer::Buffer;
use crate::base::error::{Error, Result};
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, NodeMask, RepairPlan};
use crate::disk::{Blocks, Disk, Lane, on_each, wait_for_all};

/// One huge page, which a device can fill in one request.
const WINDOW_BYTES: usize = 2 << 20;
/// How much may be asked for and not yet used, over all helpers.
const ASKED_BYTES_MAX: usize = 24 << 20;
const BLOCK: u64 = BLOCK_BYTES as u64;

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

/// An order being carried out.
pub struct Rebuild {
    pub chunk: Arc<Chunk>,
    targets: Vec<(usize, Slot, Arc<Disk>)>,
    /// The nodes that are believed current.
    available: NodeMask,
    /// Rows could not be recovered, and are marked as lost in the new shards.
    pub has_lost_rows: bool,
    /// Too few shards were within reach. The new ones are not used, since the rest may come back.
    pub is_abandoned: bool,
}

enum Source {
    Plan(Arc<dyn RepairPlan>, Range<u64>),
    /// The rows themselves: of the node being moved, or of k others.
    Rows,
}

/// One window, asked for.
struct Asked {
    rebuild: usize,
    /// The rows that the window is to deliver.
    rows: Ranges,
    source: Source,
    answers: Vec<(usize, Slot, Answer)>,
    bytes: usize,
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        self.chunk.pending.lock().stored_watch = None;
    }
}

impl Rebuild {
    fn nodes(&self) -> NodeMask {
        mask_of(self.targets.iter().map(|target| target.0))
    }

    fn plan(&self, method: Method) -> Option<Arc<dyn RepairPlan>> {
        let [(node, ..)] = self.targets[..] else { return None };
        let is_needed = method == Method::LowBandwidth && self.available >> node & 1 == 0;
        is_needed.then(|| self.chunk.geometry.code.repair_plan(node, self.available))?
    }

    /// The rows that start within `bytes` of the shard.
    fn rows_from(&self, bytes: &Range<u64>) -> Range<u32> {
        let row_bytes = self.chunk.geometry.node_bytes(1) as u64;
        bytes.start.div_ceil(row_bytes) as u32..bytes.end.div_ceil(row_bytes) as u32
    }
}

impl Store {
    /// Those nodes of a chunk that lie on a disk that is behind, and are not current there.
    pub fn stale_nodes(&self, chunk: &Chunk) -> Vec<(usize, Slot)> {
        let stored = chunk.stored.read();
        let suspect = self.suspect_nodes(&stored);
        let current = self.current_nodes(chunk, &stored, suspect);
        // A repair that was killed, or whose sync failed, may have left the stamp in the kernel's cache only.
        let renew = |node: usize| {
            let shard = chunk.shard(node);
            Some(self.disk_of(&stored, node)?.submit(Lane::Write, move |disk| disk.renew_stamp(&shard)))
        };
        wait_for_all(nodes_in(current).filter_map(renew).collect());
        nodes_in(suspect & !current).map(|node| (node, stored.places[node].slot)).collect()
    }

    /// How many of a chunk's nodes `stale_nodes` would look at.
    pub fn suspect_count(&self, chunk: &Chunk) -> u64 {
        self.suspect_nodes(&chunk.stored.read()).count_ones().into()
    }

    fn suspect_nodes(&self, stored: &Stored) -> NodeMask {
        let behind = |node: usize| self.disk_of(stored, node).and_then(|disk| disk.behind_since());
        mask_of(
            (0..stored.places.len())
                .filter(|node| behind(*node).is_some_and(|since| stored.places[*node].stamp > since)),
        )
    }

    /// `None` if the chunk has gone or has nothing on the disks yet; an error if too few of its nodes are current.
    pub fn begin_rebuild(&self, order: Order) -> Result<Option<Rebuild>> {
        let Order { chunk, targets } = order;
        let disk_for = |slot: Slot| {
            self.disk(slot)
                .ok_or_else(|| Error::failed("a disk dropped out while it was being filled. See mendfs status"))
        };
        let targets: Vec<(usize, Slot, Arc<Disk>)> =
            targets.into_iter().map(|(node, slot)| Ok((node, slot, disk_for(slot)?))).collect::<Result<_>>()?;
        if targets.iter().any(|(.., disk)| disk.will_remove(chunk.id)) {
            // Replaying that removal would delete the new shard.
            self.turn().checkpoint()?;
        }
        let stored = chunk.stored.read();
        if stored.gone || !chunk.pending.lock().has_files {
            return Ok(None);
        }
        let suspect = self.suspect_nodes(&stored);
        let in_place =
            mask_of(targets.iter().filter(|(node, slot, _)| stored.places[*node].slot == *slot).map(|target| target.0));
        let available =
            (self.online_nodes(&stored) & !suspect | self.current_nodes(&chunk, &stored, suspect)) & !in_place;
        if (available.count_ones() as usize) < chunk.geometry.data {
            return Err(Error::unavailable(format!("too few shards of chunk {:x} are left", chunk.id)));
        }
        let layout = chunk.layout();
        let bytes = chunk.geometry.node_bytes(layout.rows.count() + layout.held.count()) as u64;
        self.promise(targets.iter().map(|target| target.1), bytes, Claim::Always)?;
        for (node, _, disk) in &targets {
            let shard = chunk.shard(*node);
            drop(disk.submit(Lane::Write, move |disk| disk.begin_shard(&shard)));
        }
        chunk.pending.lock().stored_watch = Some(Ranges::default());
        drop(stored);
        Ok(Some(Rebuild { chunk, targets, available, has_lost_rows: false, is_abandoned: false }))
    }

    fn ask_window(
        &self,
        helpers: &dyn Helpers,
        rebuild: &Rebuild,
        index: usize,
        plan: &Option<Arc<dyn RepairPlan>>,
        window: Range<u64>,
    ) -> Option<Asked> {
        let (chunk, geometry) = (&rebuild.chunk, &rebuild.chunk.geometry);
        let stored = chunk.stored.read();
        let rows = stored.rows.within(rebuild.rows_from(&window));
        let (row_bytes, rows_bytes) = (geometry.node_bytes(1) as u64, geometry.node_bytes(rows.count()));
        let hull = u64::from(rows.runs().next()?.start) * row_bytes..u64::from(rows.end()) * row_bytes;
        let by_plan = plan.as_ref().and_then(|plan| {
            let span = plan.span_bytes() as u64;
            let window = hull.start / span * span..hull.end.next_multiple_of(span).min(window.end);
            let sent: usize = plan
                .helpers()
                .iter()
                .map(|helper| plan.sent_bytes(*helper, (window.end - window.start) as usize))
                .sum();
            // In a window that is mostly holes, plain rows are fewer bytes.
            let pays = sent < geometry.data * rows_bytes;
            pays.then(|| (plan.clone(), window))
        });
        let (nodes, asked_rows, task, source): (Vec<usize>, _, _, _) = match by_plan {
            Some((plan, window)) => {
                let covered =
                    stored.rows.within((window.start / row_bytes) as u32..window.end.div_ceil(row_bytes) as u32);
                let (spec, lost) = (geometry.code.spec(), rebuild.targets[0].0 as u8);
                let task = Task::Help { spec, lost, available: rebuild.available, window: window.clone() };
                (plan.helpers().to_vec(), covered, task, Source::Plan(plan, window))
            }
            None if rebuild.nodes() & !rebuild.available == 0 => {
                (nodes_in(rebuild.nodes()).collect(), rows.clone(), Task::Send, Source::Rows)
            }
            None => (nodes_in(rebuild.available).take(geometry.data).collect(), rows.clone(), Task::Send, Source::Rows),
        };
        let ask = |node: &usize| {
            (*node, stored.places[*node].slot, self.ask(helpers, chunk, &stored, *node, &asked_rows, [&task; 2]))
        };
        let bytes = nodes.len() * geometry.node_bytes(asked_rows.count());
        Some(Asked { rebuild: index, rows, source, answers: nodes.iter().map(ask).collect(), bytes })
    }

    /// Fills the new shards with the chunks' present contents.
    pub fn fill(
        &self,
        rebuilds: &mut [Rebuild],
        method: Method,
        helpers: &dyn Helpers,
        pace: &dyn Pace,
        tally: &mut Tally,
    ) -> Result<()> {
        let (mut queue, mut asked_bytes): (VecDeque<Asked>, usize) = Default::default();
        for index in 0..rebuilds.len() {
            let geometry = rebuilds[index].chunk.geometry.clone();
            let span = rebuilds[index].plan(method).map_or(1, |plan| plan.span_bytes());
            let step = geometry.node_bytes(geometry.rows_for(WINDOW_BYTES)).next_multiple_of(span);
            let end = geometry.node_bytes(rebuilds[index].chunk.stored.read().rows.end()) as u64;
            for start in (0..end).step_by(step) {
                let plan = rebuilds[index].plan(method).filter(|plan| step.is_multiple_of(plan.span_bytes()));
                let asked = self.ask_window(helpers, &rebuilds[index], index, &plan, start..start + step as u64);
                asked_bytes += asked.as_ref().map_or(0, |asked| asked.bytes);
                queue.extend(asked);
                while asked_bytes > ASKED_BYTES_MAX
                    && queue.len() > 1
                    && let Some(asked) = queue.pop_front()
                {
                    asked_bytes -= asked.bytes;
                    self.use_window(&mut rebuilds[asked.rebuild], asked, pace, tally)?;
                }
            }
        }
        queue.into_iter().try_for_each(|asked| self.use_window(&mut rebuilds[asked.rebuild], asked, pace, tally))?;
        // Under steady writing this shortens what is left for `finish`.
        for rebuild in rebuilds.iter_mut() {
            let chunk = rebuild.chunk.clone();
            self.redo_changed(rebuild, &chunk.stored.read(), tally);
        }
        sync_targets(rebuilds)
    }

    fn use_window(&self, rebuild: &mut Rebuild, asked: Asked, pace: &dyn Pace, tally: &mut Tally) -> Result<()> {
        let chunk = rebuild.chunk.clone();
        let geometry = &chunk.geometry;
        let (mut replies, mut silent): (Vec<(usize, Reply)>, NodeMask) = Default::default();
        for (node, slot, answer) in asked.answers {
            let reply = answer();
            let sent_bytes = reply.as_ref().and_then(|reply| Some(reply.sent.as_ref()?.len()));
            tally.count(slot, reply.as_ref().map_or(0, |reply| reply.bytes_read), sent_bytes.unwrap_or(0));
            silent |= NodeMask::from(sent_bytes.is_none()) << node;
            replies.extend(reply.map(|reply| (node, reply)));
        }
        let stored = chunk.stored.read();
        let changed = chunk.pending.lock().stored_watch.clone().unwrap_or_default();
        let doubtful = replies
            .iter()
            .fold(changed.clone(), |rows, (_, reply)| rows.union(&reply.bad.coarsened(geometry.row_blocks)));
        let done = match asked.source {
            _ if silent != 0 => {
                rebuild.available &= !silent | self.current_nodes(&chunk, &stored, silent);
                Ranges::default()
            }
            Source::Plan(plan, window) => self.put_by_plan(rebuild, &*plan, window, &asked.rows, &replies, &doubtful),
            Source::Rows => self.put_from_rows(rebuild, &asked.rows, replies, &doubtful),
        };
        // Blocks that a helper found bad are healed on the way.
        self.put_by_decoding(rebuild, &stored, &asked.rows.minus(&done).minus(&changed), tally);
        drop(stored);
        let bytes = geometry.node_bytes(asked.rows.count()) as u64;
        tally.bytes_rebuilt += bytes * rebuild.targets.len() as u64;
        tally.bytes_conventional += bytes * geometry.data as u64;
        self.wait_for_disks();
        check_targets(rebuild)?;
        pace.advance(bytes * rebuild.targets.len() as u64)
    }

    /// Returns the rows that it could write: those in no span with a doubtful row.
    fn put_by_plan(
        &self,
        rebuild: &Rebuild,
        plan: &dyn RepairPlan,
        window: Range<u64>,
        rows: &Ranges,
        replies: &[(usize, Reply)],
        doubtful: &Ranges,
    ) -> Ranges {
        let geometry = &rebuild.chunk.geometry;
        let (span, row_bytes) = (plan.span_bytes() as u64, geometry.node_bytes(1) as u64);
        let first_row = (window.start / row_bytes) as u32;
        let mut good = rows.within(window.start.div_ceil(row_bytes) as u32..(window.end / row_bytes) as u32);
        for run in doubtful.within(first_row..window.end.div_ceil(row_bytes) as u32).runs() {
            let spoiled =
                u64::from(run.start) * row_bytes / span * span..(u64::from(run.end) * row_bytes).next_multiple_of(span);
            good.remove((spoiled.start / row_bytes) as u32..spoiled.end.div_ceil(row_bytes) as u32);
        }
        let (before, length) = ((window.start % BLOCK) as usize, (window.end - window.start) as usize);
        let mut bytes = Buffer::dirty(before + length);
        let sent: Vec<&[u8]> = replies.iter().filter_map(|(_, reply)| reply.sent.as_deref()).collect();
        plan.rebuild(window.start, &sent, &mut bytes[before..]);
        let held = Ranges::from(first_row..(window.end / row_bytes) as u32);
        self.put(rebuild, 0, Blocks { bytes, bad: Ranges::default() }, &held, &good);
        good
    }

    fn put_from_rows(
        &self,
        rebuild: &Rebuild,
        rows: &Ranges,
        replies: Vec<(usize, Reply)>,
        doubtful: &Ranges,
    ) -> Ranges {
        let geometry = &rebuild.chunk.geometry;
        let mut found = Recovered::new(geometry);
        for (node, reply) in replies {
            found.read |= 1 << node;
            found.nodes[node] = reply.sent.map(|bytes| Blocks { bytes, bad: Ranges::default() });
        }
        if rebuild.nodes() & !found.read != 0 {
            found.decode(geometry, rows, rebuild.nodes());
        }
        let good = rows.minus(doubtful).minus(&found.lost);
        self.put_all(rebuild, found, rows, &good);
        good
    }

    fn put_by_decoding(&self, rebuild: &mut Rebuild, stored: &Stored, rows: &Ranges, tally: &mut Tally) {
        let geometry = &rebuild.chunk.geometry;
        let in_place = rebuild.targets.iter().filter(|(node, slot, _)| stored.places[*node].slot == *slot);
        let avoid = mask_of(in_place.map(|target| target.0));
        let present = if stored.gone { Ranges::default() } else { rows.minus(&rows.minus(&stored.rows)) };
        for rows in present.batches(geometry.rows_for(WINDOW_BYTES)) {
            let found = self.recover(&rebuild.chunk, stored, &rows, rebuild.nodes(), avoid, Effort::Heal);
            for node in nodes_in(found.read) {
                tally.count(stored.places[node].slot, found.bytes_read[node], geometry.node_bytes(rows.count()));
            }
            tally.blocks_healed += found.blocks_healed;
            rebuild.has_lost_rows |= !found.lost.is_empty();
            rebuild.is_abandoned |= (found.read.count_ones() as usize) < geometry.data;
            self.put_all(rebuild, found, &rows, &rows);
            self.wait_for_disks();
        }
    }

    fn put_all(&self, rebuild: &Rebuild, mut found: Recovered, held: &Ranges, rows: &Ranges) {
        for (target, (node, ..)) in rebuild.targets.iter().enumerate() {
            if let Some(blocks) = found.nodes[*node].take() {
                self.put(rebuild, target, blocks, held, rows);
            }
        }
    }

    /// Queues the writing of `rows` to one target, out of `blocks`, which has the rows `held`.
    fn put(&self, rebuild: &Rebuild, target: usize, mut blocks: Blocks, held: &Ranges, rows: &Ranges) {
        let ((node, _, disk), geometry) = (&rebuild.targets[target], &rebuild.chunk.geometry);
        let (row_bytes, length) = (geometry.node_bytes(1), geometry.node_bytes(rows.count()));
        let kept = held.values().enumerate().filter(|(_, row)| rows.contains(*row));
        for (to, (from, _)) in kept.enumerate().filter(|(to, (from, _))| to != from) {
            blocks.bytes.copy_within(from * row_bytes..(from + 1) * row_bytes, to * row_bytes);
        }
        let (shard, indexes) = (rebuild.chunk.shard(*node), rows.scaled(geometry.row_blocks));
        let ticket = disk
            .submit(Lane::Write, move |disk| disk.write_blocks(&shard, &indexes, &blocks.bytes[..length], &blocks.bad));
        self.write_behind([ticket], length);
    }

    fn redo_changed(&self, rebuild: &mut Rebuild, stored: &Stored, tally: &mut Tally) {
        let changed = rebuild.chunk.pending.lock().stored_watch.replace(Ranges::default());
        self.put_by_decoding(rebuild, stored, &changed.unwrap_or_default(), tally);
    }
}

fn check_targets(rebuild: &Rebuild) -> Result<()> {
    rebuild.targets.iter().find(|(.., disk)| !disk.is_online()).map_or(Ok(()), |(.., disk)| Err(failure_of(disk)))
}

fn sync_targets(rebuilds: &[Rebuild]) -> Result<()> {
    let mut disks: Vec<(Slot, &Arc<Disk>)> =
        rebuilds.iter().flat_map(|rebuild| &rebuild.targets).map(|(_, slot, disk)| (*slot, disk)).collect();
    disks.sort_by_key(|(slot, _)| *slot);
    disks.dedup_by_key(|(slot, _)| *slot);
    on_each(disks.into_iter().map(|(_, disk)| disk), Lane::Write, Disk::sync_shards);
    rebuilds.iter().try_for_each(check_targets)
}

impl Turn<'_> {
    /// Brings filled shards up to date and puts them to use. A shard that moved takes
    /// effect with the next commit, which also deletes the old one.
    pub fn finish(&mut self, rebuilds: &mut [Rebuild], tally: &mut Tally) -> Result<()> {
        let store = self.store;
        store.check_writable()?;
        let _paused = store.pause_streaming();
        for rebuild in rebuilds.iter_mut() {
            let chunk = rebuild.chunk.clone();
            store.redo_changed(rebuild, &chunk.stored.read(), tally);
        }
        sync_targets(rebuilds)?;
        for rebuild in rebuilds.iter() {
            let (chunk, held) = (&rebuild.chunk, rebuild.chunk.layout().held);
            let Stored { places, gone, .. } = chunk.stored.read().clone();
            let gone = gone || rebuild.is_abandoned;
            for (node, _, disk) in &rebuild.targets {
                let (shard, stamp, held) = (chunk.shard(*node), places[*node].stamp, held.clone());
                drop(disk.submit(Lane::Write, move |disk| match gone {
                    true => disk.remove_shard(shard.chunk),
                    false => disk.allocate_rows(&shard, &held).and_then(|()| disk.finish_shard(&shard, stamp)),
                }));
            }
        }
        sync_targets(rebuilds)?;
        rebuilds.iter().filter(|rebuild| !rebuild.is_abandoned).for_each(|rebuild| store.switch_places(rebuild));
        store.settle_if_idle();
        Ok(())
    }
}

impl Store {
    fn switch_places(&self, rebuild: &Rebuild) {
        let chunk = &rebuild.chunk;
        chunk.stale_hint.fetch_and(!rebuild.nodes(), Relaxed);
        let mut stored = chunk.stored.write();
        let mut open = self.open.lock();
        let mut pending = chunk.pending.lock();
        for &(node, slot, _) in &rebuild.targets {
            let old = std::mem::replace(&mut stored.places[node].slot, slot);
            if old != slot && !stored.gone {
                pending.layout.places[node].slot = slot;
                open.removals.push((chunk.id, 1 << old));
                open.touch(chunk);
                self.frees_pending.store(true, Relaxed);
            }
        }
    }
}
