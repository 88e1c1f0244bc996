//! The catalog's pages in memory, below SQLite's own small cache.
//!
//! Unlike that, it can be filled by anyone, without the filesystem's lock, and many pages at a time.

use std::collections::HashSet;
use std::sync::Arc;

use hashlink::LruCache;

use super::file::{PAGE_BYTES, PageNumber};
use crate::base::memory::share_bytes;

pub struct Pages {
    cache: LruCache<PageNumber, Arc<[u8]>>,
    fills_under_way: usize,
    /// While any fill is under way: the pages of which it may have read an old version.
    changed: HashSet<PageNumber>,
}

/// A page with `contents`, in the memory of `old` if nobody else has that. The allocator keeps what is freed for the
/// thread that first had it, so a cache that many threads fill would otherwise take several times its size.
pub fn recycle(old: Option<Arc<[u8]>>, contents: &[u8]) -> Arc<[u8]> {
    if let Some(mut page) = old
        && let Some(bytes) = Arc::get_mut(&mut page)
    {
        bytes.copy_from_slice(contents);
        return page;
    }
    contents.into()
}

impl Pages {
    pub fn new() -> Self {
        let cache = LruCache::new(share_bytes(16 << 20..=2 << 30) / PAGE_BYTES);
        Self { cache, fills_under_way: 0, changed: HashSet::new() }
    }

    pub fn set_size(&mut self, bytes: u64) {
        self.cache.set_capacity((bytes / PAGE_BYTES as u64).clamp(256, u32::MAX.into()) as usize);
    }

    pub fn clear(&mut self) {
        self.cache.clear();
    }

    pub fn capacity(&self) -> usize {
        self.cache.capacity()
    }

    pub fn get(&mut self, number: PageNumber) -> Option<Arc<[u8]>> {
        self.cache.get(&number).cloned()
    }

    /// To be called after a page has changed, with its contents if they are at hand.
    pub fn note_change(&mut self, number: PageNumber, contents: Option<&[u8]>) {
        if self.fills_under_way > 0 {
            self.changed.insert(number);
        }
        let old = self.cache.remove(&number);
        if let Some(contents) = contents {
            let page = recycle(old.or_else(|| self.make_room()), contents);
            self.cache.insert(number, page);
        }
    }

    /// If the cache is full, takes out the page that was used least lately.
    pub fn make_room(&mut self) -> Option<Arc<[u8]>> {
        let is_full = self.cache.len() >= self.cache.capacity();
        is_full.then(|| self.cache.remove_lru()).flatten().map(|(_, page)| page)
    }

    /// To be called before pages are read for `offer`.
    pub fn begin_fill(&mut self) {
        self.fills_under_way += 1;
    }

    pub fn wants(&self, number: PageNumber) -> bool {
        !self.changed.contains(&number) && !self.cache.contains_key(&number)
    }

    /// For a page that was read since `begin_fill`.
    pub fn offer(&mut self, number: PageNumber, page: Arc<[u8]>) {
        if self.wants(number) {
            self.cache.insert(number, page);
        }
    }

    pub fn finish_fill(&mut self) {
        self.fills_under_way -= 1;
        if self.fills_under_way == 0 {
            self.changed.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fill_never_brings_back_a_page_that_changed_meanwhile() {
        let mut pages = Pages::new();
        pages.begin_fill();
        pages.note_change(1, Some(&[9; PAGE_BYTES]));
        pages.note_change(2, None);
        (1..=3).for_each(|number| pages.offer(number, [7; PAGE_BYTES].into()));
        pages.finish_fill();
        assert_eq!([1, 2, 3].map(|number| pages.get(number).map(|page| page[0])), [Some(9), None, Some(7)]);
    }

    #[test]
    fn a_page_is_used_again_unless_somebody_still_reads_it() {
        let mut pages = Pages::new();
        pages.set_size(0);
        (1..=256).for_each(|number| pages.note_change(number, Some(&[1; PAGE_BYTES])));
        let oldest = pages.cache.peek(&1).unwrap().as_ptr();
        pages.note_change(257, Some(&[2; PAGE_BYTES]));
        let held = pages.get(257).unwrap();
        assert_eq!((held.as_ptr(), held[0], pages.get(1)), (oldest, 2, None));

        pages.note_change(257, Some(&[3; PAGE_BYTES]));
        assert_eq!((held[0], pages.get(257).unwrap()[0]), (2, 3));
    }
}
