//! Copying and comparing what files hold, without filling their holes.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{Advice, CWD, FileType, Mode, SeekFrom};
use rustix::io::Errno;

use super::attributes::{is_same_shape, xattrs_of};
use crate::base::buffer::Buffer;
use crate::code::BLOCK_BYTES;

const STEP_BYTES: u64 = 1 << 20;

/// Hears of each step's bytes. An error ends the work.
pub type Count<'a> = &'a mut dyn FnMut(u64) -> io::Result<()>;

/// It does not wait even if the file has just been replaced by a pipe.
pub fn open(path: &Path) -> io::Result<File> {
    let open = |more| File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK | more).open(path);
    // Only a file's owner may ask that reading leave its access time alone.
    open(libc::O_NOATIME).or_else(|_| open(0))
}

fn may_have_holes(metadata: &Metadata) -> bool {
    metadata.len() > BLOCK_BYTES as u64 && metadata.blocks() * 512 < metadata.len()
}

/// The parts of a file that are not holes.
fn data_of(file: &File, metadata: &Metadata) -> io::Result<Vec<Range<u64>>> {
    let size = metadata.len();
    if !may_have_holes(metadata) {
        return Ok(std::iter::once(0..size).collect());
    }
    let (mut parts, mut end) = (Vec::new(), 0);
    while end < size {
        let start = match rustix::fs::seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => break,
            other => other?.max(end),
        };
        end = rustix::fs::seek(file, SeekFrom::Hole(start))?.max(start + 1).min(size);
        parts.push(start.min(end)..end);
    }
    Ok(parts)
}

/// How much of a file is not holes.
pub fn data_bytes(path: &Path, metadata: &Metadata) -> io::Result<u64> {
    if !metadata.is_file() || !may_have_holes(metadata) {
        return Ok(metadata.len());
    }
    Ok(data_of(&open(path)?, metadata)?.iter().map(|part| part.end - part.start).sum())
}

fn steps(parts: impl IntoIterator<Item = Range<u64>>) -> impl Iterator<Item = (u64, usize)> {
    parts.into_iter().flat_map(|part| {
        part.clone().step_by(STEP_BYTES as usize).map(move |start| (start, (part.end - start).min(STEP_BYTES) as usize))
    })
}

/// Makes `copy` anew with the contents of `original`.
pub fn copy(original: &Path, metadata: &Metadata, copy: &Path, count: Count) -> io::Result<()> {
    if metadata.is_symlink() {
        return std::os::unix::fs::symlink(original.read_link()?, copy);
    }
    let mode = metadata.mode() & 0o777 | 0o600;
    if !metadata.is_file() {
        let kind = FileType::from_raw_mode(metadata.mode());
        return Ok(rustix::fs::mknodat(CWD, copy, kind, Mode::from_raw_mode(mode), metadata.rdev())?);
    }
    let from = open(original)?;
    let to = File::options().write(true).create_new(true).mode(mode).open(copy)?;
    if may_have_holes(metadata) {
        to.set_len(metadata.len())?;
    }
    let mut buffer = Buffer::dirty(STEP_BYTES as usize);
    for (offset, length) in steps(data_of(&from, metadata)?) {
        from.read_exact_at(&mut buffer[..length], offset)?;
        to.write_all_at(&buffer[..length], offset)?;
        count(length as u64)?;
    }
    Ok(())
}

/// Whether two files agree in all that a copy keeps, but for the times. `copy` is read past the kernel's cache.
pub fn are_alike(original: &Path, copy: &Path, count: Count) -> io::Result<bool> {
    let (left, right) = (original.symlink_metadata()?, copy.symlink_metadata()?);
    if !is_same_shape(&left, &right) || xattrs_of(original)? != xattrs_of(copy)? {
        return Ok(false);
    }
    if left.is_symlink() {
        return Ok(original.read_link()? == copy.read_link()?);
    }
    if !left.is_file() {
        return Ok(true);
    }
    let files = [open(original)?, open(copy)?];
    rustix::fs::fadvise(&files[1], 0, None, Advice::DontNeed)?;
    let parts = data_of(&files[0], &left)?.into_iter().chain(data_of(&files[1], &right)?);
    let parts: rangemap::RangeSet<u64> = parts.filter(|part| !part.is_empty()).collect();
    let mut buffers = [Buffer::dirty(STEP_BYTES as usize), Buffer::dirty(STEP_BYTES as usize)];
    for (offset, length) in steps(parts) {
        for (file, buffer) in files.iter().zip(&mut buffers) {
            file.read_exact_at(&mut buffer[..length], offset)?;
        }
        if buffers[0][..length] != buffers[1][..length] {
            return Ok(false);
        }
        count(length as u64)?;
    }
    Ok(true)
}
