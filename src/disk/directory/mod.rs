//! A volume in a real directory.
//!
//! Every file is opened relative to descriptors taken when the volume was attached.
//! So when the directory is moved, deleted or unmounted, nothing lands in whatever
//! then stands at its path.

mod fitness;
mod flush;
mod kind;
mod open_files;
mod ownership;
#[cfg(test)]
mod tests;
mod unsynced;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;

use self::kind::{Kind, filesystem_id};
use self::open_files::OpenFiles;
use self::ownership::Heir;
pub(super) use self::ownership::explain_denial;
use self::unsynced::Unsynced;
use super::guard::is_full;
use super::volume::{Access, Name, Site, Space, Volume};
use super::{BLOCK_BYTES, write_behind};
use crate::format::ChunkId;

const SHARDS: &str = "shards";
/// Successive chunk ids share a folder, 2 to the power of this many.
const FOLDER_BITS: u32 = 10;
/// Both are shared among all volumes, so that the widest pool fits the usual limit of 1,024.
const CACHED_DESCRIPTORS_MAX: usize = 384;
const UNSYNCED_DESCRIPTORS_MAX: usize = 256;

/// The kernel cuts a hint short at the device's readahead or its largest request, and this is the least of those.
const HINT_BYTES_MAX: u64 = 128 << 10;

static ATTACHED: AtomicUsize = AtomicUsize::new(0);

pub struct Directory {
    path: PathBuf,
    locks: bool,
}

impl Directory {
    pub fn site(path: PathBuf) -> Arc<dyn Site> {
        Arc::new(Self { path, locks: true })
    }

    /// For a reader that works on behalf of whoever holds the lock.
    pub fn site_without_lock(path: PathBuf) -> Arc<dyn Site> {
        Arc::new(Self { path, locks: false })
    }
}

/// Whether a backing directory may hold an entry of this name.
pub fn is_own_entry(name: &OsStr) -> bool {
    let files = [Name::Label(0), Name::Label(1), Name::Journal, Name::Reserve];
    name == SHARDS || files.iter().any(|file| name == relative_path(*file).as_str())
}

/// A number that is equal for directories on one filesystem.
pub fn filesystem_of(path: &Path) -> Option<u64> {
    let folder = sys::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    filesystem_id(&folder.into()).ok()
}

/// One volume's part of a number of descriptors.
fn share_of(descriptors: usize) -> usize {
    descriptors / ATTACHED.load(Relaxed).max(6)
}

fn folder_name(chunk: ChunkId) -> String {
    format!("{:x}", chunk >> FOLDER_BITS)
}

fn relative_path(name: Name) -> String {
    match name {
        Name::Label(copy) => format!("label.{copy}"),
        Name::Journal => "journal".to_owned(),
        Name::Reserve => "reserve".to_owned(),
        Name::Shard(chunk) => format!("{}/{chunk:016x}", folder_name(chunk)),
    }
}

fn open_folder(parent: impl AsFd, path: impl rustix::path::Arg) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    Ok(sys::openat(parent, path, flags, Mode::empty())?.into())
}

fn make_folder(parent: &File, name: &str, heir: Heir) -> io::Result<bool> {
    match sys::mkdirat(parent, name, Mode::RWXU) {
        Err(Errno::EXIST) => return Ok(false),
        other => other?,
    }
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    heir.hand_over(&sys::openat(parent, name, flags, Mode::empty())?.into());
    Ok(true)
}

fn sync_folder(folder: &File) -> io::Result<()> {
    match sys::fsync(folder) {
        // Network filesystems change directories synchronously, and some refuse the call.
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        other => Ok(other?),
    }
}

/// NFS fails a write for the lack of space that an earlier one ran into, and then does not fail the sync.
fn blames_later_writes(file: &File) -> bool {
    sys::fstatfs(file).is_ok_and(|filesystem| filesystem.f_type == sys::NFS_SUPER_MAGIC)
}

/// The entries of a folder whose names are hexadecimal numbers, in ascending order.
fn numbered_entries(folder: &File) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in sys::Dir::read_from(folder)? {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes()).to_str();
        numbers.extend(name.and_then(|name| u64::from_str_radix(name, 16).ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Site for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn attach(&self, writable: bool) -> io::Result<Arc<dyn Volume>> {
        let top = open_folder(sys::CWD, &self.path)?;
        let lock = match writable {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
        };
        if self.locks {
            sys::flock(&top, lock)?;
        }
        let shards = absent_as_none(open_folder(&top, SHARDS))?.map_or_else(OnceLock::new, OnceLock::from);
        let (kind, heir, filesystem) = (Kind::of(&top)?, Heir::of(&top)?, filesystem_id(&top)?);
        ATTACHED.fetch_add(1, Relaxed);
        Ok(Arc::new(Attached {
            path: self.path.clone(),
            writable,
            top,
            kind,
            heir,
            filesystem,
            shards,
            journal: OnceLock::new(),
            direct_works: AtomicBool::new(true),
            open: OpenFiles::default(),
            unsynced: Unsynced::default(),
            changed_folders: Mutex::default(),
        }))
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Folder {
    Numbered(String),
    Shards,
    Top,
}

struct Attached {
    path: PathBuf,
    writable: bool,
    top: File,
    kind: Kind,
    heir: Heir,
    filesystem: u64,
    shards: OnceLock<File>,
    /// Held from `prepare` on, so that `probe` notices when it is deleted.
    journal: OnceLock<File>,
    direct_works: AtomicBool,
    open: OpenFiles,
    unsynced: Unsynced,
    changed_folders: Mutex<BTreeSet<Folder>>,
}

impl Drop for Attached {
    fn drop(&mut self) {
        // A child between fork and exec shares the descriptor, and would keep the lock.
        let _ = sys::flock(&self.top, FlockOperation::Unlock);
        ATTACHED.fetch_sub(1, Relaxed);
    }
}

impl Attached {
    fn shards_folder(&self) -> io::Result<&File> {
        self.shards.get().ok_or_else(|| Errno::NOENT.into())
    }

    fn parent(&self, name: Name) -> io::Result<&File> {
        match name {
            Name::Shard(_) => self.shards_folder(),
            _ => Ok(&self.top),
        }
    }

    fn open_anew(&self, name: Name, extra: OFlags) -> io::Result<File> {
        let direction = if self.writable { OFlags::RDWR } else { OFlags::RDONLY };
        let flags = direction | extra | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let (parent, path) = (self.parent(name)?, relative_path(name));
        let open = |flags| sys::openat(parent, &path, flags, Mode::RUSR | Mode::WUSR);
        // Only a file's owner may ask that reading leave its access time alone.
        match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => Ok(open(flags)?.into()),
            other => Ok(other?.into()),
        }
    }

    fn file(&self, name: Name, access: Access) -> io::Result<Arc<File>> {
        self.open.get((name, access), share_of(CACHED_DESCRIPTORS_MAX), || {
            let extra = if access == Access::Direct { OFlags::DIRECT } else { OFlags::empty() };
            let file = self.open_anew(name, extra)?;
            if access == Access::Random {
                let _ = sys::fadvise(&file, 0, None, sys::Advice::Random);
            }
            Ok(file)
        })
    }

    /// Runs a transfer, through the cache if it is not aligned or the filesystem has no direct I/O.
    fn transfer<T>(
        &self,
        name: Name,
        access: Access,
        alignment: usize,
        mut call: impl FnMut(&Arc<File>) -> io::Result<T>,
    ) -> io::Result<T> {
        if access != Access::Direct {
            return call(&self.file(name, access)?);
        }
        if alignment.is_multiple_of(BLOCK_BYTES) && self.direct_works.load(Relaxed) {
            match self.file(name, access).and_then(|file| call(&file)) {
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => self.direct_works.store(false, Relaxed),
                other => return other,
            }
        }
        call(&self.file(name, Access::Random)?)
    }

    /// The caller may make room and try a failed write again. That must not hide the loss of earlier writes.
    fn write_to(&self, name: Name, file: &Arc<File>, offset: u64, bytes: &[u8], access: Access) -> io::Result<()> {
        let written = file.write_all_at(bytes, offset);
        self.unsynced.note_write(name, file, share_of(UNSYNCED_DESCRIPTORS_MAX));
        if let Err(error) = &written
            && is_full(error)
            && blames_later_writes(file)
        {
            self.unsynced.note_failure(name, error);
        }
        written?;
        if access != Access::Sequential {
            return Ok(());
        }
        let followed = write_behind::follow(file, offset..offset + bytes.len() as u64);
        if let Err(error) = &followed {
            self.unsynced.note_failure(name, error);
        }
        followed
    }

    /// Closes every descriptor of a file that is gone or about to go.
    fn let_go(&self, name: Name) {
        self.open.close(name);
        self.unsynced.forget(name);
    }

    fn note_change(&self, name: Name) {
        let folder = match name {
            Name::Shard(chunk) => Folder::Numbered(folder_name(chunk)),
            _ => Folder::Top,
        };
        self.changed_folders.lock().insert(folder);
    }

    fn fallocate(&self, name: Name, flags: FallocateFlags, range: Range<u64>) -> io::Result<()> {
        match sys::fallocate(&*self.file(name, Access::Random)?, flags, range.start, range.end - range.start) {
            Err(Errno::NOTSUP | Errno::NOSYS) => Err(io::ErrorKind::Unsupported.into()),
            other => Ok(other?),
        }
    }

    fn sync_folders(&self) -> io::Result<()> {
        let mut folders = std::mem::take(&mut *self.changed_folders.lock());
        while let Some(folder) = folders.pop_first() {
            match folder {
                Folder::Numbered(name) => match absent_as_none(open_folder(self.shards_folder()?, &name))? {
                    Some(folder) => sync_folder(&folder)?,
                    None => drop(folders.insert(Folder::Shards)),
                },
                Folder::Shards => sync_folder(self.shards_folder()?)?,
                Folder::Top => sync_folder(&self.top)?,
            }
        }
        Ok(())
    }

    fn is_at(&self, held: Option<&File>, entry: &str) -> io::Result<()> {
        // Until `prepare` has run, an entry that is missing is damage to be mended.
        let (held, entry) = held.map_or((&self.top, "."), |held| (held, entry));
        // Opening, unlike stat, fails on a filesystem that has shut down.
        let found = File::open(self.path.join(entry))?;
        let (found, held) = (sys::fstat(found)?, sys::fstat(held)?);
        match (found.st_dev, found.st_ino) == (held.st_dev, held.st_ino) {
            true => Ok(()),
            false => Err(io::Error::other("its directory was replaced")),
        }
    }
}

impl Volume for Attached {
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], access: Access) -> io::Result<usize> {
        let alignment = offset as usize | buffer.len() | buffer.as_ptr().addr();
        self.transfer(name, access, alignment, |file| {
            let mut filled = 0;
            while filled < buffer.len() {
                match file.read_at(&mut buffer[filled..], offset + filled as u64) {
                    Ok(0) => break,
                    Ok(count) => filled += count,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(filled)
        })
    }

    fn write(&self, name: Name, offset: u64, bytes: &[u8], access: Access) -> io::Result<()> {
        let alignment = offset as usize | bytes.len() | bytes.as_ptr().addr();
        self.transfer(name, access, alignment, |file| self.write_to(name, file, offset, bytes, access))
    }

    fn prefetch(&self, name: Name, ranges: &[Range<u64>]) {
        let Ok(file) = self.file(name, Access::Random) else { return };
        for range in ranges {
            for start in range.clone().step_by(HINT_BYTES_MAX as usize) {
                let length = NonZeroU64::new(HINT_BYTES_MAX.min(range.end - start));
                let _ = sys::fadvise(&*file, start, length, sys::Advice::WillNeed);
            }
        }
    }

    fn evict(&self, name: Name) {
        if let Ok(file) = self.file(name, Access::Random) {
            let _ = sys::fadvise(&*file, 0, None, sys::Advice::DontNeed);
        }
    }

    fn create(&self, name: Name) -> io::Result<()> {
        if let Name::Shard(chunk) = name
            && make_folder(self.shards_folder()?, &folder_name(chunk), self.heir)?
        {
            self.changed_folders.lock().insert(Folder::Shards);
        }
        self.open.close(name);
        let file = match self.open_anew(name, OFlags::CREATE | OFlags::EXCL) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                // It may have been made before a reset, and its folder not synced.
                if matches!(name, Name::Shard(_)) {
                    self.note_change(name);
                }
                return Ok(());
            }
            other => other?,
        };
        self.heir.hand_over(&file);
        self.kind.overwrite_in_place(&file);
        self.unsynced.forget(name);
        self.note_change(name);
        Ok(())
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.let_go(name);
        let unlink = |parent| Ok(sys::unlinkat(parent, relative_path(name), AtFlags::empty())?);
        absent_as_none(self.parent(name).and_then(unlink))?;
        self.let_go(name);
        if let (Name::Shard(chunk), Some(shards)) = (name, self.shards.get()) {
            // This fails until the folder's last shard has gone.
            let _ = sys::unlinkat(shards, folder_name(chunk), AtFlags::REMOVEDIR);
        }
        self.note_change(name);
        Ok(())
    }

    fn length(&self, name: Name) -> io::Result<u64> {
        // A file that was deleted or replaced must not answer through an old descriptor.
        self.open.close(name);
        Ok(self.file(name, Access::Random)?.metadata()?.len())
    }

    fn set_length(&self, name: Name, length: u64) -> io::Result<()> {
        self.file(name, Access::Random)?.set_len(length)
    }

    fn allocate(&self, name: Name, range: Range<u64>) -> io::Result<()> {
        self.fallocate(name, FallocateFlags::empty(), range)
    }

    fn punch(&self, name: Name, range: Range<u64>) -> io::Result<()> {
        self.fallocate(name, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range)
    }

    fn sync(&self, names: &[Name]) -> io::Result<()> {
        if names.len() > 1 {
            self.unsynced.start(names);
        }
        for &name in names {
            let was_written = self.unsynced.sync(name)?;
            // Its length may have changed, or a killed process may have written it.
            if !was_written && let Some(file) = absent_as_none(self.file(name, Access::Random))? {
                file.sync_data()?;
            }
        }
        self.sync_folders()
    }

    fn shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>> {
        let Some(shards) = self.shards.get() else {
            return Ok(Vec::new());
        };
        for number in numbered_entries(shards)? {
            if number < from >> FOLDER_BITS {
                continue;
            }
            let Ok(folder) = open_folder(shards, format!("{number:x}")) else {
                continue;
            };
            let mut chunks = numbered_entries(&folder)?;
            chunks.retain(|chunk| *chunk >= from && chunk >> FOLDER_BITS == number);
            if !chunks.is_empty() {
                return Ok(chunks);
            }
        }
        Ok(Vec::new())
    }

    fn prepare(&self) -> io::Result<()> {
        if self.shards.get().is_none() {
            make_folder(&self.top, SHARDS, self.heir)?;
            let _ = self.shards.set(open_folder(&self.top, SHARDS)?);
        }
        self.create(Name::Journal)?;
        let _ = self.journal.set(self.open_anew(Name::Journal, OFlags::empty())?);
        // A killed process may have left these changed and not synced.
        self.changed_folders.lock().extend([Folder::Shards, Folder::Top]);
        Ok(())
    }

    fn probe(&self) -> io::Result<()> {
        if !self.writable {
            return self.is_at(Some(&self.top), ".");
        }
        self.is_at(self.shards.get(), SHARDS)?;
        self.is_at(self.journal.get(), &relative_path(Name::Journal))?;
        match sys::fstatvfs(&self.top)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
            true => Err(Errno::ROFS.into()),
            false => Ok(()),
        }
    }

    fn is_local(&self) -> io::Result<bool> {
        Ok(self.kind.is_local())
    }

    fn check_fit(&self) -> io::Result<()> {
        self.remove(Name::Reserve)?;
        self.create(Name::Reserve)?;
        let checked = self.open_anew(Name::Reserve, OFlags::empty()).and_then(|trial| fitness::check_holes(&trial));
        self.remove(Name::Reserve).and(checked)
    }

    fn space(&self) -> io::Result<Space> {
        let figures = sys::fstatvfs(&self.top)?;

        Ok(Space {
            device: self.filesystem,
            total_bytes: figures.f_blocks.saturating_mul(figures.f_frsize),
            free_bytes: figures.f_bavail.saturating_mul(figures.f_frsize),
            free_inodes: (figures.f_files > 0).then_some(figures.f_favail),
            copies_on_write: self.kind.copies_on_write(),
        })
    }
}
