//! Copying the files out of a pool without mounting it or writing to it.
//!
//! A file that cannot be read in full is saved with `.partial` after its name and
//! holes where its contents are lost, so that it is never taken for the real one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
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
    /// Where files with several names were put first.
    linked: HashMap<Ino, PathBuf>,
    /// Files that are not whole. They are renamed when their directory is, and all its names are known.
    partial: Vec<PathBuf>,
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

impl Extraction<'_> {
    /// Returns whether all of `bytes` could be read. What can be is written.
    fn copy_range(&mut self, ino: Ino, file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<bool> {
        if self.fs.read(ino, offset, bytes).is_ok() {
            self.report.bytes += bytes.len() as u64;
            return file.write_all_at(bytes, offset).map(|()| true);
        }
        if bytes.len() > BLOCK_BYTES {
            let (first, second) = bytes.split_at_mut((bytes.len() / 2).next_multiple_of(BLOCK_BYTES));
            return Ok(self.copy_range(ino, file, offset, first)?
                & self.copy_range(ino, file, offset + first.len() as u64, second)?);
        }
        Ok(false)
    }

    /// Returns whether the file is whole.
    fn copy_file(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(target)?;
        let (mut buffer, mut offset, mut is_whole) = (Buffer::dirty(STEP_BYTES), 0, true);
        while let Some(data) = self.fs.next_data(inode.ino, offset).unwrap_or_else(|_| (is_whole = false, None).1) {
            for start in data.clone().step_by(STEP_BYTES) {
                is_whole &= self.copy_range(
                    inode.ino,
                    &file,
                    start,
                    &mut buffer[..STEP_BYTES.min((data.end - start) as usize)],
                )?;
            }
            offset = data.end;
        }
        file.set_len(inode.size)?;
        if !is_whole {
            self.partial.push(target.into());
        }
        Ok(is_whole)
    }

    /// Returns whether everything of the inode could be read.
    fn create(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        if self.linked.get(&inode.ino).is_some_and(|first| fs::hard_link(first, target).is_ok()) {
            return Ok(true);
        }
        match inode.kind() {
            libc::S_IFDIR => return fs::DirBuilder::new().recursive(true).mode(0o700).create(target).map(|()| true),
            libc::S_IFREG if !self.copy_file(inode, target)? => return Ok(false),
            libc::S_IFREG => {}
            libc::S_IFLNK => match self.fs.read_link(inode.ino) {
                Ok(link) => std::os::unix::fs::symlink(OsStr::from_bytes(&link), target)?,
                Err(_) => return Ok(false),
            },
            kind => rustix::fs::mknodat(CWD, target, FileType::from_raw_mode(kind), Mode::RUSR, inode.device.into())?,
        }
        self.report.files += 1;
        if inode.links > 1 {
            self.linked.insert(inode.ino, target.into());
        }
        Ok(self.copy_attributes(inode, target))
    }

    /// Returns whether its attributes could be read.
    fn finish_directory(&mut self, inode: &Inode, target: &Path) -> io::Result<bool> {
        while let Some(file) = self.partial.pop_if(|file| file.parent() == Some(target)) {
            mark_as_partial(&file)?;
        }
        Ok(self.copy_attributes(inode, target))
    }

    /// Returns whether they could be read.
    fn copy_attributes(&mut self, inode: &Inode, target: &Path) -> bool {
        let mut attempt = |what: &str, result: io::Result<()>| {
            result
                .map_err(|cause| {
                    self.report.warnings.push(format!("cannot set the {what} of {}: {cause}", show(target)))
                })
                .is_ok()
        };
        let is_owned = attempt("owner", std::os::unix::fs::lchown(target, Some(inode.uid), Some(inode.gid)));
        let names = if inode.has_xattrs { self.fs.xattr_names(inode.ino) } else { Ok(Vec::new()) };
        let xattrs: Result<Vec<(Vec<u8>, Vec<u8>)>> = names
            .and_then(|names| names.into_iter().map(|name| Ok((self.fs.xattr(inode.ino, &name)?, name))).collect());
        for (value, name) in xattrs.iter().flatten() {
            attempt(
                "xattrs",
                rustix::fs::lsetxattr(target, OsStr::from_bytes(name), value, XattrFlags::empty()).map_err(Into::into),
            );
        }
        if inode.kind() != libc::S_IFLNK {
            // A program must not become setuid to whoever extracted it.
            attempt(
                "mode",
                fs::set_permissions(
                    target,
                    Permissions::from_mode(inode.mode & if is_owned { 0o7777 } else { 0o1777 }),
                ),
            );
        }
        let timespec = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = Timestamps { last_access: timespec(inode.accessed), last_modification: timespec(inode.modified) };
        attempt("times", rustix::fs::utimensat(CWD, target, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into));
        xattrs.is_ok()
    }
}

/// Copies everything into the empty directory `to`. `progress` hears of the bytes so far, and may call it off.
pub fn extract(fs: &Fs, to: &Path, progress: impl Fn(u64) -> Result<()>) -> Result<ExtractReport> {
    let mut extraction =
        Extraction { fs, linked: HashMap::new(), partial: Vec::new(), report: ExtractReport::default() };
    fs.walk(|path, visit| {
        let target = to.join(path);
        let result = match visit {
            Visit::Enter(inode) => extraction.create(inode, &target),
            Visit::Leave(inode) => extraction.finish_directory(inode, &target),
            Visit::Lost(_) => Ok(false),
        };
        let is_whole = match result {
            Err(cause)
                if !matches!(
                    cause.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                extraction.report.warnings.push(format!("cannot write {}: {cause}", show(&target)));
                false
            }
            other => other.context(format_args!("cannot write {}", show(&target)))?,
        };
        if !is_whole {
            extraction.report.unrecoverable.push(show(Path::new("/").join(path)));
        }
        progress(extraction.report.bytes)
    })?;
    File::open(to)
        .and_then(|folder| Ok(rustix::fs::syncfs(folder)?))
        .context(format_args!("cannot sync {}", show(to)))?;
    Ok(extraction.report)
}
