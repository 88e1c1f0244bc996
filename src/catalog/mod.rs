//! Inodes, directory entries, xattrs, the smallest files' bytes, extents, chunks and snapshots,
//! in SQLite tables. This layer stores and finds; the rules are the filesystem's.
//!
//! Each operation is one SQLite transaction. Its pages land in the store's open
//! group, so it becomes durable together with the file data that it describes.

mod chunks;
mod damage;
mod entries;
mod extents;
mod file;
mod holes;
mod inodes;
mod pages;
mod pieces;
mod rebuilding;
mod salvage;
mod snapshots;
mod survey;
mod versions;
mod vfs;
mod xattrs;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};

pub use self::chunks::{ChunkRow, NO_FILE, PACKS};
pub use self::entries::Entry;
pub use self::extents::{Extent, PIECES};
use self::file::{File, LiveFile};
pub use self::inodes::{Inode, Time};
pub use self::pieces::{PIECE_BYTES, PIECES_MAX};
pub use self::salvage::Gaps;
pub use self::snapshots::{SNAPSHOTS_MAX, Snapshot, SnapshotId, Snapshots};
pub use self::versions::{HOLDERS, INO_BITS, Version, is_holder};
use crate::base::error::{Error, Result};
use crate::store::Store;

pub type Ino = u64;

const PACK_TABLES: &str = include_str!("packs.sql");
const SNAPSHOT_TABLES: &str = include_str!("snapshots.sql");

const SETTINGS: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA journal_mode = MEMORY;
    PRAGMA synchronous = OFF;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -16384;
    PRAGMA trusted_schema = OFF;
    PRAGMA cell_size_check = ON;
    PRAGMA secure_delete = OFF;";

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error().map(|cause| cause.extended_code.get()) {
            Some(vfs::UNREADABLE) => Error::unavailable("a page of the catalog has too few good blocks"),
            Some(rusqlite::ffi::SQLITE_FULL | rusqlite::ffi::SQLITE_CANTOPEN) => Error::failed(format!(
                "cannot keep a temporary copy of the catalog: {error}. Set TMPDIR to a directory with room for it"
            )),
            _ => Error::unavailable(format!("the catalog is damaged: {error}")),
        }
    }
}

pub struct Catalog {
    /// Declared before the VFS, and so closed before it.
    connection: Connection,
    _vfs: Option<vfs::Vfs>,
    /// `None` for a still or a temporary catalog.
    file: Option<Arc<LiveFile>>,
    /// At least the inodes that are in the table `damage`.
    damaged: RefCell<BTreeSet<Ino>>,
    /// Written once for each group rather than once for each file.
    next_ino: Cell<Ino>,
    saved_next_ino: Cell<Ino>,
    /// Likewise.
    held_bytes: Cell<u64>,
    saved_held_bytes: Cell<u64>,
    snapshots: RefCell<Arc<Snapshots>>,
}

/// SQLite's integers are signed. Numbers keep their bits.
fn number(row: &Row, column: usize) -> rusqlite::Result<u64> {
    row.get::<_, i64>(column).map(i64::cast_unsigned)
}

/// For bounds, which may be larger than any number that is stored.
fn clamped(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

/// Decodes a record that is kept as a blob.
fn record<T: serde::de::DeserializeOwned>(row: &Row, column: usize) -> rusqlite::Result<T> {
    let malformed = || rusqlite::Error::InvalidColumnType(column, "record".to_owned(), rusqlite::types::Type::Blob);
    row.get_ref(column)?.as_blob().ok().and_then(crate::base::frame::decode).ok_or_else(malformed)
}

/// The connection must be closed before the VFS is dropped.
fn connect(file: Arc<dyn File>, direction: OpenFlags) -> Result<(Connection, vfs::Vfs)> {
    let vfs = vfs::Vfs::register(file)?;
    let flags = direction | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags_and_vfs("catalog", flags, vfs.name())?;
    connection.set_prepared_statement_cache_capacity(64);
    connection.execute_batch(SETTINGS)?;
    Ok((connection, vfs))
}

fn create_tables(connection: &Connection) -> Result<()> {
    connection.execute_batch("PRAGMA page_size = 4096; PRAGMA auto_vacuum = INCREMENTAL;")?;
    connection.execute_batch(include_str!("schema.sql"))?;
    connection.execute_batch(&PACK_TABLES.replace("{schema}", "main"))?;
    Ok(connection.execute_batch(&SNAPSHOT_TABLES.replace("{schema}", "main"))?)
}

impl Catalog {
    /// Opens the catalog, or with `create` makes an empty one.
    pub fn open(store: Arc<Store>, create: bool) -> Result<Self> {
        if !create && store.catalog_file().length() == 0 {
            return Err(Error::unavailable(
                "the pool was never finished. Empty its directories and run mendfs init again",
            ));
        }
        let is_writable = store.is_writable();
        let direction = if is_writable { OpenFlags::SQLITE_OPEN_READ_WRITE } else { OpenFlags::SQLITE_OPEN_READ_ONLY };
        let file = LiveFile::new(store);
        let (connection, vfs) = connect(file.clone(), direction)?;
        if create {
            create_tables(&connection)?;
        }
        let catalog = Self::on(connection, Some(vfs), Some(file))?;
        catalog.add_newer_tables(is_writable)?;
        Ok(catalog)
    }

    fn on(connection: Connection, vfs: Option<vfs::Vfs>, file: Option<Arc<LiveFile>>) -> Result<Self> {
        // From here on the connection is closed before its VFS, also after an error.
        let catalog = Self {
            connection,
            _vfs: vfs,
            file,
            damaged: RefCell::default(),
            next_ino: Cell::default(),
            saved_next_ino: Cell::default(),
            held_bytes: Cell::default(),
            saved_held_bytes: Cell::default(),
            snapshots: RefCell::default(),
        };
        let next_ino = catalog.connection.query_row("SELECT next_ino FROM counter", [], |row| number(row, 0))?;
        catalog.next_ino.set(next_ino);
        catalog.saved_next_ino.set(next_ino);
        catalog.damaged.replace(damage::damaged_inodes(&catalog.connection)?);
        if catalog.connection.table_exists(None, "snapshot")? {
            catalog.load_snapshots()?;
            catalog.load_held_bytes()?;
        }
        Ok(catalog)
    }

    /// An older catalog lacks them. If it may not be written, empty ones in memory stand in.
    fn add_newer_tables(&self, is_writable: bool) -> Result<()> {
        let schema = if is_writable { "main" } else { "temp" };
        if !self.connection.table_exists(None, "extent")? {
            self.transaction(|| {
                self.connection.execute_batch(&PACK_TABLES.replace("{schema}", schema))?;
                self.mark_untidy(PIECES)
            })?;
        }
        if !self.connection.table_exists(None, "snapshot")? {
            self.transaction(|| Ok(self.connection.execute_batch(&SNAPSHOT_TABLES.replace("{schema}", schema))?))?;
        }
        Ok(())
    }

    /// The file that it lies in, unless it is a copy.
    pub fn file(&self) -> Option<&Arc<LiveFile>> {
        self.file.as_ref()
    }

    pub fn empty_caches(&self) -> Result<()> {
        self.file.iter().for_each(|file| file.empty_cache());
        Ok(self.connection.release_memory()?)
    }

    fn execute(&self, sql: &'static str, parameters: impl Params) -> Result<usize> {
        Ok(self.connection.prepare_cached(sql)?.execute(parameters)?)
    }

    fn one<T>(
        &self,
        sql: &'static str,
        parameters: impl Params,
        map: impl FnOnce(&Row) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_row(parameters, map).optional()?)
    }

    fn all<T>(
        &self,
        sql: &'static str,
        parameters: impl Params,
        map: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.connection.prepare_cached(sql)?.query_map(parameters, map)?.collect::<rusqlite::Result<_>>()?)
    }

    /// Runs `work` as a whole or not at all.
    pub fn transaction<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.execute("BEGIN", [])?;
        let (snapshots, held_bytes) = (self.snapshots(), self.held_bytes());
        let result = work().and_then(|value| self.execute("COMMIT", []).map(|_| value));
        if result.is_err() {
            self.snapshots.replace(snapshots);
            self.set_held_bytes(held_bytes);
        }
        if !self.connection.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    /// An inode number that has not been used before.
    pub fn new_ino(&self) -> Ino {
        self.next_ino.replace(self.next_ino.get().wrapping_add(1))
    }

    /// What `new_ino` would give.
    pub fn next_ino(&self) -> Ino {
        self.next_ino.get()
    }

    /// Has `new_ino` give no number below `least`.
    pub fn raise_next_ino(&self, least: Ino) {
        self.next_ino.set(self.next_ino.get().max(least));
    }

    /// To be called before each group is closed.
    pub fn save_counters(&self) -> Result<()> {
        if self.saved_next_ino.get() != self.next_ino.get() {
            self.execute("UPDATE counter SET next_ino = ?1", [self.next_ino.get().cast_signed()])?;
            self.saved_next_ino.set(self.next_ino.get());
        }
        self.save_held_bytes()
    }

    /// How long its file will be when the present transaction has ended.
    pub fn length(&self) -> Result<u64> {
        Ok(self.one("PRAGMA page_count", [], |row| number(row, 0))?.unwrap_or(0) * file::PAGE_BYTES as u64)
    }

    pub fn free_pages(&self) -> Result<u64> {
        Ok(self.one("PRAGMA freelist_count", [], |row| number(row, 0))?.unwrap_or(0))
    }

    /// Shortens the catalog's file by up to `pages` unused pages.
    pub fn shrink(&self, pages: u64) -> Result<()> {
        self.transaction(|| Ok(self.connection.pragma(None, "incremental_vacuum", pages.cast_signed(), |_| Ok(()))?))
    }

    /// SQLite's own check of every table and index.
    pub fn check_structure(&self) -> Result<()> {
        match self.one("PRAGMA integrity_check(1)", [], |row| row.get::<_, String>(0))? {
            Some(verdict) if verdict != "ok" => Err(Error::unavailable(format!("the catalog is damaged: {verdict}"))),
            _ => Ok(()),
        }
    }
}
