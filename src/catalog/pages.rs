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
        match contents {
            Some(contents) => self.cache.insert(number, contents.into()),
            None => self.cache.remove(&number),
        };
    }

    /// To be called before pages are read for `finish_fill`.
    pub fn begin_fill(&mut self) {
        self.fills_under_way += 1;
    }

    pub fn finish_fill(&mut self, first: PageNumber, bytes: &[u8]) {
        for (number, page) in (first..).zip(bytes.chunks_exact(PAGE_BYTES)) {
            if !self.changed.contains(&number) && !self.cache.contains_key(&number) {
                self.cache.insert(number, page.into());
            }
        }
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
        pages.finish_fill(1, &[7; 3 * PAGE_BYTES]);
        assert_eq!([1, 2, 3].map(|number| pages.get(number).map(|page| page[0])), [Some(9), None, Some(7)]);
    }
}
