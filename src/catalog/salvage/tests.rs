use std::collections::BTreeSet;

use rusqlite::types::Value;
use rusqlite::{Connection, MAIN_DB};

use super::trees::Tree;
use crate::base::error::{Error, Result};
use crate::base::frame;
use crate::catalog::file::{File, PAGE_BYTES, PageNumber};
use crate::catalog::{Catalog, Inode, create_tables, damage};

const TABLES: [&str; 6] = ["inode", "entry", "piece", "xattr", "chunk", "extent"];

/// A catalog's file that has lost some pages.
#[derive(Clone)]
struct Image {
    bytes: Vec<u8>,
    lost: Vec<PageNumber>,
}

impl File for Image {
    fn length(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        if self.lost.contains(&((offset as usize / PAGE_BYTES + 1) as PageNumber)) {
            return Err(Error::unavailable("lost"));
        }
        bytes.copy_from_slice(&self.bytes[offset as usize..][..bytes.len()]);
        Ok(())
    }
}

fn empty() -> Connection {
    let connection = Connection::open_in_memory().unwrap();
    create_tables(&connection).unwrap();
    connection.execute_batch(damage::TABLE).unwrap();
    connection
}

/// Every table has several pages, and the freelist has pages full of deleted rows.
fn specimen() -> (Connection, Image) {
    let mut connection = empty();
    let inode = frame::encode(&Inode { mode: libc::S_IFREG, size: u64::MAX, generation: u64::MAX, ..Inode::default() });
    for ino in 1..800i64 {
        let name = format!("{ino:040}").into_bytes();
        let contents = vec![ino as u8; if ino % 100 == 0 { 9000 } else { 20 }];
        connection.execute("INSERT INTO inode VALUES (?1, ?2)", (ino, &inode)).unwrap();
        connection.execute("INSERT INTO entry VALUES (1, ?2, ?1, 8, ?1)", (ino, &name)).unwrap();
        connection.execute("INSERT INTO piece VALUES (?1 * 64, ?2)", (ino, &contents)).unwrap();
        connection.execute("INSERT INTO xattr VALUES (?1, x'75', zeroblob(20))", [ino]).unwrap();
        connection.execute("INSERT INTO chunk VALUES (?1 << 40, ?1, 0, zeroblob(20))", [ino]).unwrap();
        connection.execute("INSERT INTO extent VALUES (?1, 0, ?1 << 20, 1 << 50, -?1)", [ino]).unwrap();
    }
    for table in TABLES {
        let ino = if table == "piece" { "id / 64" } else { "ino" };
        connection.execute(&format!("DELETE FROM {table} WHERE {ino} BETWEEN 150 AND 450"), []).unwrap();
    }
    let bytes = connection.serialize(MAIN_DB).unwrap().to_vec();
    (connection, Image { bytes, lost: Vec::new() })
}

fn rows(connection: &Connection) -> BTreeSet<String> {
    let mut all = BTreeSet::new();
    for table in TABLES {
        let mut statement = connection.prepare(&format!("SELECT * FROM {table}")).unwrap();
        let columns = statement.column_count();
        let values = |row: &rusqlite::Row| (0..columns).map(|column| row.get(column)).collect();
        for row in statement.query_map([], values).unwrap() {
            let row: Vec<Value> = row.unwrap();
            all.insert(format!("{table} {row:?}"));
        }
    }
    all
}

fn salvaged_rows(image: &Image, lost: &[PageNumber]) -> BTreeSet<String> {
    let (catalog, _) = Catalog::salvage_file(&Image { lost: lost.to_vec(), ..image.clone() }).unwrap();
    rows(&catalog.connection)
}

/// How many rows are nowhere but on this page, by SQLite's own account.
fn rows_on(connection: &Connection, page: PageNumber) -> usize {
    let sql = "SELECT coalesce(sum(CASE WHEN pagetype = 'overflow' THEN 1 ELSE ncell END), 0) FROM dbstat
        WHERE pageno = ?1 AND name IN ('inode', 'piece', 'xattr', 'chunk') AND pagetype != 'internal'";
    connection.query_row(sql, [page], |row| row.get::<_, u32>(0)).unwrap() as usize
}

#[test]
fn a_lost_page_costs_exactly_its_own_rows() {
    let (connection, image) = specimen();
    let all = rows(&connection);
    for page in 1..=image.page_count() {
        let found = salvaged_rows(&image, &[page]);
        assert!(found.is_subset(&all), "page {page}");
        assert_eq!(all.len() - found.len(), rows_on(&connection, page), "page {page}");
    }
}

#[test]
fn the_header_the_pointer_map_and_roots_can_be_lost_together() {
    let (connection, image) = specimen();
    assert!(salvaged_rows(&image, &[1, 2, 3, 6]) == rows(&connection));
}

#[test]
fn deleted_rows_never_come_back() {
    let (connection, image) = specimen();
    let all = rows(&connection);
    for page in 1..=image.page_count() {
        let first = if page % 2 == 0 { 1 } else { 2 };
        assert!(salvaged_rows(&image, &[first, 2, 3, 4, 5, 6, page]).is_subset(&all), "page {page}");
    }
    let first_trunk = u32::from_be_bytes(*image.bytes[32..].first_chunk().unwrap());
    assert!(salvaged_rows(&image, &[1, 2, 3, 4, 5, 6, first_trunk]).is_subset(&all));
}

#[test]
fn garbage_causes_no_panic() {
    let (_, image) = specimen();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut image = image.clone();
        for page in image.bytes.chunks_mut(PAGE_BYTES) {
            let reach = if random.u8(..4) == 0 { 16 } else { PAGE_BYTES };
            page[random.usize(..reach)] = random.u8(..);
        }
        let _ = Catalog::salvage_file(&image);
    }
}

/// A page that has lost its parent is told by the shape of its rows.
#[test]
fn only_the_known_pairs_of_trees_have_one_shape() {
    let trees = Tree::all(&empty()).unwrap();
    let mut pairs = Vec::new();
    for (index, tree) in trees.iter().enumerate() {
        let alike = trees[index + 1..].iter().filter(|other| other.has_shape_of(tree));
        pairs.extend(alike.map(|other| [tree.name.as_str(), other.name.as_str()]));
    }
    let known = [
        ["inode", "piece"],
        // Neither has more than its root.
        ["counter", "held"],
        ["extent", "extent_by_chunk"],
        ["version", "version_by_snapshot"],
        ["hole", "sqlite_autoindex_chunk_1"],
        ["hole", "hole_copy"],
        ["sqlite_autoindex_chunk_1", "hole_copy"],
    ];
    assert_eq!(pairs, known);
}
