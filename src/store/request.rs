//! What a repair or a scrub asks of one disk, and the helper's side of it.
//!
//! A helper beside a local disk and one on another host both run `answer`. Each reply
//! says how much was read, and what was sent is the reply itself, so both figures are
//! counted where they arise.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Store;
use super::chunk::{Chunk, Stored};
use super::layout::Slot;
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::ranges::Ranges;
use crate::code::{self, BLOCK_BYTES, NodeMask, RepairPlan, Spec};
use crate::disk::volume::Access;
use crate::disk::{Disk, Group, Shard};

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

/// Follows long work, and may slow it down or call it off.
pub trait Pace {
    fn advance(&self, bytes: u64) -> Result<()>;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub bytes_read: u64,
    pub bytes_sent: u64,
}

/// What a repair or a scrub has done so far.
#[derive(Debug, Default)]
pub struct Tally {
    pub helpers: BTreeMap<Slot, Traffic>,
    pub bytes_rebuilt: u64,
    /// What decoding the same rows from k nodes takes.
    pub bytes_conventional: u64,
    pub blocks_healed: u64,
    pub bytes_verified: u64,
}

impl Tally {
    pub(super) fn count(&mut self, slot: Slot, bytes_read: u64, bytes_sent: usize) {
        let traffic = self.helpers.entry(slot).or_default();
        traffic.bytes_read += bytes_read;
        traffic.bytes_sent += bytes_sent as u64;
    }
}

impl Request {
    fn plan(&self) -> Option<(std::sync::Arc<dyn RepairPlan>, &Range<u64>)> {
        let Task::Help { spec, lost, available, window } = &self.task else { return None };
        let code = code::build(*spec).ok().filter(|code| code.row_blocks() == usize::from(self.shard.row_blocks))?;
        let plan = code.repair_plan((*lost).into(), *available)?;
        let (span, row_bytes) = (plan.span_bytes() as u64, u64::from(self.shard.row_blocks) * BLOCK);
        let is_valid = plan.helpers().contains(&self.shard.node.into())
            && window.start < window.end
            && window.end - window.start <= REQUEST_BYTES_MAX
            && window.start < u64::from(self.shard.blocks_max()) * BLOCK
            && window.start.is_multiple_of(span)
            && window.end.is_multiple_of(span)
            && self.rows.within((window.start / row_bytes) as u32..window.end.div_ceil(row_bytes) as u32) == self.rows;
        is_valid.then_some((plan, window))
    }

    /// The size of what a helper sends for this; `None` if the request makes no sense.
    pub fn reply_bytes(&self) -> Option<usize> {
        let rows_bytes = u64::from(self.rows.count()) * u64::from(self.shard.row_blocks) * BLOCK;
        if !self.shard.is_valid() || self.rows.end() > self.shard.rows_max || rows_bytes > 2 * REQUEST_BYTES_MAX {
            return None;
        }
        match self.task {
            Task::Verify => Some(0),
            Task::Send => Some(rows_bytes as usize),
            Task::Help { .. } => self
                .plan()
                .map(|(plan, window)| plan.sent_bytes(self.shard.node.into(), (window.end - window.start) as usize)),
        }
    }
}

fn help(disk: &Disk, request: &Request, plan: &dyn RepairPlan, window: &Range<u64>) -> io::Result<Reply> {
    let (node, row_blocks) = (usize::from(request.shard.node), u32::from(request.shard.row_blocks));
    let reads = plan.reads(node);
    let blocks: Ranges =
        request.rows.values().flat_map(|row| reads.iter().map(move |block| row * row_blocks + *block as u32)).collect();
    let fetched = disk.read_blocks(&request.shard, request.stamp, &blocks, Access::Direct)?;
    let Some(found) = fetched.blocks else {
        return Ok(Reply { sent: None, bad: Ranges::default(), bytes_read: fetched.bytes_read });
    };
    let (row_bytes, read_row_bytes) = (u64::from(row_blocks) * BLOCK, reads.len() * BLOCK_BYTES);
    let covered = (window.start / row_bytes) as u32..window.end.div_ceil(row_bytes) as u32;
    let mut read = found.bytes;
    if request.rows.count() as usize != covered.len() {
        let mut with_holes = Buffer::zeroed(covered.len() * read_row_bytes);
        for (row, bytes) in request.rows.values().zip(read.chunks(read_row_bytes)) {
            with_holes[(row - covered.start) as usize * read_row_bytes..][..read_row_bytes].copy_from_slice(bytes);
        }
        read = with_holes;
    }
    // Only where rows are single blocks can a window start or end inside one.
    let (before, after) = (window.start % row_bytes, window.end.next_multiple_of(row_bytes) - window.end);
    let mut sent = Buffer::dirty(plan.sent_bytes(node, (window.end - window.start) as usize));
    plan.help(node, window.start, &read[before as usize..read.len() - after as usize], &mut sent);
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
    let fetched =
        disk.read_blocks(&request.shard, request.stamp, &request.shard.blocks_of(&request.rows), Access::Direct)?;
    let (sent, bad) = fetched.blocks.map(|found| (found.bytes, found.bad)).unzip();
    let sent = sent.map(|bytes| if matches!(request.task, Task::Verify) { Buffer::dirty(0) } else { bytes });
    Ok(Reply { sent, bad: bad.unwrap_or_default(), bytes_read: fetched.bytes_read })
}

impl Store {
    /// Asks one node for `rows`. A helper on the disk's own host is given `remote`, and one here `local`.
    /// No lock is held meanwhile: the stamp makes sure that the reply is of the version in `stored`.
    pub(super) fn ask(
        &self,
        helpers: &dyn Helpers,
        chunk: &Chunk,
        stored: &Stored,
        node: usize,
        rows: &Ranges,
        [local, remote]: [&Task; 2],
    ) -> Answer {
        let place = stored.places[node];
        let request = |task: &Task| Request {
            shard: chunk.shard(node),
            stamp: place.stamp,
            rows: rows.clone(),
            task: task.clone(),
        };
        // A helper elsewhere sees the files, but not the overlay.
        let files_are_current = {
            let pending = chunk.pending.lock();
            !pending.in_journal && pending.open.streamed.is_empty()
        };
        let (disk, lane, local) = (self.disk(place.slot), chunk.read_lane(), request(local));
        let ask_here = move || disk.map(|disk| disk.submit(lane, move |disk| answer(disk, &local)));
        match files_are_current.then(|| helpers.ask(place.slot, &request(remote))).flatten() {
            Some(reply) => Box::new(move || reply().or_else(|| ask_here()?.wait())),
            None => {
                let ticket = ask_here();
                Box::new(move || ticket?.wait())
            }
        }
    }
}
