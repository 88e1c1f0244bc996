//! Telling the pages that are in use from the free ones.
//!
//! A page that SQLite frees keeps its old rows, and those must never come back. Two
//! records say which pages are free, and either will do: the pointer map, which has an
//! entry for every page, and the freelist.

use std::collections::{BTreeMap, BTreeSet};

use super::record::Reader;
use crate::catalog::file::{File, PAGE_BYTES, PageNumber};

const ENTRY_BYTES: usize = 5;
/// A page of the pointer map is followed by the pages that it describes.
const MAP_INTERVAL: PageNumber = (PAGE_BYTES / ENTRY_BYTES) as PageNumber + 1;
const FIRST_MAP_PAGE: PageNumber = 2;
const ENTRY_OF_ROOT: u8 = 1;
const ENTRY_OF_CHILD: u8 = 5;
/// Where the file's header has the freelist's first trunk, and then its length.
const FREELIST_OFFSET: usize = 32;

fn map_page_of(number: PageNumber) -> PageNumber {
    number.saturating_sub(FIRST_MAP_PAGE) / MAP_INTERVAL * MAP_INTERVAL + FIRST_MAP_PAGE
}

/// Whether the page's number alone says what it is: the first page, or one of the pointer map.
pub fn has_fixed_role(number: PageNumber) -> bool {
    number == 1 || number == map_page_of(number)
}

fn entry_of(number: PageNumber, map_page: &[u8]) -> Option<u8> {
    let index = number.checked_sub(map_page_of(number) + 1)? as usize;
    map_page.get(index * ENTRY_BYTES).copied()
}

/// Whether the page is the root of a tree. `None` if that cannot be told.
pub fn is_root(file: &dyn File, number: PageNumber) -> Option<bool> {
    let map_page = file.page(map_page_of(number))?;
    Some(entry_of(number, &map_page)? == ENTRY_OF_ROOT)
}

/// A page of the freelist that lists others.
struct Trunk {
    next: PageNumber,
    leaves: Vec<PageNumber>,
}

impl Trunk {
    fn read(file: &dyn File, number: PageNumber) -> Option<Self> {
        let page = file.page(number)?;
        let page_count = file.page_count();
        let mut reader = Reader(&page);
        let next = reader.page_number().filter(|next| *next <= page_count)?;
        let leaf_count = reader.number(4)?;

        let mut leaves = Vec::new();
        for _ in 0..leaf_count {
            leaves.push(reader.page_number().filter(|leaf| (1..=page_count).contains(leaf))?);
        }
        Some(Self { next, leaves })
    }
}

/// The free pages, if all of the freelist can be followed from the file's header.
fn follow_freelist(file: &dyn File) -> Option<BTreeSet<PageNumber>> {
    let first_page = file.page(1)?;
    let mut header = Reader(first_page.get(FREELIST_OFFSET..)?);
    let mut next = header.page_number()?;
    let free_count = header.number(4)?;

    let mut free = BTreeSet::new();
    while next != 0 {
        let is_new = free.insert(next);
        if !is_new {
            return None;
        }
        let trunk = Trunk::read(file, next)?;
        free.extend(trunk.leaves);
        next = trunk.next;
    }
    (free.len() as u64 == free_count).then_some(free)
}

/// What any of `pages` lists that looks like a trunk. That may be too much, and is never too little.
fn search_freelist(file: &dyn File, pages: &[PageNumber]) -> BTreeSet<PageNumber> {
    let trunks = pages.iter().filter_map(|number| Trunk::read(file, *number));
    trunks.flat_map(|trunk| trunk.leaves).collect()
}

pub struct Usage {
    /// The pages of the pointer map that can be read.
    map: BTreeMap<PageNumber, Vec<u8>>,
    /// At least all free pages, if that is known.
    free: Option<BTreeSet<PageNumber>>,
}

impl Usage {
    /// `unplaced` are the pages whose role is not known so far.
    pub fn read(file: &dyn File, unplaced: &[PageNumber], are_all_readable: bool) -> Self {
        let map_pages = (FIRST_MAP_PAGE..=file.page_count()).step_by(MAP_INTERVAL as usize);
        let map = map_pages.filter_map(|number| Some((number, file.page(number)?))).collect();
        // A lost page of unknown role may have been a trunk, and then any page may be free.
        let free = follow_freelist(file).or_else(|| are_all_readable.then(|| search_freelist(file, unplaced)));
        Self { map, free }
    }

    /// Whether a page that looks like part of a tree is one. `None` if that cannot be told.
    pub fn is_in_a_tree(&self, number: PageNumber) -> Option<bool> {
        let Some(map_page) = self.map.get(&map_page_of(number)) else {
            return self.free.as_ref().map(|free| !free.contains(&number));
        };
        Some(matches!(entry_of(number, map_page)?, ENTRY_OF_ROOT | ENTRY_OF_CHILD))
    }
}
