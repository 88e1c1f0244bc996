//! Where an edit gets the bytes that it keeps.
//!
//! Edits are prepared under a lock that every other call needs, so they should not wait for a disk.
//! One that would is told to give up. Its caller lets go of the lock, fetches the bytes, and tries again.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use super::read::{Part, Target};
use super::striping::{blocks_touched, bytes_of};
use super::{Chunk, Chunks};
use crate::base::buffer::Buffer;
use crate::base::error::{Errno, Result};
use crate::code::BLOCK_BYTES;

struct Fetched {
    chunk: Arc<Chunk>,
    /// What was not changed in memory then is the same now, if this still is.
    stored_version: u64,
    blocks: Range<u32>,
    bytes: Buffer,
}

/// By default it reads from the disks.
#[derive(Default)]
pub struct OldBytes {
    keeps_to_memory: bool,
    fetched: Vec<Fetched>,
    wanted: RefCell<Option<(Arc<Chunk>, Range<u32>)>>,
}

impl OldBytes {
    pub fn from_memory() -> Self {
        Self { keeps_to_memory: true, ..Self::default() }
    }

    /// Whether a read has failed for want of `Store::fetch_wanted`.
    pub fn has_missed(&self) -> bool {
        self.wanted.borrow().is_some()
    }
}

impl Chunks {
    pub fn read_old(&self, old: &OldBytes, chunk: &Arc<Chunk>, offset: u64, bytes: &mut [u8]) -> Result<()> {
        if !old.keeps_to_memory {
            return self.view(chunk).read(offset, bytes);
        }
        let touched = blocks_touched(&(offset..offset + bytes.len() as u64));
        let pending = chunk.pending.lock();
        let parts = [Part::filling(offset, bytes)];
        let mut target = Target::new(&parts, bytes, &pending);
        let unchanged = target.take_changes(&pending, touched.clone().into());
        let mut on_disks = target.keep_rows(&unchanged, &pending.layout.rows);
        let is_current =
            |fetched: &&Fetched| fetched.chunk.id == chunk.id && fetched.stored_version == pending.stored_version;
        for fetched in old.fetched.iter().filter(is_current) {
            for block in on_disks.within(fetched.blocks.clone()).values() {
                target.put(block, &fetched.bytes[(block - fetched.blocks.start) as usize * BLOCK_BYTES..]);
            }
            on_disks.remove(fetched.blocks.clone());
        }
        if on_disks.is_empty() {
            return Ok(());
        }
        old.wanted.borrow_mut().get_or_insert((chunk.clone(), touched));
        Err(Errno::AGAIN.into())
    }

    pub fn fetch_wanted(&self, old: &mut OldBytes) -> Result<()> {
        let Some((chunk, blocks)) = old.wanted.take() else { return Ok(()) };
        let stored_version = chunk.pending.lock().stored_version;
        let mut bytes = Buffer::dirty(blocks.len() * BLOCK_BYTES);
        self.view(&chunk).read(bytes_of(blocks.clone()).start, &mut bytes)?;
        old.fetched.push(Fetched { chunk, stored_version, blocks, bytes });
        Ok(())
    }
}
