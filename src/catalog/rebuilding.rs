//! Getting from a damaged catalog to a new one, and putting that in its place.

use std::sync::Arc;

use rusqlite::backup::{Backup, StepResult};
use rusqlite::{Connection, MAIN_DB, OpenFlags};

use super::file::{File, LiveFile, PAGE_BYTES, PageNumber, Still};
use super::salvage::{self, Gaps};
use super::{Catalog, connect, create_tables, damage, number};
use crate::base::error::{Error, Result};
use crate::store::Store;

/// Getting at SQLite's cache takes twice the catalog's size in memory.
const RESCUE_BYTES_MAX: u64 = 128 << 20;
const PAGES_PER_STEP: i32 = 2048;

/// The pages of a file that cannot be read.
fn lost_pages(file: &dyn File) -> Vec<PageNumber> {
    (1..=file.page_count()).filter(|number| file.page(*number).is_none()).collect()
}

impl Catalog {
    /// The catalog as it is now, to be read while this one goes on changing.
    pub fn still(&self) -> Option<Arc<Still>> {
        self.file.as_ref().map(|file| file.still())
    }

    pub fn open_still(still: Arc<Still>) -> Result<Self> {
        let (connection, vfs) = connect(still, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        Self::on(connection, Some(vfs), None)
    }

    /// A temporary catalog with every row that can be read of the store's.
    pub fn salvage(store: Arc<Store>) -> Result<(Self, Gaps)> {
        Self::salvage_file(&*LiveFile::new(store))
    }

    /// Like `salvage`, with the help of what this connection still has in memory.
    pub fn salvage_open(&mut self) -> Result<(Self, Gaps)> {
        let file = self.file.clone().ok_or_else(|| Error::failed("the catalog is a temporary copy already"))?;
        if let Err(error) = self.rescue_cached_pages(&file) {
            log::warn!("cannot use the catalog's pages in memory: {error}");
        }
        let (copy, mut gaps) = Self::salvage_file(&*file)?;
        copy.raise_next_ino(self.next_ino());
        gaps.is_counter_lost = false;
        Ok((copy, gaps))
    }

    pub(super) fn salvage_file(file: &dyn File) -> Result<(Self, Gaps)> {
        // Without a name, SQLite keeps what outgrows its cache in a file that it has unlinked.
        let connection = Connection::open("")?;
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA cache_size = -16384;")?;
        connection.set_prepared_statement_cache_capacity(64);
        create_tables(&connection)?;
        connection.execute_batch(damage::TABLE)?;

        let gaps = salvage::copy_rows(file, &connection)?;
        Ok((Self::on(connection, None, None)?, gaps))
    }

    /// Has the file stand in for lost pages with those that SQLite has in its cache.
    ///
    /// SQLite hands out pages only all together, and not at all if a read fails. So the file
    /// reads as zeros meanwhile, and whatever is not zero came from the cache.
    fn rescue_cached_pages(&mut self, file: &LiveFile) -> Result<()> {
        if file.length() > RESCUE_BYTES_MAX {
            return Ok(());
        }
        let lost = lost_pages(file);
        if lost.is_empty() {
            return Ok(());
        }

        let usual_size: i64 = self.connection.pragma_query_value(None, "cache_size", |row| row.get(0))?;
        self.connection.pragma_update(None, "cache_size", 2 * i64::from(file.page_count()))?;
        let image = file.with_zeros(|| self.connection.serialize(MAIN_DB));
        let rescued = image.map(|image| {
            for number in lost {
                let cached = image.chunks_exact(PAGE_BYTES).nth(number as usize - 1);
                if let Some(page) = cached.filter(|page| page.iter().any(|byte| *byte != 0)) {
                    file.rescue(number, page);
                }
            }
        });

        // The zeros must not stay in the cache.
        self.connection.release_memory()?;
        self.connection.pragma_update(None, "cache_size", usual_size)?;
        Ok(rescued?)
    }

    pub fn file_bytes(&self) -> Result<u64> {
        let pages = self.one("PRAGMA page_count", [], |row| number(row, 0))?;
        Ok(pages.unwrap_or(0) * PAGE_BYTES as u64)
    }

    /// Makes this temporary catalog the store's, as part of the open group, and opens it there.
    /// The new file lies in new chunks, so the old one is untouched until that group is committed.
    pub fn install(&self, store: &Arc<Store>) -> Result<Self> {
        self.save_counters()?;
        let file = LiveFile::new(store.clone());
        file.truncate(0)?;

        let (mut connection, vfs) = connect(file, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let copied = self.copy_pages(&mut connection, store);
        drop(connection);
        drop(vfs);
        copied?;
        Self::open(store.clone(), false)
    }

    fn copy_pages(&self, target: &mut Connection, store: &Store) -> Result<()> {
        let backup = Backup::new(&self.connection, target)?;
        loop {
            match backup.step(PAGES_PER_STEP)? {
                StepResult::Done => return Ok(()),
                StepResult::More => store.catalog_file().chunks().iter().for_each(|chunk| store.stream(chunk)),
                _ => return Err(Error::failed("the new catalog is in use, and cannot be copied")),
            }
        }
    }
}
