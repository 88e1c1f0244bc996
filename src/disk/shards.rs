//! Shard files as a whole: making, finishing, trimming, syncing and removing them.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::Disk;
use super::blocks::ignore_absent;
use super::calls::Need;
use super::guard::is_full;
use super::reader::Reader;
use super::redo::Step;
use super::table::Table;
use super::volume::Name;
use crate::base::buffer::Buffer;
use crate::base::ranges::Ranges;
use crate::format::{ChunkId, Group, Header, Shard};

impl Disk {
    /// The newest header in the file itself, whatever the journal holds.
    pub(super) fn file_header(&self, shard: &Shard) -> io::Result<Option<Header>> {
        Reader::new(self, shard).header(|_| false)
    }

    pub(super) fn write_header(&self, shard: &Shard, header: &Header) -> io::Result<()> {
        let mut table = Table::load_start(self, shard)?;
        table.put_header(header);
        table.store()
    }

    /// The file's length, if there is one. The next read sees the file that now has the shard's name.
    pub(super) fn reopen_shard(&self, shard: &Shard) -> io::Result<Option<u64>> {
        match self.length(Name::Shard(shard.chunk)) {
            Ok(length) => Ok(Some(length)),
            Err(_) => self.probe().map(|()| None),
        }
    }

    /// Writes the file's stamp once more. After a failed sync, only a new write makes it durable.
    pub fn renew_stamp(&self, shard: &Shard) -> io::Result<()> {
        self.file_header(shard)?.map_or(Ok(()), |header| self.write_header(shard, &header))
    }

    /// Cuts off whatever lies in the file after the last of `rows`, and mends a damaged copy of its table.
    pub fn tidy_shard(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        let Some(length) = self.reopen_shard(shard)? else { return Ok(()) };
        let end = shard.file_bytes(rows);
        if length > end {
            self.note_unsynced(shard.chunk);
            ignore_absent(self.perform(Name::Shard(shard.chunk), Step::SetLength(end)))?;
        }
        if !shard.is_chained {
            return Ok(());
        }

        self.try_healing(shard, || {
            let count = Table::mend(self, shard, rows)?;
            self.errors.checksum.fetch_add(count.into(), Relaxed);
            self.errors.mended_files.fetch_add(count.into(), Relaxed);
            Ok(())
        })
    }

    /// Makes the file of a new chunk's shard, with stamp 0.
    pub fn create_shard(&self, shard: &Shard) -> io::Result<()> {
        self.perform(Name::Shard(shard.chunk), Step::Create)?;
        let mut table = Table::blank(self, shard);
        table.put_header(&Header::uniform(0));
        table.store()
    }

    /// Starts a shard afresh. It has no header, and so is not read, until `finish_shard`.
    pub fn begin_shard(&self, shard: &Shard) -> io::Result<()> {
        let existed = self.reopen_shard(shard)?.is_some();
        self.remove_shard(shard.chunk)?;
        if existed {
            // The old header must be gone for good before new blocks can lie behind it.
            self.sync_shards()?;
        }
        self.perform(Name::Shard(shard.chunk), Step::Create)
    }

    /// Writes blocks of a shard that was begun. Those in `lost` are marked as unknown.
    pub fn write_rebuilt(&self, shard: &Shard, blocks: &Ranges, bytes: Buffer, lost: &Ranges) -> io::Result<()> {
        let sums = self.sums_of(shard, blocks, &bytes, lost);
        self.rebuilt_sums.lock().entry(shard.chunk).or_default().extend(sums);
        self.write_contents(shard, blocks, Bytes::from_owner(bytes))
    }

    /// Writes the checksums of all that `write_rebuilt` was given, for the version `stamp`.
    pub fn write_rebuilt_sums(&self, shard: &Shard, stamp: Group) -> io::Result<()> {
        let sums = self.rebuilt_sums.lock().remove(&shard.chunk).unwrap_or_default();
        let mut table = Table::blank(self, shard);
        table.put_sums(&sums, &Header::uniform(stamp), stamp, true);
        table.store()
    }

    /// Declares a shard whose blocks and checksums have all been written and synced to be the version `stamp`.
    pub fn finish_shard(&self, shard: &Shard, stamp: Group) -> io::Result<()> {
        self.overlay.lock().forget(shard.chunk);
        self.write_header(shard, &Header::uniform(stamp))
    }

    /// Lets go of what is in memory of a shard that was begun and will not be finished.
    pub fn forget_rebuilt(&self, chunk: ChunkId) {
        self.rebuilt_sums.lock().remove(&chunk);
    }

    pub fn remove_shard(&self, chunk: ChunkId) -> io::Result<()> {
        self.overlay.lock().forget(chunk);
        self.forget_rebuilt(chunk);
        self.unhealed.lock().remove(&chunk);
        self.errors.forget(chunk);
        self.label.lock().forget_recent(chunk);
        self.note_unsynced(chunk);
        self.perform(Name::Shard(chunk), Step::Remove)
    }

    /// The shards that the label names.
    pub fn recent_shards(&self) -> Vec<ChunkId> {
        self.label.lock().recent.iter().map(|(shard, _)| shard.chunk).collect()
    }

    /// Removes a shard that nothing refers to. The label lets go of it first, or a crash would make it seem lost.
    pub fn remove_stray_shard(&self, chunk: ChunkId) -> io::Result<()> {
        if self.recent_shards().contains(&chunk) {
            self.write_label(&[1, 0], |label| label.forget_recent(chunk))?;
        }
        self.remove_shard(chunk)
    }

    /// Durably removes every shard whose id is `from` or more.
    pub fn remove_shards_from(&self, mut from: ChunkId) -> io::Result<()> {
        loop {
            let shards = self.list_shards(from)?;
            for chunk in &shards {
                self.remove_shard(*chunk)?;
            }
            match shards.last().and_then(|last| last.checked_add(1)) {
                Some(next) => from = next,
                None => return self.sync_shards(),
            }
        }
    }

    pub fn allocate_rows(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        for run in shard.runs(&shard.blocks_of(rows)) {
            self.note_unsynced(shard.chunk);
            match self.perform_as(Need::Wish, Name::Shard(shard.chunk), Step::Allocate(run.bytes())) {
                // Nothing stored depends on it, and the reserve is for what does.
                Err(error) if is_full(&error) => break,
                other => ignore_absent(other)?,
            }
        }
        Ok(())
    }

    pub(super) fn punch_rows(&self, shard: &Shard, rows: &Ranges) -> io::Result<()> {
        for run in shard.runs(&shard.blocks_of(rows)) {
            self.note_unsynced(shard.chunk);
            ignore_absent(self.perform(Name::Shard(shard.chunk), Step::Punch(run.bytes())))?;
        }
        Ok(())
    }

    pub(super) fn note_unsynced(&self, chunk: ChunkId) {
        self.unsynced.lock().insert(chunk);
    }

    pub fn is_rebuilding(&self) -> bool {
        !self.rebuilt_sums.lock().is_empty()
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.lock().is_empty()
    }

    /// Makes all writes to shards so far durable.
    pub fn sync_shards(&self) -> io::Result<()> {
        let chunks = std::mem::take(&mut *self.unsynced.lock());
        let names: Vec<Name> = chunks.into_iter().map(Name::Shard).collect();
        self.sync(&names)
    }

    /// The next few shards from `from` on; none if there are no more.
    pub fn list_shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>> {
        self.look(|volume| volume.shards(from))
    }
}
