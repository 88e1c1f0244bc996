//! One method for each FUSE request.
//!
//! `open` and `opendir` are declined, after which the kernel opens files by itself and
//! keeps their cache. So is `create`, which spares the `release` that would follow it. Locks are left to it too. There is no writeback cache, so that a
//! full pool refuses the `write` itself and not a later `close`.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxAttr,
    StatxMask, TimeOrNow, WriteFlags,
};

use super::acknowledge::Acknowledge;
use super::caller;
use super::convert::{self, attributes, cache_time, errno, reply_attributes, reply_empty, reply_entry, reply_xattr};
use super::crew::Crew;
use super::crew::Length::{Brief, Long, Part};
use super::last_pages::Writeback;
use super::mapped::Mapped;
use crate::base::buffer::Buffer;
use crate::base::error::{self, Result};
use crate::code::BLOCK_BYTES;
use crate::fs::{
    AccessTimes, Allocation, Attributes, Entry, Fs, Ino, Inode, NAME_BYTES_MAX, NewInode, Rename, XattrCondition,
    is_live,
};

/// From this size on, a write codes its rows outside the lock while others go on.
const LONG_WRITE_BYTES: usize = 64 << 10;
/// One `copy_file_range` does no more, so that it can be interrupted.
const COPY_BYTES_MAX: u64 = 64 << 20;

pub struct Adapter {
    fs: Arc<Fs>,
    acknowledge: Acknowledge,
    mapped: Mapped,
    writeback: Arc<Writeback>,
    crew: Arc<Crew>,
    capabilities: InitFlags,
}

fn new_inode(mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewInode::default() }
}

fn reply_created(reply: ReplyCreate, result: Result<Inode>) {
    match result {
        Ok(inode) => reply.created(
            cache_time(&inode),
            &attributes(&inode),
            convert::generation(&inode),
            FileHandle(0),
            FopenFlags::FOPEN_KEEP_CACHE,
        ),
        Err(error) => reply.error(errno(error)),
    }
}

impl Adapter {
    pub fn new(
        fs: Arc<Fs>,
        acknowledge: Acknowledge,
        mapped: Mapped,
        writeback: Arc<Writeback>,
        crew: Arc<Crew>,
    ) -> Self {
        Self { fs, acknowledge, mapped, writeback, crew, capabilities: InitFlags::empty() }
    }

    /// A read from the kernel's cache would go unnoticed, so while an access time is due the cache is dropped.
    fn open_unless(&self, optional: InitFlags, ino: INodeNo, reply: ReplyOpen) {
        let _duty = self.crew.begin(Brief);
        if self.fs.habits().access_times == AccessTimes::Never && self.capabilities.contains(optional) {
            return reply.error(Errno::ENOSYS);
        }
        let is_due = self.fs.wants_access_noted(ino.0);
        reply.opened(FileHandle(0), if is_due { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE });
    }

    /// Gives `add` the entries after `cookie` until it takes no more. An error is
    /// reported by the next call if this one has entries to deliver.
    fn list(&self, ino: Ino, mut cookie: u64, mut add: impl FnMut(&Entry) -> Result<bool>) -> Result<()> {
        let first = cookie;
        if cookie == 0 {
            self.fs.note_access(ino);
        }
        let mut fill = || loop {
            let entries = self.fs.list(ino, cookie)?;
            if entries.is_empty() {
                return Ok(());
            }
            for entry in entries {
                if !add(&entry)? {
                    return Ok(());
                }
                cookie = entry.cookie;
            }
        };
        fill().or_else(|error| if cookie == first { Err(error) } else { Ok(()) })
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.capabilities = config.capabilities();
        super::negotiate(config, self.fs.habits());
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _duty = self.crew.begin(Brief);
        match self.fs.lookup(parent.0, name.as_bytes()) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(error) if error.is(error::Errno::NOENT) && !self.fs.may_appear(parent.0, name.as_bytes()) => {
                reply_entry(reply, Ok(Inode::default()))
            }
            result => reply_entry(reply, result),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, times: u64) {
        let _duty = self.crew.begin(Part);
        self.fs.forget(ino.0, times);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _duty = self.crew.begin(Brief);
        reply_attributes(reply, self.fs.inode(ino.0));
    }

    fn statx(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask, reply: ReplyStatx) {
        let _duty = self.crew.begin(Brief);
        match self.fs.inode(ino.0) {
            Ok(inode) => reply
                .statx(cache_time(&inode), &StatxAttr { btime: Some(inode.born.into()), ..attributes(&inode).into() }),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _duty = self.crew.begin(Brief);
        let new = Attributes {
            mode,
            uid,
            gid,
            size,
            accessed: accessed.map(convert::time),
            modified: modified.map(convert::time),
        };
        // An empty request is how the kernel asks for privileges to be dropped before a write or fallocate.
        let writer = convert::writer(kill_suid_gid || new == Attributes::default());
        match modified {
            Some(TimeOrNow::SpecificTime(_)) if size.is_none() => self.mapped.set_attributes(ino.0, new, writer, reply),
            _ => {
                let result = self.fs.set_attributes(ino.0, new, writer);
                self.acknowledge.inode(result, |result| reply_attributes(reply, result));
            }
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _duty = self.crew.begin(Brief);
        self.fs.note_access(ino.0);
        match self.fs.read_link(ino.0) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _duty = self.crew.begin(Brief);
        let result =
            self.fs.make(parent.0, Some(name.as_bytes()), NewInode { device, ..new_inode(mode, umask, owner) });
        self.acknowledge.names(result, |result| reply_entry(reply, result));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.make(parent.0, Some(name.as_bytes()), new_inode(libc::S_IFDIR | mode, umask, owner));
        self.acknowledge.names(result, |result| reply_entry(reply, result));
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let _duty = self.crew.begin(Brief);
        let new = NewInode { target: target.as_os_str().as_bytes(), ..new_inode(libc::S_IFLNK | 0o777, 0, owner) };
        let result = self.fs.make(parent.0, Some(name.as_bytes()), new);
        self.acknowledge.names(result, |result| reply_entry(reply, result));
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.make(parent.0, None, new_inode(libc::S_IFREG | mode, umask, owner));
        self.acknowledge.names(result, |result| reply_created(reply, result));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.link(ino.0, parent.0, name.as_bytes());
        self.acknowledge.names(result, |result| reply_entry(reply, result));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.remove(parent.0, name.as_bytes(), false);
        self.acknowledge.names(result, |result| reply_empty(reply, result));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.remove(parent.0, name.as_bytes(), true);
        self.acknowledge.names(result, |result| reply_empty(reply, result));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _duty = self.crew.begin(Brief);
        let whiteout = owner.filter(|_| flags.bits() & libc::RENAME_WHITEOUT != 0).map(|owner| (owner.uid, owner.gid));
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let result = self.fs.rename((parent.0, name.as_bytes()), (new_parent.0, new_name.as_bytes()), how, whiteout);
        self.acknowledge.names(result, |result| reply_empty(reply, result));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if !is_live(ino.0) && flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return reply.error(Errno::EROFS);
        }
        self.open_unless(InitFlags::FUSE_NO_OPEN_SUPPORT, ino, reply);
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.open_unless(InitFlags::FUSE_NO_OPENDIR_SUPPORT, ino, reply);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _duty = self.crew.begin(Long);
        let mut bytes = Buffer::dirty(size as usize);
        if flags.0 & libc::O_NOATIME == 0 {
            self.fs.note_access(ino.0);
        }
        let mut allowed = self.writeback.check_not_ending();
        if allowed.is_ok() && flags.0 & libc::O_ACCMODE == libc::O_RDWR {
            allowed = self.fs.check_mappable(ino.0, offset..offset.saturating_add(size.into()));
        }
        match allowed.and_then(|()| self.fs.read(ino.0, offset, &mut bytes)) {
            Ok(count) => reply.data(&bytes[..count]),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _duty = self.crew.begin(if bytes.len() < LONG_WRITE_BYTES { Brief } else { Long });
        let writer = convert::writer(flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let result = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true if !is_live(ino.0) => {
                self.mapped.discard(ino.0, offset..offset + bytes.len() as u64);
                Err(error::Errno::ROFS.into())
            }
            true => self.writeback.write(&self.fs, ino.0, offset, bytes, writer),
            false => self.writeback.check_not_ending().and_then(|()| self.fs.write(ino.0, offset, bytes, writer)),
        };
        match result {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fs.commit_then(|result| reply_empty(reply, result));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.fs.commit_then(|result| reply_empty(reply, result));
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.fs.commit_then(|result| reply_empty(reply, result));
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectory) {
        let _duty = self.crew.begin(Brief);
        let add = |entry: &Entry| {
            Ok(!reply.add(
                INodeNo(entry.ino),
                entry.cookie,
                convert::file_type(entry.kind),
                OsStr::from_bytes(&entry.name),
            ))
        };
        match self.list(ino.0, cookie, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, cookie: u64, mut reply: ReplyDirectoryPlus) {
        let _duty = self.crew.begin(Brief);
        let add = |entry: &Entry| {
            let name = OsStr::from_bytes(&entry.name);
            self.fs.offer(entry, |inode| {
                !reply.add(
                    INodeNo(entry.ino),
                    entry.cookie,
                    name,
                    cache_time(inode),
                    &attributes(inode),
                    convert::generation(inode),
                )
            })
        };
        match self.list(ino.0, cookie, add) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _duty = self.crew.begin(Brief);
        let (space, block) = (self.fs.space(), BLOCK_BYTES as u64);
        let (total, free) = (space.total_bytes, space.free_bytes);
        // Inodes are not set aside, and zeros are how `df -i` is told so.
        reply.statfs(
            total / block,
            free / block,
            free / block,
            0,
            0,
            block as u32,
            NAME_BYTES_MAX as u32,
            block as u32,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _duty = self.crew.begin(Brief);
        let condition = match flags {
            0 => XattrCondition::Either,
            libc::XATTR_CREATE => XattrCondition::Create,
            libc::XATTR_REPLACE => XattrCondition::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let is_in_group = |gid| caller::is_root(request) || caller::is_in_group(request, gid);
        let result = self.fs.set_xattr(ino.0, name.as_bytes(), value, condition, is_in_group);
        self.acknowledge.inode(result, |result| reply_empty(reply, result));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _duty = self.crew.begin(Brief);
        reply_xattr(reply, room, self.fs.xattr(ino.0, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _duty = self.crew.begin(Brief);
        let is_visible = |name: &Vec<u8>| !name.starts_with(b"trusted.") || caller::is_root(request);
        let join = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(is_visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        reply_xattr(reply, room, self.fs.xattr_names(ino.0).map(join));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _duty = self.crew.begin(Brief);
        let result = self.fs.remove_xattr(ino.0, name.as_bytes());
        self.acknowledge.inode(result, |result| reply_empty(reply, result));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _duty = self.crew.begin(Long);
        let (clear, reserve) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_PUNCH_HOLE => (true, false),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let how = Allocation { clear, reserve, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        let result = self.fs.allocate(ino.0, offset, length, how);
        self.acknowledge.inode(result, |result| reply_empty(reply, result));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        self.mapped.seek(ino.0, offset.cast_unsigned(), whence == libc::SEEK_HOLE, reply);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _duty = self.crew.begin(Long);
        let result = self.fs.copy((from.0, from_offset), (to.0, to_offset), length.min(COPY_BYTES_MAX));
        self.acknowledge.inode(result, |result| match result {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(error)),
        });
    }
}
