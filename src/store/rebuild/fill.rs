//! Filling new shards, window by window: by the code's repair plan where that pays,
//! else from plain rows, and by decoding wherever a window turns out bad.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::helping::{Question, Task, ask};
use super::new_shards::{Target, nodes_in_place, sync_targets};
use super::schedule::{self, Schedule};
use super::{Helpers, Method, Pace, Rebuild, Rebuilder, Reply, Tally};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::code::{BLOCK_BYTES, NodeMask, RepairPlan};
use crate::disk::{Blocks, Lane};
use crate::format::SlotSet;
use crate::store::chunk::{Decoded, Effort, Geometry, NodeSet, View};

/// One huge page, which a device can fill in one request.
const WINDOW_BYTES: usize = 2 << 20;

/// A part of a shard that is rebuilt by a plan.
struct Planned {
    plan: Arc<dyn RepairPlan>,
    bytes: Range<u64>,
}

/// One window, asked for.
struct Window {
    /// Which of the rebuilds it is for.
    rebuild: usize,
    /// The rows that the window is to deliver.
    rows: Ranges,
    /// Without a plan, the answers are the rows themselves: of the node being moved, or of k others.
    planned: Option<Planned>,
    questions: Vec<Question>,
    /// What the replies take of memory.
    bytes: usize,
}

/// The rows that `bytes` of a shard touch.
fn rows_touched(geometry: &Geometry, bytes: &Range<u64>) -> Range<u32> {
    let row_bytes = geometry.node_bytes(1) as u64;
    (bytes.start / row_bytes) as u32..bytes.end.div_ceil(row_bytes) as u32
}

/// The whole spans of a plan that hold `rows`.
fn spans_around(geometry: &Geometry, plan: &dyn RepairPlan, rows: Range<u32>) -> Range<u64> {
    let span = plan.span_bytes() as u64;
    let start = geometry.node_bytes(rows.start) as u64;
    let end = geometry.node_bytes(rows.end) as u64;
    start / span * span..end.next_multiple_of(span)
}

impl Rebuild {
    fn plan(&self, method: Method) -> Option<Arc<dyn RepairPlan>> {
        let [target] = &self.targets[..] else { return None };
        // A plan leaves no spare node to check it against, which a chunk without the chain needs.
        if method != Method::LowBandwidth || !self.chunk.is_chained() || self.available.contains(target.node) {
            return None;
        }
        self.chunk.geometry.code.repair_plan(target.node, self.available.bits() as NodeMask)
    }

    /// How the plan would rebuild `rows` of `window`, if that moves fewer bytes than plain rows do.
    /// In a window that is mostly holes it does not.
    fn plan_window(&self, method: Method, rows: &Ranges, window: &Range<u64>) -> Option<Planned> {
        let geometry = &self.chunk.geometry;
        let window_bytes = (window.end - window.start) as usize;
        let plan = self.plan(method).filter(|plan| window_bytes.is_multiple_of(plan.span_bytes()))?;
        let spans = spans_around(geometry, &*plan, rows.runs().next()?.start..rows.end());
        let bytes = spans.start..spans.end.min(window.end);

        let length = (bytes.end - bytes.start) as usize;
        let sent_bytes: usize = plan.helpers().iter().map(|helper| plan.sent_bytes(*helper, length)).sum();
        let plain_bytes = geometry.data * geometry.node_bytes(rows.count());
        (sent_bytes < plain_bytes).then_some(Planned { plan, bytes })
    }

    /// The nodes whose plain rows it takes to write the new shards.
    fn sources(&self) -> Vec<usize> {
        let is_copy = self.nodes().minus(self.available).is_empty();
        if is_copy {
            self.nodes().iter().collect()
        } else {
            self.available.iter().take(self.chunk.geometry.nodes_to_decode()).collect()
        }
    }
}

impl Rebuilder<'_> {
    /// Fills the new shards with the chunks' present contents.
    pub fn fill(
        &self,
        rebuilds: &mut [Rebuild],
        method: Method,
        helpers: &dyn Helpers,
        pace: &dyn Pace,
        tally: &mut Tally,
    ) -> Result<()> {
        let task_of = |rebuild: &Rebuild| schedule::Task {
            disks: self.disks_of(rebuild, method),
            windows: self.windows_of(rebuild, method),
        };
        let mut schedule = Schedule::new(rebuilds.iter().map(task_of).collect());
        let mut queue: VecDeque<Window> = VecDeque::new();
        loop {
            let gives_way = pace.gives_way();
            let Some((index, run)) = schedule.next_run(gives_way) else { break };
            self.choose_helpers(&mut rebuilds[index]);
            queue.extend(
                run.into_iter().filter_map(|bytes| self.ask_window(&rebuilds[index], index, method, helpers, bytes)),
            );
            let kept_bytes = if gives_way { 0 } else { schedule.asked_bytes_max() / 4 * 3 };
            while queue.iter().map(|window| window.bytes).sum::<usize>() > kept_bytes
                && let Some(window) = queue.pop_front()
            {
                self.use_window(&mut rebuilds[window.rebuild], window, pace, tally)?;
            }
        }
        for window in queue {
            self.use_window(&mut rebuilds[window.rebuild], window, pace, tally)?;
        }
        // Under steady writing this shortens what is left for `finish`.
        for rebuild in rebuilds.iter_mut() {
            self.redo_changed(rebuild, tally);
        }
        sync_targets(rebuilds)
    }

    /// The disks that filling the shards will keep busy.
    fn disks_of(&self, rebuild: &Rebuild, method: Method) -> SlotSet {
        let places = rebuild.chunk.layout().places;
        let helpers = rebuild.plan(method).map_or_else(|| rebuild.sources(), |plan| plan.helpers().to_vec());
        helpers.iter().map(|node| places[*node].slot).chain(rebuild.targets.iter().map(|target| target.slot)).collect()
    }

    /// Does without the disks that have turned out slow, if the others are enough.
    fn choose_helpers(&self, rebuild: &mut Rebuild) {
        let prompt = rebuild.available.minus(self.chunks.view(&rebuild.chunk).shunned_nodes());
        if prompt.len() >= rebuild.chunk.geometry.nodes_to_decode() {
            rebuild.available = prompt;
        }
    }

    /// The shard's bytes, cut into windows.
    fn windows_of(&self, rebuild: &Rebuild, method: Method) -> VecDeque<Range<u64>> {
        let geometry = &rebuild.chunk.geometry;
        let span = rebuild.plan(method).map_or(1, |plan| plan.span_bytes());
        let step = geometry.node_bytes(geometry.rows_for(WINDOW_BYTES)).next_multiple_of(span);
        let end = geometry.node_bytes(self.chunks.view(&rebuild.chunk).rows().end()) as u64;
        (0..end).step_by(step).map(|start| start..start + step as u64).collect()
    }

    /// `None` if the window is all hole.
    fn ask_window(
        &self,
        rebuild: &Rebuild,
        index: usize,
        method: Method,
        helpers: &dyn Helpers,
        window: Range<u64>,
    ) -> Option<Window> {
        let geometry = &rebuild.chunk.geometry;
        let view = self.chunks.view(&rebuild.chunk);
        // A row belongs to the window in which it starts.
        let row_bytes = geometry.node_bytes(1) as u64;
        let rows = view.rows().within(window.start.div_ceil(row_bytes) as u32..window.end.div_ceil(row_bytes) as u32);
        if rows.is_empty() {
            return None;
        }

        let planned = rebuild.plan_window(method, &rows, &window);
        let (nodes, asked_rows, task) = match &planned {
            Some(Planned { plan, bytes }) => {
                let task = Task::Help {
                    spec: geometry.code.spec(),
                    lost: rebuild.targets[0].node as u8,
                    available: rebuild.available.bits() as NodeMask,
                    window: bytes.clone(),
                };
                (plan.helpers().to_vec(), view.rows().within(rows_touched(geometry, bytes)), task)
            }
            None => (rebuild.sources(), rows.clone(), Task::Send),
        };

        let questions = nodes.iter().map(|node| ask(&view, helpers, *node, &asked_rows, [&task; 2])).collect();
        let node_bytes = geometry.node_bytes(asked_rows.count());
        let reply_bytes = |node: &usize| match &planned {
            Some(Planned { plan, bytes }) => plan.sent_bytes(*node, (bytes.end - bytes.start) as usize),
            None => node_bytes,
        };
        let bytes = nodes.iter().map(reply_bytes).sum();
        Some(Window { rebuild: index, rows, planned, questions, bytes })
    }

    fn use_window(&self, rebuild: &mut Rebuild, window: Window, pace: &dyn Pace, tally: &mut Tally) -> Result<()> {
        let chunk = rebuild.chunk.clone();
        let geometry = &chunk.geometry;
        let (replies, silent) = collect_replies(window.questions, tally);

        let view = self.chunks.view(&chunk);
        let changed = chunk.stored_changes();
        let mut doubtful = changed.clone();
        for (_, reply) in &replies {
            doubtful.add(&reply.bad.coarsened(geometry.row_blocks));
        }

        let written = if !silent.is_empty() {
            let stale = silent.minus(view.current_nodes(silent));
            rebuild.available = rebuild.available.minus(stale);
            Ranges::default()
        } else if let Some(planned) = &window.planned {
            self.put_by_plan(rebuild, planned, &window.rows, &replies, &doubtful)
        } else {
            self.put_from_rows(rebuild, &window.rows, replies, &doubtful)
        };
        // Blocks that a helper found bad are healed on the way.
        self.put_by_decoding(rebuild, &view, &window.rows.minus(&written).minus(&changed), tally);
        drop(view);

        let bytes = geometry.node_bytes(window.rows.count()) as u64;
        let bytes_rebuilt = bytes * rebuild.targets.len() as u64;
        tally.bytes_rebuilt += bytes_rebuilt;
        rebuild.reservation.spend(bytes);
        tally.bytes_conventional += bytes * geometry.data as u64;
        self.chunks.write_behind().wait_for_room();
        rebuild.check_targets()?;
        pace.advance(bytes_rebuilt)
    }

    /// Returns the rows that it could write: those in no span with a doubtful row.
    fn put_by_plan(
        &self,
        rebuild: &Rebuild,
        Planned { plan, bytes: window }: &Planned,
        rows: &Ranges,
        replies: &[(usize, Reply)],
        doubtful: &Ranges,
    ) -> Ranges {
        let geometry = &rebuild.chunk.geometry;
        let row_bytes = geometry.node_bytes(1) as u64;
        let touched = rows_touched(geometry, window);
        let whole = window.start.div_ceil(row_bytes) as u32..(window.end / row_bytes) as u32;
        let mut good = rows.within(whole.clone());
        for run in doubtful.within(touched.clone()).runs() {
            good.remove(rows_touched(geometry, &spans_around(geometry, &**plan, run)));
        }

        let before = (window.start % BLOCK_BYTES as u64) as usize;
        let mut bytes = Buffer::dirty(before + (window.end - window.start) as usize);
        let sent: Vec<&[u8]> = replies.iter().filter_map(|(_, reply)| reply.sent.as_deref()).collect();
        plan.rebuild(window.start, &sent, &mut bytes[before..]);

        let blocks = Blocks { bytes, bad: Ranges::default() };
        self.put(rebuild, &rebuild.targets[0], blocks, &Ranges::from(touched.start..whole.end), &good);
        good
    }

    /// Returns the rows that it could write.
    fn put_from_rows(
        &self,
        rebuild: &Rebuild,
        rows: &Ranges,
        replies: Vec<(usize, Reply)>,
        doubtful: &Ranges,
    ) -> Ranges {
        let geometry = &rebuild.chunk.geometry;
        let mut decoded = Decoded::new(geometry);
        for (node, reply) in replies {
            decoded.add(node, reply.sent.map(|bytes| Blocks { bytes, bad: Ranges::default() }));
        }
        if !rebuild.nodes().minus(decoded.read).is_empty() {
            decoded.solve(geometry, rows, rebuild.nodes());
        }

        let good = rows.minus(doubtful).minus(&decoded.lost);
        self.put_all(rebuild, decoded, rows, &good);
        good
    }

    fn put_by_decoding(&self, rebuild: &mut Rebuild, view: &View, rows: &Ranges, tally: &mut Tally) {
        if view.is_gone() {
            return;
        }
        let geometry = &view.chunk.geometry;
        let avoid = nodes_in_place(view, &rebuild.targets);
        for rows in rows.intersection(view.rows()).batches(geometry.rows_for(WINDOW_BYTES)) {
            let decoded = view.decode(&rows, rebuild.nodes(), avoid, Effort::Heal);
            tally.count_decoding(view, &rows, &decoded);
            rebuild.lost_rows.add(&decoded.lost);
            rebuild.is_abandoned |= decoded.read.len() < geometry.data;

            self.put_all(rebuild, decoded, &rows, &rows);
            self.chunks.write_behind().wait_for_room();
        }
    }

    /// Writes again the rows that have changed since they were written.
    pub(super) fn redo_changed(&self, rebuild: &mut Rebuild, tally: &mut Tally) {
        let chunk = rebuild.chunk.clone();
        let view = self.chunks.view(&chunk);
        let changed = chunk.take_stored_changes();
        self.put_by_decoding(rebuild, &view, &changed, tally);
    }

    fn put_all(&self, rebuild: &Rebuild, mut decoded: Decoded, held: &Ranges, rows: &Ranges) {
        for target in &rebuild.targets {
            if let Some(blocks) = decoded.nodes[target.node].take() {
                self.put(rebuild, target, blocks, held, rows);
            }
        }
    }

    /// Queues the writing of `rows` to one target, out of `blocks`, which has the rows `held`.
    fn put(&self, rebuild: &Rebuild, target: &Target, mut blocks: Blocks, held: &Ranges, rows: &Ranges) {
        let geometry = &rebuild.chunk.geometry;
        let row_bytes = geometry.node_bytes(1);
        let kept = held.values().enumerate().filter(|(_, row)| rows.contains(*row));
        for (to, (from, _)) in kept.enumerate() {
            if to != from {
                blocks.bytes.copy_within(from * row_bytes..(from + 1) * row_bytes, to * row_bytes);
            }
        }

        let shard = rebuild.chunk.shard(target.node);
        let indexes = shard.blocks_of(rows);
        let length = geometry.node_bytes(rows.count());
        let ticket = target
            .disk
            .submit(Lane::Write, move |disk| disk.write_rebuilt(&shard, &indexes, blocks.bytes, &blocks.bad));
        self.chunks.write_behind().add(vec![ticket], length);
    }
}

/// Waits for the answers. Also returns the nodes that sent nothing.
fn collect_replies(questions: Vec<Question>, tally: &mut Tally) -> (Vec<(usize, Reply)>, NodeSet) {
    let mut replies = Vec::new();
    let mut silent = NodeSet::EMPTY;
    for Question { node, slot, answer } in questions {
        let reply = answer().unwrap_or(Reply { sent: None, bad: Ranges::default(), bytes_read: 0 });
        tally.count(slot, reply.bytes_read, reply.sent.as_ref().map_or(0, |sent| sent.len()));
        if reply.sent.is_none() {
            silent.insert(node);
        }
        replies.push((node, reply));
    }
    (replies, silent)
}
