//! The filesystem's types as `fuser`'s, and back.

use std::time::Duration;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyXattr, TimeOrNow};

use crate::base::error::{Error, Kind, Result};
use crate::code::BLOCK_BYTES;
use crate::fs::{Inode, ROOT, Time, Writer, is_fleeting};

/// Every change passes through the kernel, so what it has cached stays true.
const CACHE_TIME: Duration = Duration::from_secs(3600);
/// Programs that go by `st_blksize` then make few calls.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// Snapshots come and go behind the kernel's back.
pub fn cache_time(inode: &Inode) -> &'static Duration {
    if is_fleeting(inode.ino) { &Duration::ZERO } else { &CACHE_TIME }
}

pub fn errno(error: Error) -> Errno {
    if !matches!(error.kind, Kind::Posix(_)) {
        log::error!("{error}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn file_type(kind: u32) -> FileType {
    match kind {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn attributes(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino),
        size: if inode.is_directory() { BLOCK_BYTES as u64 } else { inode.size },
        blocks: inode.allocated_bytes.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind()),
        perm: (inode.mode & !libc::S_IFMT) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

/// The kernel made the root itself, with generation 0, and some kernels take any other for a different inode.
pub fn generation(inode: &Inode) -> Generation {
    Generation(if inode.ino == ROOT { 0 } else { inode.generation })
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub fn writer(loses_privileges: bool) -> Writer {
    if loses_privileges { Writer::Ordinary } else { Writer::Privileged }
}

pub fn reply_entry(reply: ReplyEntry, result: Result<Inode>) {
    match result {
        Ok(inode) => reply.entry(cache_time(&inode), &attributes(&inode), generation(&inode)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_attributes(reply: ReplyAttr, result: Result<Inode>) {
    match result {
        Ok(inode) => reply.attr(cache_time(&inode), &attributes(&inode)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// A `room` of 0 asks for the size.
pub fn reply_xattr(reply: ReplyXattr, room: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno(error)),
    }
}
