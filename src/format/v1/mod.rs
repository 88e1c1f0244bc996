//! Reading format 1. Its records are turned into the present ones as they are read,
//! and are written in the present format when they are next written at all.
//!
//! Its shards are valid as they lie: they have stripes of one row, and no chain.

mod records;

use self::records as old;
use super::{
    Change, ChunkSummary, Config, Label, Layout, Member, Place, PoolRecord, Record, Shape, Shard, State, Summary,
};
use crate::base::frame::{self, Frame, FrameError};
use crate::base::ranges::Ranges;

pub const VERSION: u32 = 1;

pub fn label(frame: &[u8]) -> Result<Label, FrameError> {
    let label: old::Label = Frame { version: VERSION, ..Label::FRAME }.open(frame)?;
    let state: old::State = frame::decode(&label.state).ok_or(FrameError::Damaged)?;
    let catalog = state.catalog.into_iter().map(Layout::from).collect();
    let pool = PoolRecord { config: state.config.into(), counters: state.counters, catalog };
    Ok(Label {
        identity: label.identity,
        sequence: label.sequence,
        checkpoint: label.checkpoint,
        decided: label.decided,
        // Records did not say when a shard was moved, so any shard may be missing.
        behind_since: label.behind_since.map(|_| 0),
        clean: label.clean,
        journal_salt: label.journal_salt,
        owner: None,
        recent: Vec::new(),
        state: frame::encode(&State { history: state.history, pool }),
        version: VERSION,
    })
}

pub fn record(frame: &[u8]) -> Result<Record, FrameError> {
    let record: old::Record = Frame { version: VERSION, ..Record::FRAME }.open(frame)?;
    let summary: old::Summary = frame::decode(&record.summary).ok_or(FrameError::Damaged)?;
    let summary = Summary {
        participants: summary.participants,
        config: summary.config.map(Config::from),
        counters: summary.counters,
        catalog: summary.catalog,
        chunks: summary.chunks.into_iter().map(ChunkSummary::from).collect(),
        removals: summary.removals,
    };
    Ok(Record {
        salt: record.salt,
        group: record.group,
        previous: record.previous,
        summary: frame::encode(&summary),
        changes: record.changes.into_iter().map(Change::from).collect(),
        removals: record.removals,
    })
}

/// A chunk's record in the catalog. It starts with the chunk's id, whose first byte is never below 128.
pub fn layout(blob: &[u8]) -> Option<Layout> {
    frame::decode::<old::Layout>(blob).map(Layout::from)
}

impl From<old::Layout> for Layout {
    fn from(layout: old::Layout) -> Self {
        Self {
            id: layout.id,
            spec: layout.spec,
            shape: Shape { capacity_bytes: None, unit_rows: 1, is_chained: false },
            places: layout.places.into_iter().map(|(slot, stamp)| Place { slot, stamp, placed: 0 }).collect(),
            rows: layout.rows,
            held: layout.held,
            wide: Ranges::default(),
        }
    }
}

impl From<old::Member> for Member {
    fn from(member: old::Member) -> Self {
        let old::Member { id, path, journal_bytes, draining, errors } = member;
        Self { id, path, journal_bytes, draining, errors }
    }
}

impl From<old::Config> for Config {
    fn from(config: old::Config) -> Self {
        Self {
            spec: config.spec,
            chunk_bytes: config.chunk_bytes,
            unit_bytes: Self::default_unit_bytes(config.chunk_bytes, config.spec),
            members: config.members.into_iter().map(|member| member.map(Member::from)).collect(),
            sweep_due: config.sweep_due,
            notes: config.notes,
        }
    }
}

impl From<old::ChunkSummary> for ChunkSummary {
    fn from(summary: old::ChunkSummary) -> Self {
        let old::ChunkSummary { layout, previous, fresh, journaled, punch, allocate } = summary;
        Self { layout: layout.into(), previous, fresh, journaled, punch, allocate }
    }
}

impl From<old::Change> for Change {
    /// The checksums of fresh blocks went straight into the shard.
    fn from(change: old::Change) -> Self {
        let old::Change { chunk, node, row_blocks, band_rows, rows_max, previous, punch, allocate, blocks } = change;
        let shard = Shard { chunk, node, row_blocks, band_rows, rows_max, is_chained: false };
        Self { punch, allocate, blocks, ..Self::none(shard, previous) }
    }
}
