//! Merging the sources into one tree, as mergerfs shows them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::attributes::is_same_shape;
use super::folders::WORKSHOP;
use super::{ImportReport, Left, Order, contents};
use crate::base::error::{Error, Result};
use crate::base::mount_table::mounts_of;
use crate::base::text::show;
use crate::code::BLOCK_BYTES;
use crate::disk::is_own_entry;

/// About what a name and an inode take of the catalog's copies.
const ENTRY_BYTES: u64 = 512;
pub const IN_THE_WAY: &str = "the pool has a file of that name with other contents, owner, mode or xattrs";

pub struct Name {
    pub source: usize,
    /// Relative.
    pub path: PathBuf,
}

/// A file, symlink or special file.
pub struct SourceFile {
    /// It has several if it has hard links.
    pub names: Vec<Name>,
    pub metadata: Metadata,
    pub data_bytes: u64,
    /// What it will take of the pool; nothing if it is there, or its twin comes first.
    pub cost_bytes: u64,
    /// Another source has the same file under the same name.
    pub has_twin: bool,
    /// Whether any of its names may be in the pool when its turn comes.
    pub may_be_there: bool,
}

pub struct Folder {
    pub name: PathBuf,
    /// Those that have it. The first gives its attributes.
    pub sources: Vec<usize>,
    pub is_new: bool,
}

#[derive(Default)]
pub struct Tree {
    /// Each after its parent, and first the root.
    pub folders: Vec<Folder>,
    pub files: Vec<SourceFile>,
}

/// What has one name in each source that has it.
type Namesakes = Vec<(usize, Metadata)>;

struct Scan<'a> {
    order: &'a Order,
    report: &'a mut ImportReport,
    mountpoints: BTreeSet<PathBuf>,
    tree: Tree,
    /// By device and inode number: where a file with several names is in the tree. Twins are told apart by their source.
    linked: HashMap<(Option<usize>, u64, u64), usize>,
}

fn entries_of(folder: &Path) -> io::Result<BTreeMap<OsString, Metadata>> {
    let mut entries = BTreeMap::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        match entry.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            metadata => drop(entries.insert(entry.file_name(), metadata?)),
        }
    }
    Ok(entries)
}

/// Whether the folder is a backing directory, of this pool or another.
fn holds_a_disk(folder: &Path) -> bool {
    let has = |name: &str| folder.join(name).symlink_metadata().is_ok();
    has("shards") && ["label.0", "label.1", "journal"].iter().filter(|name| has(name)).count() >= 2
}

impl Name {
    pub fn original(&self, order: &Order) -> PathBuf {
        order.sources[self.source].join(&self.path)
    }

    pub fn copy(&self, order: &Order) -> PathBuf {
        order.target.join(&self.path)
    }
}

impl Scan<'_> {
    fn path(&self, source: usize, name: &Path) -> PathBuf {
        self.order.sources[source].join(name)
    }

    fn leave(&mut self, name: &Path, namesakes: &[(usize, Metadata)], reason: &str) {
        for (source, _) in namesakes {
            self.report.left.push(Left::new(&self.path(*source, name), reason));
        }
    }

    /// Why a folder within a source is no part of it, if so.
    fn reason_to_skip(&self, path: &Path) -> Option<&'static str> {
        if self.mountpoints.contains(path) {
            Some("another filesystem is mounted there")
        } else if holds_a_disk(path) {
            Some("it is a disk of a pool")
        } else {
            path.join(WORKSHOP).symlink_metadata().is_ok().then_some("it is a pool that files are being imported into")
        }
    }

    fn merged_entries(&mut self, folder: usize) -> BTreeMap<OsString, Namesakes> {
        let Folder { name: parent, sources, .. } = &self.tree.folders[folder];
        let mut merged: BTreeMap<OsString, Namesakes> = BTreeMap::new();
        for &source in sources {
            let path = self.path(source, parent);
            let mut entries = entries_of(&path).unwrap_or_else(|cause| {
                self.report.left.push(Left::new(&path, cause));
                BTreeMap::new()
            });
            if folder == 0 {
                let is_disk = holds_a_disk(&path);
                let is_empty =
                    |name: &OsString| path.join(name).read_dir().map_or(true, |mut entries| entries.next().is_none());
                entries.retain(|name, _| !(is_disk && is_own_entry(name) || name == "lost+found" && is_empty(name)));
            }
            for (name, metadata) in entries {
                let path = path.join(&name);
                let may_skip = metadata.is_dir() || self.mountpoints.contains(&path);
                match may_skip.then(|| self.reason_to_skip(&path)).flatten() {
                    Some(reason) => self.report.skipped.push(Left::new(&path, reason)),
                    None => merged.entry(name).or_default().push((source, metadata)),
                }
            }
        }
        merged
    }

    fn add_folder(&mut self, name: PathBuf, namesakes: Namesakes, in_pool: Option<Metadata>) {
        let (folders, files): (Namesakes, Namesakes) =
            namesakes.into_iter().partition(|(_, metadata)| metadata.is_dir());
        self.leave(&name, &files, "another source has a folder of that name");
        if in_pool.as_ref().is_some_and(|there| !there.is_dir()) {
            return self.leave(&name, &folders, IN_THE_WAY);
        }
        let sources = folders.iter().map(|(source, _)| *source).collect();
        self.tree.folders.push(Folder { name, sources, is_new: in_pool.is_none() });
    }

    fn add_files(&mut self, name: &Path, namesakes: Namesakes, in_pool: Option<Metadata>) -> io::Result<()> {
        let first = self.path(namesakes[0].0, name);
        for (other, _) in &namesakes[1..] {
            if !contents::are_alike(&first, &self.path(*other, name), &mut |_| Ok(()))? {
                self.leave(
                    name,
                    &namesakes,
                    "another source has a file of that name with other contents, owner, mode or xattrs",
                );
                return Ok(());
            }
        }
        if in_pool.as_ref().is_some_and(|there| !is_same_shape(there, &namesakes[0].1)) {
            self.leave(name, &namesakes, IN_THE_WAY);
            return Ok(());
        }
        let data_bytes = contents::data_bytes(&first, &namesakes[0].1)?;
        let has_twin = namesakes.len() > 1;
        for (index, (source, metadata)) in namesakes.into_iter().enumerate() {
            let mut position = self.tree.files.len();
            if metadata.nlink() > 1 {
                position = *self
                    .linked
                    .entry((has_twin.then_some(source), metadata.dev(), metadata.ino()))
                    .or_insert(position);
            }
            if position == self.tree.files.len() {
                let cost_bytes = data_bytes.next_multiple_of(BLOCK_BYTES as u64) + ENTRY_BYTES;
                let names = Vec::new();
                self.tree.files.push(SourceFile {
                    names,
                    metadata,
                    data_bytes,
                    cost_bytes,
                    has_twin,
                    may_be_there: false,
                });
            }
            let file = &mut self.tree.files[position];
            file.names.push(Name { source, path: name.into() });
            file.has_twin |= has_twin;
            file.may_be_there |= has_twin || in_pool.is_some();
            if index > 0 || in_pool.is_some() {
                file.cost_bytes = 0;
            }
        }
        Ok(())
    }
}

/// `tick` is called now and then, and may call the scan off.
pub fn scan(order: &Order, report: &mut ImportReport, tick: &mut dyn FnMut() -> Result<()>) -> Result<Tree> {
    if let Some(source) = order.sources.iter().find(|source| source.join(WORKSHOP).symlink_metadata().is_ok()) {
        return Err(Error::usage(format!(
            "{} shows the pool itself. Name the directories of the old disks",
            show(source)
        )));
    }
    let mountpoints = mounts_of("self").into_iter().map(|mount| mount.mountpoint).collect();
    let root =
        Folder { name: PathBuf::new(), sources: (0..order.sources.len()).collect(), is_new: !order.target.exists() };
    let tree = Tree { folders: vec![root], files: Vec::new() };
    let mut scan = Scan { order, report, mountpoints, tree, linked: HashMap::new() };

    // Depth first, so that the files of one part of the tree come to lie together.
    let mut unlisted = vec![0];
    while let Some(folder) = unlisted.pop() {
        let first_child = scan.tree.folders.len();
        for (entry, namesakes) in scan.merged_entries(folder) {
            tick()?;
            let name = scan.tree.folders[folder].name.join(entry);
            let in_pool =
                if scan.tree.folders[folder].is_new { None } else { order.target.join(&name).symlink_metadata().ok() };
            if namesakes.iter().any(|(_, metadata)| metadata.is_dir()) {
                scan.add_folder(name, namesakes, in_pool);
            } else if let Err(cause) = scan.add_files(&name, namesakes.clone(), in_pool) {
                scan.leave(&name, &namesakes, &cause.to_string());
            }
        }
        unlisted.extend((first_child..scan.tree.folders.len()).rev());
    }
    Ok(scan.tree)
}
