//! Requests whose answer depends on pages that a program changed through mmap.
//!
//! Such pages may still be waiting in the kernel. They would move a modification time
//! that was set before they arrive, and until then their place looks like a hole. So
//! the kernel is first made to write them. That takes request threads, and therefore
//! must not happen on one.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use flume::{Receiver, Sender};
use fuser::{INodeNo, Notifier, ReplyAttr, ReplyLseek};

use super::acknowledge::Acknowledge;
use super::convert::{errno, reply_attributes};
use crate::base::error::Result;
use crate::fs::{Attributes, Fs, Ino, Writer};

/// Each caller waits for its reply, which bounds the queue.
type Request = Box<dyn FnOnce(&Worker) + Send>;

pub struct Mapped(Sender<Request>);

pub struct Queue(Receiver<Request>);

struct Worker {
    fs: Arc<Fs>,
    acknowledge: Acknowledge,
    notifier: Notifier,
}

pub fn channel() -> (Mapped, Queue) {
    let (sender, receiver) = flume::unbounded();
    (Mapped(sender), Queue(receiver))
}

impl Mapped {
    pub fn set_attributes(&self, ino: Ino, attributes: Attributes, writer: Writer, reply: ReplyAttr) {
        let _ = self.0.send(Box::new(move |worker| {
            if let Some(inode) = worker.fs.inode(ino).ok().filter(|inode| inode.is_file() && inode.size > 0) {
                worker.collect(ino, 0..inode.size);
            }
            let result = worker.fs.set_attributes(ino, attributes, writer);
            worker.acknowledge.inode(result, |result| reply_attributes(reply, result));
        }));
    }

    /// Has the kernel forget pages that were changed and cannot be saved.
    pub fn discard(&self, ino: Ino, range: Range<u64>) {
        let _ = self.0.send(Box::new(move |worker| worker.collect(ino, range)));
    }

    /// `SEEK_DATA`, or with `hole` `SEEK_HOLE`.
    pub fn seek(&self, ino: Ino, offset: u64, hole: bool, reply: ReplyLseek) {
        let _ = self.0.send(Box::new(move |worker| match worker.seek(ino, offset, hole) {
            Ok(offset) => reply.offset(offset.cast_signed()),
            Err(error) => reply.error(errno(error)),
        }));
    }
}

impl Worker {
    /// Returns when the kernel has written its changed pages in `range`. It drops the others.
    fn collect(&self, ino: Ino, range: Range<u64>) {
        let length = range.end.saturating_sub(range.start);
        let _ = self.notifier.inval_inode(INodeNo(ino), range.start.cast_signed(), length.cast_signed());
    }

    /// Only holes are collected, so a file's data stays cached.
    fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64> {
        let (fs, size) = (&self.fs, self.fs.inode(ino)?.size);
        let mut start = if hole { fs.seek(ino, offset, true)? } else { offset };
        while start < size {
            let end = fs.next_data(ino, start)?.map_or(size, |data| data.start);
            if start < end {
                self.collect(ino, start..end);
            }
            if !hole {
                break;
            }
            match fs.seek(ino, start, true)? {
                found if found == start => break,
                found => start = found,
            }
        }
        if hole { Ok(start) } else { fs.seek(ino, offset, false) }
    }
}

impl Queue {
    pub fn serve(self, fs: Arc<Fs>, acknowledge: Acknowledge, notifier: Notifier) -> io::Result<()> {
        let worker = Worker { fs, acknowledge, notifier };
        let serve = move || {
            crate::disk::become_impatient();
            self.0.into_iter().for_each(|request| request(&worker));
        };
        std::thread::Builder::new().name("mapped".into()).spawn(serve).map(drop)
    }
}
