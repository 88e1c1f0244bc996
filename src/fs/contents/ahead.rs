//! Noticing that a file or a pack is being read from front to back, and staying ahead of the reader.
//!
//! What is read ahead waits in the kernel's cache of the shards. Half a window is asked for
//! at a time, so that each disk gets runs that are long beside a seek.

use std::ops::Range;

use super::map::{Place, Stretch, parts_by_chunk};
use crate::base::memory::share_bytes;
use crate::format::ChunkId;
use crate::fs::{Fs, Ino};
use crate::store::Part;

const STREAMS_MAX: usize = 32;
const WINDOW_BYTES_MAX: u64 = 64 << 20;
/// The window is so many times what the stream has read.
const GROWTH: u64 = 8;
/// A first read of this size from a file's start is taken for the start of a stream.
const EAGER_BYTES: u64 = 128 << 10;
/// The kernel's requests overtake each other, and a reader of a pack skips files.
const SLACK_BYTES_MAX: u64 = 4 << 20;
/// A stream that has had none of the last so many reads has no claim to memory.
const IDLE_READS: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    File(Ino),
    Pack(ChunkId),
}

struct Stream {
    source: Source,
    first_file: Ino,
    /// The end of the furthest read.
    position: u64,
    read_bytes: u64,
    asked_until: u64,
    last_use: u64,
}

#[derive(Default)]
pub struct Streams {
    streams: Vec<Stream>,
    clock: u64,
}

impl Stream {
    fn is_continued_by(&self, source: Source, read: &Range<u64>) -> bool {
        let slack = self.read_bytes.min(SLACK_BYTES_MAX);
        self.source == source && read.start <= self.position + slack && self.position <= read.start + 2 * slack
    }
}

impl Streams {
    fn window_bytes_max(&self) -> u64 {
        let is_active =
            |stream: &&Stream| stream.asked_until > stream.position && stream.last_use + IDLE_READS > self.clock;
        let active_count = self.streams.iter().filter(is_active).count().max(1);
        WINDOW_BYTES_MAX.min((share_bytes(64 << 20..=512 << 20) / active_count) as u64)
    }

    fn begin(&mut self, source: Source, ino: Ino, start: u64) -> usize {
        if self.streams.len() == STREAMS_MAX {
            self.streams.sort_by_key(|stream| std::cmp::Reverse(stream.last_use));
            self.streams.pop();
        }
        self.streams.push(Stream {
            source,
            first_file: ino,
            position: start,
            read_bytes: 0,
            asked_until: 0,
            last_use: 0,
        });
        self.streams.len() - 1
    }

    /// Takes note of a read of the file `ino`, and returns what should be asked for now. `source` ends at `end`.
    fn note_read(&mut self, source: Source, ino: Ino, read: Range<u64>, end: u64) -> Option<Range<u64>> {
        self.clock += 1;
        let window_bytes_max = self.window_bytes_max();
        let found = self.streams.iter().position(|stream| stream.is_continued_by(source, &read));
        let index = found.unwrap_or_else(|| self.begin(source, ino, read.start));
        let stream = &mut self.streams[index];
        stream.last_use = self.clock;
        // Reading the same bytes again gets nowhere.
        stream.read_bytes += read.end.saturating_sub(stream.position);
        stream.position = stream.position.max(read.end);

        let is_stream = match source {
            Source::File(_) => found.is_some() || (read.start == 0 && read.end >= EAGER_BYTES),
            Source::Pack(_) => stream.first_file != ino,
        };
        let window_bytes = (stream.read_bytes * GROWTH).min(window_bytes_max);
        let wanted = stream.asked_until.max(stream.position)..end.min(stream.position + window_bytes);
        if !is_stream || wanted.is_empty() || wanted.start > stream.position + window_bytes / 2 {
            return None;
        }
        stream.asked_until = wanted.end;
        Some(wanted)
    }
}

impl Fs {
    /// To be called with the `stretches` of each read of a file of `size`.
    pub(super) fn read_ahead(&self, ino: Ino, size: u64, stretches: &[Stretch]) {
        let (Some(first), Some(last)) = (stretches.first(), stretches.last()) else { return };
        let in_file = self.streams.lock().note_read(Source::File(ino), ino, first.range.start..last.range.end, size);
        if let Some(range) = in_file {
            let ahead = self.locked(|state| self.map(state).shown_stretches(ino, range.clone()));
            for (chunk, parts) in parts_by_chunk(&ahead.unwrap_or_default(), range.start) {
                self.store.read_ahead(chunk, parts.iter().map(Part::in_chunk));
            }
        }
        if let Place::Packed(spot) = &last.place {
            let read = spot.offset..spot.offset + last.bytes();
            let in_pack =
                self.streams.lock().note_read(Source::Pack(spot.chunk.id), ino, read, spot.chunk.capacity_bytes());
            if let Some(range) = in_pack {
                self.store.read_ahead(&spot.chunk, [range]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: u64 = 256 << 10;

    #[test]
    fn a_stream_is_read_ahead_once_in_long_runs() {
        let mut streams = Streams::default();
        let mut read = |index: u64| streams.note_read(Source::File(2), 2, index * STEP..(index + 1) * STEP, 1 << 30);
        let asked: Vec<Range<u64>> = (0..4096).filter_map(&mut read).collect();
        assert!(asked.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert_eq!(asked.last().unwrap().end, 1 << 30);
        assert!(asked.len() < 50, "{}", asked.len());
    }

    #[test]
    fn scattered_reads_and_a_single_file_of_a_pack_ask_for_nothing() {
        let mut streams = Streams::default();
        for index in 1..100 {
            let start = index * 37 % 101 * (8 << 20);
            assert_eq!(streams.note_read(Source::File(2), 2, start..start + STEP, 1 << 30), None);
            assert_eq!(streams.note_read(Source::Pack(7), 3, index * STEP..(index + 1) * STEP, 1 << 30), None);
        }
        assert!(streams.note_read(Source::Pack(7), 4, 100 * STEP..101 * STEP, 1 << 30).is_some());
    }
}
