//! A disk's label: whose disk it is, how far it has come, and the way into the pool.

use serde::{Deserialize, Serialize};

use super::{ChunkId, FORMAT_VERSION, Group, Shard, v1};
use crate::base::frame::{Frame, FrameError};
use crate::base::id::Id;
use crate::base::process::Process;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub pool: Id,
    pub disk: Id,
}

/// Who has the pool open for writing. It is needed because `flock` does not cross NFS or sshfs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub process: Process,
    /// The process reaches this disk through a filesystem of its own machine.
    pub is_local: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Label {
    pub identity: Identity,
    pub sequence: u64,
    /// The journal holds the groups after this one.
    pub checkpoint: Group,
    /// Known to be committed. No later group has been written in place on this disk.
    pub decided: Group,
    /// If set, shards that changed after this group may be missing or old here.
    pub behind_since: Option<Group>,
    /// The pool was closed in good order, and the journal is empty.
    pub clean: bool,
    /// Marks the journal's records, so that leftovers from before the checkpoint are not taken for them.
    pub journal_salt: Id,
    pub owner: Option<Owner>,
    /// The last few shards that checkpoints wrote, with their stamps. If one is older than
    /// this says, the shards are not those that the label was written beside.
    pub recent: Vec<(Shard, Group)>,
    /// The store's state as of `decided`.
    #[serde(with = "serde_bytes")]
    pub state: Vec<u8>,
    /// The version of the format that it was read in.
    #[serde(skip)]
    pub version: u32,
}

impl Label {
    pub const FRAME: Frame = Frame { magic: b"mendfsLB", version: FORMAT_VERSION, body_bytes_max: 32 << 20 };
    pub const RECENT_MAX: usize = 4;

    /// Decodes a frame of this version or an older one.
    pub fn open(frame: &[u8]) -> Result<Self, FrameError> {
        match Self::FRAME.open::<Self>(frame) {
            Err(FrameError::Version(v1::VERSION)) => v1::label(frame),
            Ok(label) if label.is_valid() => Ok(Self { version: FORMAT_VERSION, ..label }),
            Ok(_) => Err(FrameError::Damaged),
            Err(error) => Err(error),
        }
    }

    fn is_valid(&self) -> bool {
        self.recent.len() <= Self::RECENT_MAX && self.recent.iter().all(|(shard, _)| shard.is_valid())
    }

    pub fn add_recent(&mut self, shard: Shard, stamp: Group) {
        self.forget_recent(shard.chunk);
        self.recent.insert(0, (shard, stamp));
        self.recent.truncate(Self::RECENT_MAX);
    }

    pub fn forget_recent(&mut self, chunk: ChunkId) {
        self.recent.retain(|(shard, _)| shard.chunk != chunk);
    }
}
