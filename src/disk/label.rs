//! A disk's label: whose disk it is, how far it has come, and the way into the pool.
//!
//! There are two copies, never written at the same time. The intact one with the
//! higher sequence number counts.

use std::io;

use serde::{Deserialize, Serialize};

use super::volume::{Access, Name};
use super::{Disk, FORMAT_VERSION};
use crate::base::frame::{Frame, FrameError, HEAD_BYTES};
use crate::base::id::Id;
use crate::format::Group;

pub const FRAME: Frame = Frame { magic: b"mendfsLB", version: FORMAT_VERSION, body_bytes_max: 32 << 20 };

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub pool: Id,
    pub disk: Id,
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
    /// The store's state as of `decided`.
    #[serde(with = "serde_bytes")]
    pub state: Vec<u8>,
}

impl Disk {
    /// Reads the frame at `offset` of a file of `file_bytes`; returns it with the size it has there.
    pub(super) fn read_frame<T: serde::de::DeserializeOwned>(
        &self,
        frame: &Frame,
        name: Name,
        offset: u64,
        file_bytes: u64,
    ) -> Result<(T, usize), FrameError> {
        let read = |length: usize| {
            let mut bytes = vec![0; length];
            self.read(name, offset, &mut bytes, Access::Random).ok().map(|_| bytes)
        };
        let length = read(HEAD_BYTES).and_then(|head| frame.length(&head));
        let length = length.filter(|length| offset + *length as u64 <= file_bytes);
        let bytes = length.and_then(read).ok_or(FrameError::Damaged)?;
        Ok((frame.open(&bytes)?, bytes.len()))
    }

    pub(super) fn read_label(&self, copy: u8) -> Result<Label, FrameError> {
        let name = Name::Label(copy);
        let file_bytes = self.guard.call(|volume| volume.length(name)).unwrap_or(0);
        self.read_frame(&FRAME, name, 0, file_bytes).map(|(label, _)| label)
    }

    /// Changes the label and writes it to `copies`, one after the other.
    pub fn write_label(&self, copies: &[u8], change: impl FnOnce(&mut Label)) -> io::Result<()> {
        let bytes = {
            let mut label = self.label.lock();
            change(&mut label);
            label.sequence += 1;
            label.behind_since = self.behind_since();
            FRAME.seal(&*label)
        };
        // A directory that someone has emptied must stay empty.
        self.guard.call(|volume| volume.probe())?;
        for &copy in copies {
            let name = Name::Label(copy);
            self.guard.call_with_reserve(|volume| volume.create(name))?;
            self.write(name, 0, &bytes, Access::Random)?;
            self.guard.call(|volume| volume.sync(&[name]))?;
        }
        Ok(())
    }
}
