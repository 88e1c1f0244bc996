//! The folders of the target, and the import's own.
//!
//! Deleting files changes the times of the sources' folders. So the times that the new
//! folders are to get are written down first, for this run and for any that goes on from it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::attributes::{Times, disinherit, dress, is_same_shape, set_times, times_of, xattrs_of};
use super::originals::is_there;
use super::scan::{Folder, Tree};
use super::{ImportReport, Left, Order};
use crate::base::error::{Context, Error, Result};
use crate::base::frame;
use crate::base::text::show;
use crate::control::Action;

pub const WORKSHOP: &str = ".mendfs-import";
const RECORD: &str = "folders";

/// A folder in the target that lasts until the import is complete.
pub struct Workshop {
    path: PathBuf,
    /// The pool's root, locked to keep a second import out.
    _lock: File,
    temporary: PathBuf,
    is_target_new: bool,
    /// The folders that imports have made, by their relative names.
    made: BTreeMap<OsString, Times>,
}

impl Drop for Workshop {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.temporary());
        // This fails while there is a record for the next run.
        let _ = fs::remove_dir(&self.path);
        // A run that got nowhere leaves no target, so that the next one makes it with the right attributes.
        if let Some(target) = self.path.parent().filter(|_| self.is_target_new && self.made.is_empty()) {
            let _ = fs::remove_dir(target);
        }
    }
}

fn original_of(order: &Order, folder: &Folder) -> PathBuf {
    order.sources[folder.sources[0]].join(&folder.name)
}

/// With `is_open` its owner may write in it, whatever its mode is to be.
fn dress_folder(order: &Order, folder: &Folder, is_open: bool) -> io::Result<()> {
    let original = original_of(order, folder);
    let metadata = original.symlink_metadata()?;
    let mode = metadata.mode() | if is_open { 0o700 } else { 0 };
    dress(&order.target.join(&folder.name), &metadata, &xattrs_of(&original)?, mode)
}

fn has_same_attributes(left: &Path, right: &Path) -> io::Result<bool> {
    Ok(is_same_shape(&left.symlink_metadata()?, &right.symlink_metadata()?) && xattrs_of(left)? == xattrs_of(right)?)
}

impl Workshop {
    pub fn open(order: &Order) -> Result<Self> {
        let mountpoint = &order.mount.mountpoint;
        let lock = File::open(mountpoint).context(format_args!("cannot open {}", show(mountpoint)))?;
        if lock.try_lock().is_err() {
            return Err(Error::failed(format!("another import into {} is running. Wait for it", show(mountpoint))));
        }
        let path = order.target.join(WORKSHOP);
        let is_target_new = !order.target.exists();
        let prepare = || -> io::Result<()> {
            fs::create_dir_all(&path)?;
            disinherit(&path)?;
            fs::set_permissions(&path, fs::Permissions::from_mode(0o700))?;
            let mut leftovers = path.read_dir()?.flatten().filter(|entry| entry.file_name() != RECORD);
            leftovers.try_for_each(|entry| fs::remove_file(entry.path()))
        };
        prepare().context(format_args!("cannot write in {}", show(&order.target)))?;
        let made = fs::read(path.join(RECORD)).ok().and_then(|bytes| frame::decode(&bytes)).unwrap_or_default();
        // An import whose daemon has died may still be running, and holds no lock here.
        let temporary = path.join(fastrand::u64(..).to_string());
        Ok(Self { path, _lock: lock, temporary, is_target_new, made })
    }

    /// Where a file lies until it is whole.
    pub fn temporary(&self) -> PathBuf {
        self.temporary.clone()
    }

    fn save(&self) -> io::Result<()> {
        File::create(self.temporary())?.write_all(&frame::encode(&self.made))?;
        fs::rename(self.temporary(), self.path.join(RECORD))
    }

    fn own_folders<'a>(&self, tree: &'a Tree) -> impl DoubleEndedIterator<Item = &'a Folder> {
        tree.folders.iter().filter(|folder| self.made.contains_key(folder.name.as_os_str()))
    }

    pub fn make_folders(&mut self, order: &Order, tree: &Tree, report: &mut ImportReport) -> Result<()> {
        let is_new = |folder: &&Folder| folder.is_new || (self.is_target_new && folder.name == Path::new(""));
        for folder in tree.folders.iter().filter(is_new) {
            if let Ok(metadata) = original_of(order, folder).symlink_metadata() {
                self.made.entry(folder.name.clone().into()).or_insert(times_of(&metadata));
            }
        }
        self.save().context(format_args!("cannot write in {}", show(&self.path)))?;
        for folder in self.own_folders(tree) {
            let path = order.target.join(&folder.name);
            let made = if folder.is_new { fs::DirBuilder::new().mode(0o700).create(&path) } else { Ok(()) };
            if let Err(cause) = made.and_then(|()| disinherit(&path)).and_then(|()| dress_folder(order, folder, true)) {
                report.left.push(Left::new(&original_of(order, folder), cause));
            }
        }
        Ok(())
    }

    /// Gives the folders their last attributes, and with `--move` removes those of the sources that are empty.
    pub fn finish(self, order: &Order, tree: &Tree, report: &mut ImportReport) -> Result<()> {
        let times_of = |name: &Path| self.made.get(name.as_os_str()).copied();
        let mut is_all_dressed = true;
        for folder in self.own_folders(tree).rev().filter(|folder| folder.name != Path::new("")) {
            let set =
                || times_of(&folder.name).map_or(Ok(()), |times| set_times(&order.target.join(&folder.name), times));
            is_all_dressed &= dress_folder(order, folder, false).and_then(|()| set()).is_ok();
        }
        let _ = fs::remove_file(self.path.join(RECORD));
        let root_times = times_of(Path::new(""));
        drop(self);
        if let Some(times) = root_times {
            let _ = dress_folder(order, &tree.folders[0], false).and_then(|()| set_times(&order.target, times));
        }
        let verb = if order.moves { "import --move" } else { "import" };
        let summary = format!(
            "{verb}: {} files copied, {} deleted, {} left",
            report.files,
            report.files_deleted,
            report.left.len()
        );
        order.ask(Action::Record(summary))?;
        order.ask(Action::Evict(Vec::new()))?;

        for folder in tree.folders[1..].iter().rev().filter(|_| is_all_dressed) {
            let merged = order.target.join(&folder.name);
            for original in folder.sources.iter().map(|source| order.sources[*source].join(&folder.name)) {
                match has_same_attributes(&original, &merged) {
                    Ok(true) if order.moves && is_there(&original) => drop(fs::remove_dir(original)),
                    Ok(false) => log::warn!(
                        "{} has another owner, mode or ACL than {}, which its files are now in",
                        show(&original),
                        show(&merged)
                    ),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
