//! Copying the files out of a pool without mounting it or writing to it.
//!
//! A file that cannot be read in full never gets its own name, so that it is not taken for
//! the real one. It is left out, or saved with `.partial` after its name and holes where
//! its contents are lost.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use serde::Serialize;

use crate::base::buffer::Buffer;
use crate::base::error::{Context, Result};
use crate::base::text::show;
use crate::code::BLOCK_BYTES;
use crate::fs::{Fs, Ino, Inode, Time, Visit};

const STEP_BYTES: usize = 4 << 20;

/// What becomes of a file that cannot be read in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Partial {
    /// Save its readable parts under a marked name.
    Keep,
    Skip,
}

#[derive(Debug, Default, Serialize)]
pub struct ExtractReport {
    pub files: u64,
    pub bytes: u64,
    pub unrecoverable: Vec<String>,
    /// What could be read but not written as it was, such as an owner.
    pub warnings: Vec<String>,
}

struct Extraction<'a> {
    fs: &'a Fs,
    partial: Partial,
    /// Where files with several names were put first.
    linked: HashMap<Ino, PathBuf>,
    /// Files that are not whole. They are renamed when their directory is, and all its names are known.
    unmarked: Vec<PathBuf>,
    report: ExtractReport,
}

fn mark_as_partial(file: &Path) -> io::Result<()> {
    let mut name = file.with_added_extension("partial");
    while name.symlink_metadata().is_ok() {
        name.add_extension("partial");
    }
    // If the name is too long, no file is better than a wrong one.
    fs::rename(file, name).or_else(|_| fs::remove_file(file))
}

/// Whether the next file would fail in the same way.
fn is_lasting(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem)
}

fn timespec(time: Time) -> Timespec {
    Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() }
}

impl Extraction<'_> {
    /// Returns whether all of `bytes` could be read. What can be is written, if such parts are kept.
    fn copy_step(&mut self, ino: Ino, file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<bool> {
        if self.fs.read(ino, offset, bytes).is_ok() {
            file.write_all_at(bytes, offset)?;
            self.report.bytes += bytes.len() as u64;
            return Ok(true);
        }
        if bytes.len() <= BLOCK_BYTES || self.partial == Partial::Skip {
            return Ok(false);
        }

        let middle = (bytes.len() / 2).next_multiple_of(BLOCK_BYTES);
        let (first, second) = bytes.split_at_mut(middle);
        let is_first_whole = self.copy_step(ino, file, offset, first)?;
        let is_second_whole = self.copy_step(ino, file, offset + middle as u64, second)?;
        Ok(is_first_whole && is_second_whole)
    }

    /// Returns whether all of `data` could be read.
    fn copy_data(&mut self, ino: Ino, file: &File, data: Range<u64>) -> io::Result<bool> {
        let mut buffer = Buffer::dirty(STEP_BYTES);
        let mut is_whole = true;
        for start in data.clone().step_by(STEP_BYTES) {
            let length = (data.end - start).min(STEP_BYTES as u64) as usize;
            is_whole &= self.copy_step(ino, file, start, &mut buffer[..length])?;
            if self.gives_up(is_whole) {
                break;
            }
        }
        Ok(is_whole)
    }

    fn gives_up(&self, is_whole: bool) -> bool {
        !is_whole && self.partial == Partial::Skip
    }

    /// Returns whether the file is whole.
    fn copy_contents(&mut self, inode: &Inode, file: &File) -> io::Result<bool> {
        file.set_len(inode.size)?;
        let mut is_whole = !self.fs.has_unknown_contents(inode.ino);
        let mut offset = 0;
        while !self.gives_up(is_whole) {
            let Ok(next) = self.fs.next_data(inode.ino, offset) else { return Ok(false) };
            let Some(data) = next else { break };
            offset = data.end;
            is_whole &= self.copy_data(inode.ino, file, data)?;
        }
        Ok(is_whole)
    }

    /// Returns whether the file is whole.
    fn copy_file(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(target)?;
        let bytes_before = self.report.bytes;
        let copied = self.copy_contents(inode, &file);
        match copied {
            Ok(true) => {}
            Ok(false) if self.partial == Partial::Keep => self.unmarked.push(target.into()),
            _ => {
                self.report.bytes = bytes_before;
                fs::remove_file(target)?;
            }
        }
        copied
    }

    /// Returns whether the target could be read.
    fn copy_symlink(&self, inode: &Inode, target: &Path) -> io::Result<bool> {
        let Ok(link) = self.fs.read_link(inode.ino) else { return Ok(false) };
        std::os::unix::fs::symlink(OsStr::from_bytes(&link), target)?;
        Ok(true)
    }

    /// Returns whether everything of the inode could be read.
    fn create(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        if inode.is_directory() {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(target)?;
            return Ok(true);
        }
        if let Some(first) = self.linked.get(&inode.ino) {
            let linked = fs::hard_link(first, target);
            if linked.is_ok() {
                return Ok(!self.fs.is_damaged(inode.ino));
            }
        }

        let is_whole = match inode.kind() {
            libc::S_IFREG => self.copy_file(inode, target)?,
            libc::S_IFLNK => self.copy_symlink(inode, target)?,
            kind => {
                rustix::fs::mknodat(CWD, target, FileType::from_raw_mode(kind), Mode::RUSR, inode.device.into())?;
                true
            }
        };
        if !is_whole {
            return Ok(false);
        }

        self.report.files += 1;
        if inode.links > 1 {
            self.linked.insert(inode.ino, target.into());
        }
        Ok(self.copy_attributes(inode, target))
    }

    /// Returns whether its attributes could be read.
    fn finish_directory(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        while let Some(file) = self.unmarked.pop_if(|file| file.parent() == Some(target)) {
            mark_as_partial(&file)?;
        }
        Ok(self.copy_attributes(inode, target))
    }

    fn warn_unless_set(&mut self, what: &str, target: &Path, result: io::Result<()>) {
        if let Err(cause) = result {
            self.report.warnings.push(format!("cannot set the {what} of {}: {cause}", show(target)));
        }
    }

    /// Returns whether they could be read.
    fn copy_xattrs(&mut self, ino: Ino, target: &Path) -> bool {
        let Ok(names) = self.fs.xattr_names(ino) else { return false };
        let mut are_whole = true;
        for name in names {
            let Ok(value) = self.fs.xattr(ino, &name) else {
                are_whole = false;
                continue;
            };
            let set = rustix::fs::lsetxattr(target, OsStr::from_bytes(&name), &value, XattrFlags::empty());
            self.warn_unless_set("xattrs", target, set.map_err(Into::into));
        }
        are_whole
    }

    /// Returns whether they could be read.
    fn copy_attributes(&mut self, inode: &Inode, target: &Path) -> bool {
        let owned = std::os::unix::fs::lchown(target, Some(inode.uid), Some(inode.gid));
        // A program must not become setuid to whoever extracted it.
        let mode = inode.mode & if owned.is_ok() { 0o7777 } else { 0o1777 };
        self.warn_unless_set("owner", target, owned);

        let are_xattrs_whole = if inode.has_xattrs { self.copy_xattrs(inode.ino, target) } else { true };
        if inode.kind() != libc::S_IFLNK {
            let set = fs::set_permissions(target, Permissions::from_mode(mode));
            self.warn_unless_set("mode", target, set);
        }

        let times = Timestamps { last_access: timespec(inode.accessed), last_modification: timespec(inode.modified) };
        let set = rustix::fs::utimensat(CWD, target, &times, AtFlags::SYMLINK_NOFOLLOW);
        self.warn_unless_set("times", target, set.map_err(Into::into));
        are_xattrs_whole && !self.fs.is_damaged(inode.ino)
    }

    /// Returns whether all went well. An error ends the extraction.
    fn visit(&mut self, visit: Visit, target: &Path) -> Result<bool> {
        let result = match visit {
            Visit::Enter(inode) => self.create(inode, target),
            Visit::Leave(inode) => self.finish_directory(inode, target),
            Visit::Lost(_) => Ok(false),
        };
        match result {
            Err(cause) if !is_lasting(&cause) => {
                self.report.warnings.push(format!("cannot write {}: {cause}", show(target)));
                Ok(false)
            }
            other => other.context(format_args!("cannot write {}", show(target))),
        }
    }
}

fn sync(folder: &Path) -> io::Result<()> {
    Ok(rustix::fs::syncfs(File::open(folder)?)?)
}

/// Copies everything below `top` into the empty directory `to`.
/// `progress` hears of the bytes so far, and may call it off.
pub fn extract(
    fs: &Fs,
    top: Ino,
    to: &Path,
    partial: Partial,
    progress: impl Fn(u64) -> Result<()>,
) -> Result<ExtractReport> {
    let report = ExtractReport::default();
    let mut extraction = Extraction { fs, partial, linked: HashMap::new(), unmarked: Vec::new(), report };
    let walked = fs.walk_from(
        top,
        PathBuf::new(),
        |_| true,
        |path, visit| {
            let is_whole = extraction.visit(visit, &to.join(path))?;
            if !is_whole {
                extraction.report.unrecoverable.push(show(Path::new("/").join(path)));
            }
            progress(extraction.report.bytes)
        },
    );

    // Some are left if the walk was cut short.
    for file in &extraction.unmarked {
        mark_as_partial(file).context(format_args!("cannot mark {} as partial", show(file)))?;
    }
    walked?;
    sync(to).context(format_args!("cannot sync {}", show(to)))?;
    Ok(extraction.report)
}
