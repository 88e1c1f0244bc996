//! What a disk needs from the place that holds its files. The real one is a
//! directory; the simulator's tears and drops writes.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::format::ChunkId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    /// One of two copies.
    Label(u8),
    Journal,
    /// Space held back, to be given up when the disk fills.
    Reserve,
    Shard(ChunkId),
}

/// How a call should use the kernel's cache. It never changes the result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Cached, with readahead. Writes are sent on to the disk as they come.
    Sequential,
    /// Cached, without readahead.
    Random,
    /// Past the cache where possible.
    Direct,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// Equal for volumes that draw on the same free space.
    pub device: u64,
    pub total_bytes: u64,
    pub free_bytes: u64,
}

/// A place where a disk may be.
pub trait Site: Send + Sync {
    fn path(&self) -> &Path;

    /// Opens the place and writes nothing. A writable volume is locked until it is
    /// dropped; `WouldBlock` means that someone else holds the lock.
    fn attach(&self, writable: bool) -> io::Result<Arc<dyn Volume>>;
}

/// Nothing written is durable until `sync` has returned for that name.
pub trait Volume: Send + Sync {
    /// Fills `buffer`, or less of it at the end of the file.
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<usize>;
    /// The file must exist.
    fn write(&self, name: Name, offset: u64, bytes: &[u8], access: Access) -> io::Result<()>;
    /// A hint that these ranges are about to be read.
    fn prefetch(&self, _name: Name, _ranges: &[Range<u64>]) {}
    /// Makes an empty file, unless there is one.
    fn create(&self, name: Name) -> io::Result<()>;
    /// Succeeds if there is no such file.
    fn remove(&self, name: Name) -> io::Result<()>;
    fn length(&self, name: Name) -> io::Result<u64>;
    fn set_length(&self, name: Name, length: u64) -> io::Result<()>;
    /// Takes space for a range, or fails with `Unsupported`.
    fn allocate(&self, name: Name, range: Range<u64>) -> io::Result<()>;
    /// Gives back the space of a range, or fails with `Unsupported`.
    fn punch(&self, name: Name, range: Range<u64>) -> io::Result<()>;
    /// Makes these files' contents, creation or removal durable.
    fn sync(&self, names: &[Name]) -> io::Result<()>;
    /// The first shards from `from` on, in ascending order; none if there are no more.
    fn shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>>;
    /// Makes whatever else a disk's files need around them.
    fn prepare(&self) -> io::Result<()>;
    /// Fails if the volume is no longer at its site or no longer works. It must not wake a sleeping disk.
    fn probe(&self) -> io::Result<()>;
    /// Whether the volume is on a filesystem that only this machine has mounted.
    fn is_local(&self) -> io::Result<bool> {
        Ok(true)
    }
    fn space(&self) -> io::Result<Space>;
}
