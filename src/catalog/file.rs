//! The file that SQLite sees: the catalog as it is now, or as it was at one moment.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::pages::{Pages, recycle};
use crate::base::buffer::Buffer;
use crate::base::error::{Errno, Error, Result};
use crate::base::ranges::split_at_multiples;
use crate::store::Store;

pub const PAGE_BYTES: usize = 4096;
const CLUSTER_PAGES: PageNumber = 32;
const WARMING_PAGES: PageNumber = 512;

/// Pages are counted from 1.
pub type PageNumber = u32;

pub trait File: Send + Sync {
    fn length(&self) -> u64;

    /// Past its end the file reads as zeros.
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()>;

    fn write(&self, _offset: u64, _bytes: &[u8]) -> Result<()> {
        Err(Errno::ROFS.into())
    }

    fn truncate(&self, _length: u64) -> Result<()> {
        Err(Errno::ROFS.into())
    }

    fn page_count(&self) -> PageNumber {
        PageNumber::try_from(self.length() / PAGE_BYTES as u64).unwrap_or(PageNumber::MAX)
    }

    /// `None` if the page is lost, or there is no such page.
    fn page(&self, number: PageNumber) -> Option<Vec<u8>> {
        let index = number.checked_sub(1).filter(|index| *index < self.page_count())?;
        let mut page = vec![0; PAGE_BYTES];
        self.read(u64::from(index) * PAGE_BYTES as u64, &mut page).ok()?;
        Some(page)
    }
}

fn pages_within(bytes: Range<u64>) -> impl Iterator<Item = PageNumber> {
    split_at_multiples(bytes, PAGE_BYTES as u64).map(|(index, ..)| (index + 1) as PageNumber)
}

/// The catalog's file in the store.
pub struct LiveFile {
    store: Arc<Store>,
    stills: Mutex<Vec<Weak<Still>>>,
    /// Pages that the disks have lost, as SQLite's cache had them.
    rescued: Mutex<HashMap<PageNumber, Vec<u8>>>,
    reads_as_zeros: AtomicBool,
    pages: Mutex<Pages>,
    /// While it is set, a page that is not in memory cannot be read, and is noted as `wanted`.
    keeps_to_memory: AtomicBool,
    wanted: Mutex<Option<PageNumber>>,
}

impl LiveFile {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            stills: Mutex::default(),
            rescued: Mutex::default(),
            reads_as_zeros: false.into(),
            pages: Mutex::new(Pages::new()),
            keeps_to_memory: false.into(),
            wanted: Mutex::default(),
        })
    }

    pub fn set_cache_size(&self, bytes: u64) {
        self.pages.lock().set_size(bytes);
    }

    pub fn empty_cache(&self) {
        self.pages.lock().clear();
    }

    pub fn keep_to_memory(&self) {
        self.keeps_to_memory.store(true, Relaxed);
    }

    pub fn has_missed(&self) -> bool {
        self.wanted.lock().is_some()
    }

    /// Ends `keep_to_memory`, and returns the first page that was missed.
    pub fn take_wanted(&self) -> Option<PageNumber> {
        self.keeps_to_memory.store(false, Relaxed);
        self.wanted.lock().take()
    }

    fn fill(&self, first: PageNumber, count: PageNumber) -> Result<()> {
        let count = count.min(self.page_count().saturating_sub(first - 1));
        let mut bytes = Buffer::dirty(count as usize * PAGE_BYTES);
        self.pages.lock().begin_fill();
        let read = self.store.catalog_file().read(u64::from(first - 1) * PAGE_BYTES as u64, &mut bytes);
        if read.is_ok() {
            (first..).zip(bytes.chunks_exact(PAGE_BYTES)).for_each(|(number, contents)| self.offer(number, contents));
        }
        self.pages.lock().finish_fill();
        read
    }

    fn offer(&self, number: PageNumber, contents: &[u8]) {
        let mut pages = self.pages.lock();
        if !pages.wants(number) {
            return;
        }
        let old = pages.make_room();
        // Fresh memory is slow to touch, and every operation needs this lock.
        drop(pages);
        let page = recycle(old, contents);
        self.pages.lock().offer(number, page);
    }

    /// Brings a page into memory, and its neighbours, which cost no further seek. It needs no lock of the caller's.
    pub fn fetch(&self, number: PageNumber) -> Result<()> {
        let first = (number - 1) / CLUSTER_PAGES * CLUSTER_PAGES + 1;
        self.fill(first, CLUSTER_PAGES).or_else(|_| self.fill(number, 1))
    }

    /// Reads the file from its start until the cache is full, or `goes_on` says no.
    pub fn warm(&self, goes_on: impl Fn() -> bool) {
        let count = self.page_count().min(self.pages.lock().capacity() as PageNumber);
        for first in (1..=count).step_by(WARMING_PAGES as usize).take_while(|_| goes_on()) {
            // What cannot be read is found by whoever needs it.
            let _ = self.fill(first, WARMING_PAGES);
        }
    }

    /// `bytes` lie within the page.
    fn read_page(&self, number: PageNumber, start: usize, bytes: &mut [u8]) -> Result<()> {
        let mut cached = self.pages.lock().get(number);
        if cached.is_none() && number <= self.page_count() {
            if self.keeps_to_memory.load(Relaxed) {
                self.wanted.lock().get_or_insert(number);
                return Err(Errno::AGAIN.into());
            }
            self.fetch(number)?;
            cached = self.pages.lock().get(number);
        }
        match cached {
            Some(page) => bytes.copy_from_slice(&page[start..][..bytes.len()]),
            None => self.store.catalog_file().read(u64::from(number - 1) * PAGE_BYTES as u64 + start as u64, bytes)?,
        }
        Ok(())
    }

    /// The caller keeps writers out meanwhile.
    pub fn still(&self) -> Arc<Still> {
        let still = Arc::new(Still { store: self.store.clone(), length: self.length(), kept: Mutex::default() });
        let mut stills = self.stills.lock();
        stills.retain(|still| still.strong_count() > 0);
        stills.push(Arc::downgrade(&still));
        still
    }

    /// Has every read give zeros while `work` runs.
    pub fn with_zeros<T>(&self, work: impl FnOnce() -> T) -> T {
        self.reads_as_zeros.store(true, Relaxed);
        let result = work();
        self.reads_as_zeros.store(false, Relaxed);
        result
    }

    /// Lets `page` stand in for one that the disks have lost, until it is written.
    pub fn rescue(&self, number: PageNumber, page: &[u8]) {
        self.rescued.lock().insert(number, page.to_vec());
    }

    fn read_rescued(&self, offset: u64, bytes: &mut [u8]) -> Option<()> {
        let rescued = self.rescued.lock();
        let page = rescued.get(&pages_within(offset..offset + 1).next()?)?;
        let start = offset as usize % PAGE_BYTES;
        bytes.copy_from_slice(page.get(start..start + bytes.len())?);
        Some(())
    }

    fn before_changing(&self, bytes: Range<u64>) {
        let stills: Vec<Arc<Still>> = self.stills.lock().iter().filter_map(Weak::upgrade).collect();
        for number in pages_within(bytes) {
            let cached = self.pages.lock().get(number);
            stills.iter().for_each(|still| still.keep(number, cached.clone()));
            self.rescued.lock().remove(&number);
        }
    }
}

/// A transaction that is half in the file must never be committed, so a change that fails stops the store.
impl File for LiveFile {
    fn length(&self) -> u64 {
        self.store.catalog_file().length()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        if self.reads_as_zeros.load(Relaxed) {
            bytes.fill(0);
            return Ok(());
        }
        for (index, start, part) in split_at_multiples(offset..offset + bytes.len() as u64, PAGE_BYTES as u64) {
            let number = PageNumber::try_from(index + 1).unwrap_or(PageNumber::MAX);
            if self.read_rescued(offset + part.start as u64, &mut bytes[part.clone()]).is_none() {
                self.read_page(number, start as usize, &mut bytes[part])?;
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.before_changing(range.clone());
        self.store.catalog_file().write(offset, bytes).map_err(|error| self.store.stop(error))?;
        for (index, _, part) in split_at_multiples(range, PAGE_BYTES as u64) {
            let whole = Some(&bytes[part]).filter(|page| page.len() == PAGE_BYTES);
            self.pages.lock().note_change((index + 1) as PageNumber, whole);
        }
        Ok(())
    }

    fn truncate(&self, length: u64) -> Result<()> {
        let range = length..self.length().max(length);
        self.before_changing(range.clone());
        self.store.catalog_file().truncate(length).map_err(|error| self.store.stop(error))?;
        pages_within(range).for_each(|number| self.pages.lock().note_change(number, None));
        Ok(())
    }
}

/// The catalog's file as it was. It is read from the store, past SQLite's cache, and needs none of the caller's locks.
pub struct Still {
    store: Arc<Store>,
    length: u64,
    /// The pages that have changed since. `None` for one that could not be read.
    kept: Mutex<HashMap<PageNumber, Option<Vec<u8>>>>,
}

impl Still {
    fn stored_page(&self, number: PageNumber) -> Option<Vec<u8>> {
        let mut page = vec![0; PAGE_BYTES];
        let offset = u64::from(number.checked_sub(1)?) * PAGE_BYTES as u64;
        self.store.catalog_file().read(offset, &mut page).ok()?;
        Some(page)
    }

    fn keep(&self, number: PageNumber, cached: Option<Arc<[u8]>>) {
        if number <= self.page_count() {
            self.kept
                .lock()
                .entry(number)
                .or_insert_with(|| cached.map(|page| page.to_vec()).or_else(|| self.stored_page(number)));
        }
    }
}

impl File for Still {
    fn length(&self) -> u64 {
        self.length
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        bytes.fill(0);
        let end = self.length.min(offset + bytes.len() as u64).max(offset);
        for (index, start, part) in split_at_multiples(offset..end, PAGE_BYTES as u64) {
            let number = (index + 1) as PageNumber;
            let stored = self.stored_page(number);
            // A page is kept before it changes. So if it is not kept by now, what was read is still the old one.
            let kept = self.kept.lock().get(&number).cloned();
            let page = kept.unwrap_or(stored).ok_or_else(|| Error::unavailable("a page of the catalog is lost"))?;
            bytes[part.clone()].copy_from_slice(&page[start as usize..][..part.len()]);
        }
        Ok(())
    }
}
