//! Page-aligned buffers, as direct I/O needs them.
//!
//! Each is an anonymous mapping whose size is a power of two. A bounded number
//! are kept for reuse, because touching fresh pages costs more than coding them.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
const SPARE_BYTES_MAX: usize = 32 << 20;
const SPARE_COUNT_MAX: usize = 256;

/// Oldest first.
static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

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
    }
    map
}

impl Buffer {
    /// A buffer that holds whatever its last user left.
    pub fn dirty(length: usize) -> Self {
        let capacity = length.max(PAGE_BYTES).next_power_of_two();
        let reused = {
            let mut spare = SPARE.lock();
            let found = spare.iter().rposition(|map| map.len() == capacity);
            found.map(|index| spare.remove(index))
        };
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

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(map) = self.map.take().filter(|map| map.len() <= SPARE_BYTES_MAX / 4) else {
            return;
        };
        let mut spare = SPARE.lock();
        spare.push(map);
        let mut total: usize = spare.iter().map(|map| map.len()).sum();
        while total > SPARE_BYTES_MAX || spare.len() > SPARE_COUNT_MAX {
            total -= spare.remove(0).len();
        }
    }
}
