//! Having the kernel read blocks before they are needed, so that the device can take them in long runs.

use std::io;
use std::ops::Range;

use super::Disk;
use super::volume::Name;
use crate::base::ranges::Ranges;
use crate::format::{Run, Shard};

/// A table of up to this size costs less to read whole than to seek to twice.
const WHOLE_TABLE_BYTES_MAX: usize = 256 << 10;
const TABLES_REMEMBERED: usize = 1024;

impl Disk {
    fn prefetch(&self, shard: &Shard, ranges: &[Range<u64>]) -> io::Result<()> {
        // A few at a time, since a full queue makes the call wait.
        for ranges in ranges.chunks(64) {
            self.look(|volume| {
                volume.prefetch(Name::Shard(shard.chunk), ranges);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Starts reading the shard's header and checksums in one piece, unless that was done lately.
    pub(super) fn prefetch_table(&self, shard: &Shard) -> io::Result<()> {
        let mut tables = self.prefetched_tables.lock();
        if tables.len() >= TABLES_REMEMBERED {
            tables.clear();
        }
        let is_new = tables.insert(shard.chunk);
        drop(tables);
        let table = 0..shard.table_bytes_of(0..shard.blocks_max()).end.min(WHOLE_TABLE_BYTES_MAX) as u64;
        if is_new && self.settings.threads { self.prefetch(shard, &[table]) } else { Ok(()) }
    }

    pub(super) fn prefetch_runs(&self, shard: &Shard, runs: &[Run]) -> io::Result<()> {
        let ranges: Vec<Range<u64>> = runs.iter().map(Run::bytes).collect();
        self.note_read_ahead(ranges.iter().map(|range| range.end - range.start).sum());
        self.prefetch(shard, &ranges)
    }

    /// Starts reading `blocks` and their checksums.
    pub fn prefetch_blocks(&self, shard: &Shard, blocks: &Ranges) -> io::Result<()> {
        self.prefetch_table(shard)?;
        self.prefetch_runs(shard, &shard.runs(blocks))
    }

    /// Has the next reads of the shard come from the media.
    pub fn evict(&self, shard: &Shard) -> io::Result<()> {
        self.prefetched_tables.lock().remove(&shard.chunk);
        self.look(|volume| {
            volume.evict(Name::Shard(shard.chunk));
            Ok(())
        })
    }
}
