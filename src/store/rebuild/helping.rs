//! What a repair or a scrub asks of one disk, and the helper's side of it.
//!
//! A helper beside a local disk and one on another host both run `answer`. Each reply
//! says how much was read, and what was sent is the reply itself, so both figures are
//! counted where they arise.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::code::{self, BLOCK_BYTES, NodeMask, RepairPlan, Spec};
use crate::disk::volume::Access;
use crate::disk::{Disk, Lane};
use crate::format::{Group, Shard, Slot};
use crate::store::chunk::View;

/// More than the longest span of any code.
const REQUEST_BYTES_MAX: u64 = 16 << 20;
const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Task {
    /// Send nothing; only say which blocks are bad.
    Verify,
    /// Send the rows as they are.
    Send,
    /// Send this node's part of the plan that rebuilds `lost`, for a window of the shard.
    Help { spec: Spec, lost: u8, available: NodeMask, window: Range<u64> },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub shard: Shard,
    pub stamp: Group,
    /// The rows to read. Any others in a window count as zero.
    pub rows: Ranges,
    pub task: Task,
}

pub struct Reply {
    /// `None` if the shard is missing or is another version.
    pub sent: Option<Buffer>,
    /// Blocks that failed their checksum. What was sent is wrong wherever they went into it.
    pub bad: Ranges,
    pub bytes_read: u64,
}

/// Waits for a reply. `None` if none will come.
pub type Answer = Box<dyn FnOnce() -> Option<Reply>>;

/// The helpers on other hosts.
pub trait Helpers {
    /// `None` if the disk has no working helper.
    fn ask(&self, slot: Slot, request: &Request) -> Option<Answer>;
}

pub struct NoHelpers;

impl Helpers for NoHelpers {
    fn ask(&self, _: Slot, _: &Request) -> Option<Answer> {
        None
    }
}

impl Request {
    fn row_bytes(&self) -> u64 {
        u64::from(self.shard.row_blocks) * BLOCK
    }

    /// The rows that a window of the shard touches.
    fn rows_of(&self, window: &Range<u64>) -> Range<u32> {
        (window.start / self.row_bytes()) as u32..window.end.div_ceil(self.row_bytes()) as u32
    }

    fn plan(&self) -> Option<(Arc<dyn RepairPlan>, &Range<u64>)> {
        let Task::Help { spec, lost, available, window } = &self.task else { return None };
        let code = code::build(*spec).ok().filter(|code| code.row_blocks() == usize::from(self.shard.row_blocks))?;
        let plan = code.repair_plan((*lost).into(), *available)?;

        let span = plan.span_bytes() as u64;
        let is_valid = plan.helpers().contains(&self.shard.node.into())
            && window.start < window.end
            && window.end - window.start <= REQUEST_BYTES_MAX
            && window.start < u64::from(self.shard.blocks_max()) * BLOCK
            && window.start.is_multiple_of(span)
            && window.end.is_multiple_of(span)
            && self.rows.within(self.rows_of(window)) == self.rows;
        is_valid.then_some((plan, window))
    }

    /// The size of what a helper sends for this; `None` if the request makes no sense.
    pub fn reply_bytes(&self) -> Option<usize> {
        let rows_bytes = u64::from(self.rows.count()) * self.row_bytes();
        if !self.shard.is_valid() || self.rows.end() > self.shard.rows_max || rows_bytes > 2 * REQUEST_BYTES_MAX {
            return None;
        }
        match self.task {
            Task::Verify => Some(0),
            Task::Send => Some(rows_bytes as usize),
            Task::Help { .. } => {
                let (plan, window) = self.plan()?;
                Some(plan.sent_bytes(self.shard.node.into(), (window.end - window.start) as usize))
            }
        }
    }
}

/// Spreads `bytes`, which hold `rows`, over all of `covered`, with zeros for the other rows.
fn with_holes(bytes: Buffer, rows: &Ranges, covered: Range<u32>, row_bytes: usize) -> Buffer {
    if rows.count() as usize == covered.len() {
        return bytes;
    }
    let mut spread = Buffer::zeroed(covered.len() * row_bytes);
    for (row, bytes) in rows.values().zip(bytes.chunks(row_bytes)) {
        spread[(row - covered.start) as usize * row_bytes..][..row_bytes].copy_from_slice(bytes);
    }
    spread
}

fn help(disk: &Disk, request: &Request, plan: &dyn RepairPlan, window: &Range<u64>) -> io::Result<Reply> {
    let node = usize::from(request.shard.node);
    let row_blocks = u32::from(request.shard.row_blocks);
    let reads = plan.reads(node);
    let blocks_of = |row: u32| reads.iter().map(move |block| row * row_blocks + *block as u32);
    let blocks: Ranges = request.rows.values().flat_map(blocks_of).collect();

    let fetched = disk.read_blocks(&request.shard, request.stamp, &blocks, Access::Direct)?;
    let Some(found) = fetched.blocks else {
        return Ok(Reply { sent: None, bad: Ranges::default(), bytes_read: fetched.bytes_read });
    };
    let read = with_holes(found.bytes, &request.rows, request.rows_of(window), reads.len() * BLOCK_BYTES);

    // Only where rows are single blocks can a window start or end inside one.
    let before = (window.start % request.row_bytes()) as usize;
    let after = (window.end.next_multiple_of(request.row_bytes()) - window.end) as usize;
    let mut sent = Buffer::dirty(plan.sent_bytes(node, (window.end - window.start) as usize));
    plan.help(node, window.start, &read[before..read.len() - after], &mut sent);
    Ok(Reply { sent: Some(sent), bad: found.bad, bytes_read: fetched.bytes_read })
}

/// Reads and verifies what `request` names, and forms what is to be sent.
pub fn answer(disk: &Disk, request: &Request) -> io::Result<Reply> {
    if request.reply_bytes().is_none() {
        return Err(io::Error::other("the request makes no sense"));
    }
    if let Some((plan, window)) = request.plan() {
        return help(disk, request, &*plan, window);
    }

    let blocks = request.shard.blocks_of(&request.rows);
    let fetched = disk.read_blocks(&request.shard, request.stamp, &blocks, Access::Direct)?;
    let Some(found) = fetched.blocks else {
        return Ok(Reply { sent: None, bad: Ranges::default(), bytes_read: fetched.bytes_read });
    };
    let sent = if matches!(request.task, Task::Verify) { Buffer::dirty(0) } else { found.bytes };
    Ok(Reply { sent: Some(sent), bad: found.bad, bytes_read: fetched.bytes_read })
}

/// A node that has been asked for something.
pub(super) struct Question {
    pub node: usize,
    pub slot: Slot,
    pub answer: Answer,
}

/// Asks one node for `rows`. A helper on the disk's own host is given `remote`, and one here `local`.
/// The view need not be kept meanwhile: the stamp makes sure that the reply is of its version.
pub(super) fn ask(
    view: &View,
    helpers: &dyn Helpers,
    node: usize,
    rows: &Ranges,
    [local, remote]: [&Task; 2],
) -> Question {
    let place = view.place(node);
    let shard = view.chunk.shard(node);
    let request = |task: &Task| Request { shard, stamp: place.stamp, rows: rows.clone(), task: task.clone() };

    let (disk, lane, local) = (view.disk(node), view.chunk.read_lane(Lane::Upkeep), request(local));
    let ask_here = move || disk.map(|disk| disk.submit(lane, move |disk| answer(disk, &local)));
    // A helper elsewhere sees the files, but not the overlay.
    let from_afar = if view.chunk.is_all_in_place() { helpers.ask(place.slot, &request(remote)) } else { None };
    let answer: Answer = match from_afar {
        Some(reply) => Box::new(move || reply().or_else(|| ask_here()?.wait())),
        None => {
            let ticket = ask_here();
            Box::new(move || ticket?.wait())
        }
    };
    Question { node, slot: place.slot, answer }
}
