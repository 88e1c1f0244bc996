//! One simulated file: what the kernel's cache holds of it, and what the media do.
//!
//! Nothing that is drawn at random here depends on a file's bytes or on its exact
//! length, since those hold ids and times that differ between runs of one seed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;

pub const PAGE_BYTES: u64 = 4096;
const PAGE: usize = PAGE_BYTES as usize;
const SECTOR_BYTES: usize = 512;

type Page = Arc<[u8; PAGE]>;

static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE]));

/// What a write that is cut short does to its page.
#[derive(Clone, Copy)]
pub enum Tear {
    /// Each sector is old or new.
    Sectors,
    Garbage,
}

#[derive(Clone, Default)]
struct Contents {
    length: u64,
    /// A page that is absent is a hole.
    pages: BTreeMap<u64, Page>,
}

impl Contents {
    fn set(&mut self, number: u64, page: Option<Page>) {
        match page {
            Some(page) => self.pages.insert(number, page),
            None => self.pages.remove(&number),
        };
    }

    fn page(&self, number: u64) -> Page {
        self.pages.get(&number).unwrap_or(&ZEROS).clone()
    }
}

#[derive(Clone, Default)]
pub struct File {
    cache: Contents,
    media: Contents,
    /// Every version of each page since the last sync. Any of them may reach the media.
    dirty: BTreeMap<u64, Vec<Option<Page>>>,
    /// Bad sectors, which work again once they are written.
    unreadable: BTreeSet<u64>,
}

pub fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES)
}

/// Cuts a transfer at page borders: (page, bytes of the page, bytes of the transfer).
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    crate::base::ranges::split_at_multiples(offset..offset + length as u64, PAGE_BYTES)
        .map(|(number, start, part)| (number, start as usize..start as usize + part.len(), part))
}

fn torn(mut old: Page, new: &Page, tear: Tear, random: &mut Rng) -> Page {
    let sectors = Arc::make_mut(&mut old).chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES));
    for (old, new) in sectors {
        match tear {
            Tear::Sectors if random.bool() => old.copy_from_slice(new),
            Tear::Sectors => {}
            Tear::Garbage => random.fill(old),
        }
    }
    old
}

impl File {
    pub fn length(&self) -> u64 {
        self.cache.length
    }

    pub fn page_count(&self) -> u64 {
        self.cache.pages.len() as u64
    }

    pub fn holes_in(&self, bytes: &Range<u64>) -> u64 {
        pages_of(bytes).filter(|number| !self.cache.pages.contains_key(number)).count() as u64
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let count = buffer.len().min(self.cache.length.saturating_sub(offset) as usize);
        for (number, within, part) in pieces(offset, count) {
            if self.unreadable.contains(&number) {
                return Err(io::Error::other("a bad sector"));
            }
            buffer[part].copy_from_slice(&self.cache.pages.get(&number).unwrap_or(&ZEROS)[within]);
        }
        Ok(count)
    }

    fn put(&mut self, number: u64, page: Option<Page>) {
        self.unreadable.remove(&number);
        self.dirty.entry(number).or_default().push(page.clone());
        self.cache.set(number, page);
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (number, within, part) in pieces(offset, bytes.len()) {
            let mut page = self.cache.page(number);
            Arc::make_mut(&mut page)[within].copy_from_slice(&bytes[part]);
            self.put(number, Some(page));
        }
        self.cache.length = self.cache.length.max(offset + bytes.len() as u64);
    }

    /// The media never get these bytes, unless their pages are written again.
    pub fn write_to_cache_only(&mut self, offset: u64, bytes: &[u8]) {
        let dirty = self.dirty.clone();
        self.write(offset, bytes);
        self.dirty = dirty;
    }

    /// Puts the start of `bytes` over one of the file's pages.
    pub fn overwrite_somewhere(&mut self, bytes: &[u8], random: &mut Rng) {
        if let Some(&number) = random.choice(Vec::from_iter(self.cache.pages.keys())) {
            self.write(number * PAGE_BYTES, &bytes[..bytes.len().min(PAGE)]);
        }
    }

    pub fn allocate(&mut self, bytes: &Range<u64>) {
        for number in pages_of(bytes) {
            if !self.cache.pages.contains_key(&number) {
                self.put(number, Some(ZEROS.clone()));
            }
        }
        self.cache.length = self.cache.length.max(bytes.end);
    }

    /// `bytes` are whole pages.
    pub fn punch(&mut self, bytes: &Range<u64>) {
        pages_of(bytes).for_each(|number| self.put(number, None));
    }

    /// `length` is whole pages.
    pub fn set_length(&mut self, length: u64) {
        self.punch(&(length..self.cache.length));
        self.cache.length = length;
    }

    pub fn sync(&mut self) {
        for (number, mut versions) in std::mem::take(&mut self.dirty) {
            self.media.set(number, versions.pop().flatten());
        }
        self.media.length = self.cache.length;
    }

    /// Some of the unsynced writes reach the media, in any order, and the rest never will.
    /// As after a failed sync in Linux, the cache still shows them all.
    pub fn sync_in_part(&mut self, tear: Tear, random: &mut Rng) {
        let share = [0.0, 0.5, 0.9, 1.0][random.usize(..4)];
        for (number, mut versions) in std::mem::take(&mut self.dirty) {
            if random.f32() < share {
                let index = if random.bool() { versions.len() - 1 } else { random.usize(..versions.len()) };
                let page = versions.swap_remove(index).map(|new| match random.u8(..8) {
                    0 => torn(self.media.page(number), &new, tear, random),
                    _ => new,
                });
                self.media.set(number, page);
            }
        }
        let end = self.media.length.div_ceil(PAGE_BYTES);
        if random.f32() < share || end == self.cache.length.div_ceil(PAGE_BYTES) {
            self.media.length = self.cache.length;
        }
        self.media.pages.split_off(&self.media.length.div_ceil(PAGE_BYTES));
    }

    pub fn drop_cache(&mut self) {
        self.cache = self.media.clone();
    }

    /// Changes a page on the media, behind the back of whoever wrote it.
    pub fn spoil_page(&mut self, number: u64, random: &mut Rng) {
        self.sync();
        // A shard that was cut short may still be right, if it ended in zeros. What is not there cannot rot.
        if number * PAGE_BYTES >= self.cache.length {
            return;
        }
        let mut page = self.cache.page(number);
        match random.u8(..4) {
            0 => drop(self.unreadable.insert(number)),
            1 => page = ZEROS.clone(),
            2 => page = self.cache.page(number + 1),
            // Whatever a page holds, its first bytes count.
            _ => Arc::make_mut(&mut page)[random.usize(..48)] ^= 1 << random.u8(..8),
        }
        self.media.set(number, Some(page));
        self.drop_cache();
    }

    pub fn spoil(&mut self, random: &mut Rng) {
        let Some(&number) = random.choice(Vec::from_iter(self.cache.pages.keys())) else { return };
        if random.u8(..5) > 0 {
            return self.spoil_page(number, random);
        }
        self.set_length(number * PAGE_BYTES);
        self.sync();
    }
}
