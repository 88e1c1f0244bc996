//! One page of a b-tree, and the rows on it. Whatever is malformed gives `None`.

use rusqlite::types::Value;

use super::record::{self, Reader};
use crate::catalog::file::{File, PAGE_BYTES, PageNumber};

/// The first page starts with the file's header.
const FILE_HEADER_BYTES: usize = 100;
/// Far more than any row of the catalog takes.
const PAYLOAD_BYTES_MAX: u64 = 16 << 20;
/// An overflow page starts with the number of the next.
const OVERFLOW_BYTES: usize = PAGE_BYTES - 4;

/// A row as it is stored.
pub struct Row {
    /// Only in the tree of a table that has rowids.
    pub rowid: Option<i64>,
    pub values: Vec<Value>,
}

/// The part of a row that is on the page itself.
pub struct Cell {
    rowid: Option<i64>,
    payload_bytes: usize,
    head: Vec<u8>,
    first_overflow: PageNumber,
}

pub struct TreePage {
    /// Such a tree has its rows in the leaves. Any other has rows on every page.
    pub has_rowids: bool,
    pub children: Vec<PageNumber>,
    pub cells: Vec<Cell>,
}

/// How much of a payload stays on the tree's page, by the rule of SQLite's file format.
fn head_bytes(payload_bytes: usize, has_rowids: bool) -> usize {
    let most = if has_rowids { PAGE_BYTES - 35 } else { (PAGE_BYTES - 12) * 64 / 255 - 23 };
    let least = (PAGE_BYTES - 12) * 32 / 255 - 23;
    if payload_bytes <= most {
        return payload_bytes;
    }
    let with_full_overflow_pages = least + (payload_bytes - least) % OVERFLOW_BYTES;
    if with_full_overflow_pages <= most { with_full_overflow_pages } else { least }
}

impl Cell {
    fn parse(reader: &mut Reader, has_rowids: bool) -> Option<Self> {
        let payload_bytes = reader.varint().filter(|bytes| *bytes <= PAYLOAD_BYTES_MAX)? as usize;
        let rowid = if has_rowids { Some(reader.varint()?.cast_signed()) } else { None };
        let head = reader.bytes(head_bytes(payload_bytes, has_rowids))?.to_vec();
        let first_overflow = if head.len() < payload_bytes { reader.page_number()? } else { 0 };
        Some(Self { rowid, payload_bytes, head, first_overflow })
    }

    /// `None` also if one of its overflow pages is lost.
    pub fn row(&self, file: &dyn File) -> Option<Row> {
        let mut payload = self.head.clone();
        let mut next = self.first_overflow;
        while payload.len() < self.payload_bytes {
            let page = file.page(next)?;
            let mut reader = Reader(&page);
            next = reader.page_number()?;
            let wanted = OVERFLOW_BYTES.min(self.payload_bytes - payload.len());
            payload.extend_from_slice(reader.bytes(wanted)?);
        }
        if next != 0 {
            return None;
        }
        Some(Row { rowid: self.rowid, values: record::decode(&payload)? })
    }
}

impl TreePage {
    pub fn read(file: &dyn File, number: PageNumber) -> Option<Self> {
        let page = file.page(number)?;
        let start = if number == 1 { FILE_HEADER_BYTES } else { 0 };
        let mut header = Reader(page.get(start..)?);
        let (has_rowids, is_leaf) = match header.number(1)? {
            2 => (false, false),
            5 => (true, false),
            10 => (false, true),
            13 => (true, true),
            _ => return None,
        };
        let _first_free_block = header.number(2)?;
        let cell_count = header.number(2)?;
        let _start_of_cells = header.number(2)?;
        let _fragmented_bytes = header.number(1)?;
        let last_child = if is_leaf { None } else { Some(header.page_number()?) };

        let mut parsed = Self { has_rowids, children: Vec::new(), cells: Vec::new() };
        for _ in 0..cell_count {
            let offset = header.number(2)? as usize;
            let mut cell = Reader(page.get(offset..)?);
            if !is_leaf {
                parsed.children.push(cell.page_number()?);
            }
            if is_leaf || !has_rowids {
                parsed.cells.push(Cell::parse(&mut cell, has_rowids)?);
            }
        }
        parsed.children.extend(last_child);
        Some(parsed)
    }
}
