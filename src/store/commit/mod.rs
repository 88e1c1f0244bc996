//! Transaction groups: the open one, committing it, checkpoints, and recovery after a crash.
//!
//! `protocol` has the order of a commit's steps, and `recovery` what follows from it.

mod admission;
mod checkpoint;
mod open_group;
mod protocol;
mod recovery;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use self::open_group::OpenGroup;
pub use self::open_group::{Closed, Pressure};
pub use self::recovery::Strictness;
pub(super) use self::recovery::recover;
use super::chunk::{Chunk, Chunks};
use super::roster::Roster;
use super::space::Space;
use crate::base::error::Result;
use crate::format::{COUNTER_BITS, ChunkId, Group, State, epoch_of};

/// The pool as of the last committed group.
struct Committed {
    position: Group,
    state: State,
    /// The chunks changed since the last checkpoint. They stay in memory, which keeps their `occupied` rows.
    touched: BTreeMap<ChunkId, Arc<Chunk>>,
}

pub(super) struct Groups {
    roster: Arc<Roster>,
    space: Arc<Space>,
    chunks: Arc<Chunks>,
    committed: Mutex<Committed>,
    open: Mutex<OpenGroup>,
}

/// The right to commit. While it is held, what the disks hold changes only by streaming.
pub struct Turn<'a> {
    groups: &'a Groups,
    committed: MutexGuard<'a, Committed>,
}

impl Groups {
    /// The groups of a pool that stands at `position`, in `state`.
    fn new(roster: Roster, position: Group, state: State) -> Result<Self> {
        let roster = Arc::new(roster);
        roster.note_quorum(&state.pool, Some(position));
        let space = Arc::new(Space::new(roster.clone()));
        let chunks = Arc::new(Chunks::new(roster.clone(), space.clone()));

        let catalog = state.pool.catalog.iter().map(|layout| chunks.load(layout.clone()));
        let open = OpenGroup::new(state.pool.counters.clone(), catalog.collect::<Result<_>>()?);
        let committed = Committed { position, state, touched: BTreeMap::new() };
        Ok(Self { roster, space, chunks, committed: Mutex::new(committed), open: Mutex::new(open) })
    }

    /// The parts below, which recovery has made.
    pub fn parts(&self) -> (Arc<Roster>, Arc<Space>, Arc<Chunks>) {
        (self.roster.clone(), self.space.clone(), self.chunks.clone())
    }

    pub fn turn(&self) -> Turn<'_> {
        Turn { groups: self, committed: self.committed.lock() }
    }
}

impl Turn<'_> {
    fn next_group(&self) -> Group {
        let position = self.committed.position;
        let epoch = self.committed.state.history.last_epoch();
        if epoch_of(position) == epoch { position + 1 } else { epoch << COUNTER_BITS | 1 }
    }
}
