//! Page-aligned buffers, as direct I/O needs them.
//!
//! Each is an anonymous mapping whose size is a power of two. A bounded number
//! are kept for reuse, because touching fresh pages costs more than coding them.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::memory::share_bytes;

const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const STREAM_BYTES_MIN: usize = 128 << 10;
const KEPT_BUFFER_BYTES_MAX: usize = 8 << 20;
/// Of each size.
const SPARE_COUNT_MAX: usize = 1024;

#[derive(Default)]
struct Spare {
    by_capacity: BTreeMap<usize, Vec<MmapMut>>,
    bytes: usize,
}

static SPARE: LazyLock<Mutex<Spare>> = LazyLock::new(Mutex::default);

impl Spare {
    fn take(&mut self, capacity: usize) -> Option<MmapMut> {
        let map = self.by_capacity.get_mut(&capacity)?.pop()?;
        self.bytes -= capacity;
        Some(map)
    }

    /// Makes room at the expense of the size that has the most.
    fn put(&mut self, map: MmapMut) {
        let of_size = self.by_capacity.entry(map.len()).or_default();
        if of_size.len() < SPARE_COUNT_MAX {
            self.bytes += map.len();
            of_size.push(map);
        }
        while self.bytes > share_bytes(32 << 20..=384 << 20) {
            let most = self.by_capacity.iter().max_by_key(|(capacity, maps)| *capacity * maps.len());
            let capacity = most.map_or(0, |(capacity, _)| *capacity);
            self.take(capacity);
        }
    }
}

/// Gives the buffers that are kept for reuse back to the kernel.
pub fn release_spare_buffers() {
    let _released = std::mem::take(&mut *SPARE.lock());
}

pub struct Buffer {
    /// `None` only while being dropped.
    map: Option<MmapMut>,
    length: usize,
}

fn new_map(capacity: usize) -> MmapMut {
    let map = MmapMut::map_anon(capacity).expect("out of memory");
    if capacity >= HUGE_PAGE_BYTES {
        // A device takes only so many separate pages in one request.
        let _ = map.advise(Advice::HugePage);
    } else if capacity >= STREAM_BYTES_MIN {
        // One call is cheaper than a fault for each page.
        let _ = map.advise(Advice::PopulateWrite);
    }
    map
}

impl Buffer {
    /// A buffer that holds whatever its last user left.
    pub fn dirty(length: usize) -> Self {
        let capacity = length.max(PAGE_BYTES).next_power_of_two();
        let reused = SPARE.lock().take(capacity);
        let map = reused.unwrap_or_else(|| new_map(capacity));
        Self { map: Some(map), length }
    }

    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::dirty(length);
        buffer.fill(0);
        buffer
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.length])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let length = self.length;
        self.map.as_mut().map_or(&mut [], |map| &mut map[..length])
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(map) = self.map.take().filter(|map| map.len() <= KEPT_BUFFER_BYTES_MAX) {
            SPARE.lock().put(map);
        }
    }
}
