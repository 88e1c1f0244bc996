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
    /// `None` if the filesystem makes them as it needs them.
    pub free_inodes: Option<u64>,
    /// An overwrite may take new space.
    pub copies_on_write: bool,
}

/// A place where a disk may be.
pub trait Site: Send + Sync {
    fn path(&self) -> &Path;

    /// Opens the place and writes nothing. A writable volume is locked until it is
    /// dropped; `WouldBlock` means that someone else holds the lock.
    fn attach(&self, writable: bool) -> io::Result<Arc<dyn Volume>>;

    /// Lets a moment pass in which a disk that has gone may come back. Returns false if it never will.
    fn wait_for_disk(&self) -> bool {
        std::thread::sleep(std::time::Duration::from_millis(100));
        true
    }
}

/// Nothing written is durable until `sync` has returned for that name.
pub trait Volume: Send + Sync {
    /// Fills `buffer`, or less of it at the end of the file.
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<usize>;
    /// The file must exist.
    fn write(&self, name: Name, offset: u64, bytes: &[u8], access: Access) -> io::Result<()>;
    /// A hint that these ranges are about to be read.
    fn prefetch(&self, _name: Name, _ranges: &[Range<u64>]) {}

    /// A hint that nothing of the file should be read from the kernel's cache.
    fn evict(&self, _name: Name) {}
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
    /// Fails if the filesystem lacks something that a disk needs. The volume holds no disk that is in use.
    fn check_fit(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space>;
}
