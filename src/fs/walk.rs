//! Going through the whole tree, on past whatever cannot be read.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Entry, Fs, Ino, Inode, ROOT};
use crate::base::error::{Errno, Error, Result};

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

fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl Fs {
    /// The entry's inode, or `None` if the entry has been removed or moved since it was listed.
    fn visitable(&self, parent: Ino, entry: &Entry) -> Result<Option<Inode>> {
        self.look(|catalog| {
            if catalog.entry(parent, &entry.name)?.as_ref() != Some(entry) {
                return Ok(None);
            }
            // With its parent checked, a directory cannot lead back to itself.
            let fits = |inode: &Inode| {
                inode.kind() == entry.kind
                    && inode.links > 0
                    && (!inode.is_directory() || (inode.parent == parent && inode.ino != ROOT))
            };
            let inode = catalog.inode(entry.ino)?.filter(|inode| fits(inode) && is_plain_name(&entry.name));
            inode.map(Some).ok_or_else(|| Error::from(Errno::UCLEAN))
        })
    }

    /// Calls `visit` with each path, relative to the root. The lock is not held between entries.
    pub fn walk(&self, mut visit: impl FnMut(&Path, Visit) -> Result<()>) -> Result<()> {
        let (mut path, root) = (PathBuf::new(), self.inode(ROOT)?);
        visit(&path, Visit::Enter(&root))?;
        let mut levels = vec![Level { directory: root, entries: Vec::new(), cookie: 0 }];
        while let Some(level) = levels.last_mut() {
            let parent = level.directory.ino;
            if level.entries.is_empty() {
                // After an error, single steps get as far as there is a way.
                match self.look(|catalog| {
                    catalog.entries(parent, level.cookie, 256).or_else(|_| catalog.entries(parent, level.cookie, 1))
                }) {
                    Ok(entries) => level.entries = entries.into_iter().rev().collect(),
                    Err(_) => visit(&path, Visit::Lost(parent))?,
                }
            }
            let Some(entry) = level.entries.pop().filter(|entry| entry.cookie > level.cookie) else {
                visit(&path, Visit::Leave(&level.directory))?;
                levels.pop();
                path.pop();
                continue;
            };
            level.cookie = entry.cookie;
            let child = path.join(OsStr::from_bytes(&entry.name));
            match self.visitable(parent, &entry) {
                Ok(None) => {}
                Ok(Some(inode)) => {
                    visit(&child, Visit::Enter(&inode))?;
                    if inode.is_directory() {
                        path = child;
                        levels.push(Level { directory: inode, entries: Vec::new(), cookie: 0 });
                    }
                }
                Err(_) => visit(&child, Visit::Lost(entry.ino))?,
            }
        }
        Ok(())
    }

    /// Reads all that the catalog holds of an inode.
    pub fn check_inode(&self, inode: &Inode) -> Result<()> {
        self.look(|catalog| {
            for name in if inode.has_xattrs { catalog.xattr_names(inode.ino)? } else { Vec::new() } {
                catalog.xattr(inode.ino, &name)?;
            }
            let mut from = 0;
            while inode.chunked
                && let Some(row) =
                    catalog.first_chunk(inode.ino, from..u64::MAX)?.filter(|row| row.position < i64::MAX as u64)
            {
                from = row.position + 1;
                self.store.chunk(row.layout)?;
            }
            let pieces = if inode.chunked { Vec::new() } else { catalog.piece_ranges(inode.ino)? };
            pieces
                .iter()
                .try_for_each(|range| catalog.piece(inode.ino, range.start / crate::catalog::PIECE_BYTES).map(drop))
        })
    }

    /// SQLite's own check of the catalog. It keeps every other caller waiting.
    pub fn check_catalog_structure(&self) -> Result<()> {
        self.look(|catalog| catalog.check_structure())
    }
}
