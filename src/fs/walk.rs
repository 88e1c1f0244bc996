//! Going through the whole tree, on past whatever cannot be read.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::snapshots::{shown_entries, shown_entry, shown_inode};
use super::{Entry, Fs, Ino, Inode, ROOT, load_chunk};
use crate::base::error::{Errno, Error, Result};
use crate::catalog::{Catalog, PIECE_BYTES};

const LISTING_STEP: u32 = 256;

pub enum Visit<'a> {
    /// Any inode; a directory comes before its entries.
    Enter(&'a Inode),
    /// A directory, after its entries.
    Leave(&'a Inode),
    /// An inode that cannot be read, or a directory with entries that cannot.
    Lost(Ino),
}

struct Level {
    directory: Inode,
    /// Listed and not yet visited, last first.
    entries: Vec<Entry>,
    cookie: u64,
}

impl Level {
    fn new(directory: Inode) -> Self {
        Self { directory, entries: Vec::new(), cookie: 0 }
    }
}

pub(super) fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl Fs {
    /// The entry's inode, or `None` if the entry has been removed or moved since it was listed.
    fn visitable(&self, parent: Ino, entry: &Entry) -> Result<Option<Inode>> {
        self.look(|catalog| {
            if shown_entry(catalog, parent, &entry.name)?.as_ref() != Some(entry) {
                return Ok(None);
            }

            // With its parent checked, a directory cannot lead back to itself.
            let fits = |inode: &Inode| {
                inode.kind() == entry.kind
                    && inode.links > 0
                    && (!inode.is_directory() || (inode.parent == parent && inode.ino != ROOT))
            };
            let inode =
                Some(shown_inode(catalog, entry.ino)?).filter(|inode| fits(inode) && is_plain_name(&entry.name));
            inode.map(Some).ok_or_else(|| Error::from(Errno::UCLEAN))
        })
    }

    /// The next few entries after the one with cookie `after`.
    fn next_entries(&self, parent: Ino, after: u64) -> Result<Vec<Entry>> {
        self.look(|catalog| {
            // After an error, single steps get as far as there is a way.
            shown_entries(catalog, parent, after, LISTING_STEP).or_else(|_| shown_entries(catalog, parent, after, 1))
        })
    }

    /// Calls `visit` with each path of the live tree, relative to the root. The lock is not held between entries.
    pub fn walk(&self, visit: impl FnMut(&Path, Visit) -> Result<()>) -> Result<()> {
        self.walk_from(ROOT, PathBuf::new(), |_| true, visit)
    }

    /// Like `walk`, from the directory `top`, whose path is `path`. It passes over the inodes that are not wanted.
    pub fn walk_from(
        &self,
        top: Ino,
        mut path: PathBuf,
        is_wanted: impl Fn(Ino) -> bool,
        mut visit: impl FnMut(&Path, Visit) -> Result<()>,
    ) -> Result<()> {
        let root = self.inode(top)?;
        visit(&path, Visit::Enter(&root))?;

        let mut levels = vec![Level::new(root)];
        while let Some(level) = levels.last_mut() {
            let parent = level.directory.ino;
            if level.entries.is_empty() {
                match self.next_entries(parent, level.cookie) {
                    Ok(entries) => level.entries = entries.into_iter().rev().collect(),
                    Err(_) => visit(&path, Visit::Lost(parent))?,
                }
            }

            let next = level.entries.pop();
            let Some(entry) = next.filter(|entry| entry.cookie > level.cookie) else {
                visit(&path, Visit::Leave(&level.directory))?;
                levels.pop();
                path.pop();
                continue;
            };
            level.cookie = entry.cookie;
            if !is_wanted(entry.ino) {
                continue;
            }

            let child = path.join(OsStr::from_bytes(&entry.name));
            match self.visitable(parent, &entry) {
                Ok(None) => {}
                Ok(Some(inode)) => {
                    visit(&child, Visit::Enter(&inode))?;
                    if inode.is_directory() {
                        path = child;
                        levels.push(Level::new(inode));
                    }
                }
                Err(_) => visit(&child, Visit::Lost(entry.ino))?,
            }
        }
        Ok(())
    }

    fn check_chunk_records(&self, catalog: &Catalog, ino: Ino) -> Result<()> {
        let mut from = 0;
        while let Some(row) = catalog.first_chunk(ino, from..u64::MAX)? {
            if row.position >= i64::MAX as u64 {
                break;
            }
            from = row.position + 1;
            load_chunk(catalog, &self.store, row.id)?;
        }
        for extent in catalog.extents(ino, 0..u64::MAX)? {
            load_chunk(catalog, &self.store, extent.chunk)?;
        }
        Ok(())
    }

    /// Reads all that the catalog holds of an inode.
    pub fn check_inode(&self, inode: &Inode) -> Result<()> {
        self.look(|catalog| {
            if inode.has_xattrs {
                for name in catalog.xattr_names(inode.ino)? {
                    catalog.xattr(inode.ino, &name)?;
                }
            }

            if inode.chunked {
                return self.check_chunk_records(catalog, inode.ino);
            }
            for range in catalog.piece_ranges(inode.ino)? {
                catalog.piece(inode.ino, range.start / PIECE_BYTES)?;
            }
            Ok(())
        })
    }
}
