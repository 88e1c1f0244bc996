//! Setting a file's modification time so that it stays set.
//!
//! Pages that a program changed through mmap may still be waiting in the kernel, and
//! would move the time when they arrive. So the kernel is first made to write them.
//! That takes request threads, and therefore must not happen on one.

use std::io;
use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use fuser::{INodeNo, Notifier, ReplyAttr};

use super::convert::reply_attributes;
use crate::fs::{Attributes, Fs, Ino, Writer};

/// Each caller waits for its reply, which bounds the queue.
type Request = (Ino, Attributes, Writer, ReplyAttr);

pub struct Times(Sender<Request>);

pub struct Queue(Receiver<Request>);

pub fn channel() -> (Times, Queue) {
    let (sender, receiver) = crossbeam_channel::unbounded();
    (Times(sender), Queue(receiver))
}

impl Times {
    pub fn set(&self, ino: Ino, attributes: Attributes, writer: Writer, reply: ReplyAttr) {
        let _ = self.0.send((ino, attributes, writer, reply));
    }
}

impl Queue {
    pub fn serve(self, fs: Arc<Fs>, notifier: Notifier) -> io::Result<()> {
        let serve = move || {
            for (ino, attributes, writer, reply) in self.0 {
                if fs.inode(ino).is_ok_and(|inode| inode.is_file() && inode.size > 0) {
                    let _ = notifier.inval_inode(INodeNo(ino), 0, 0);
                }
                reply_attributes(reply, fs.set_attributes(ino, attributes, writer));
            }
        };
        std::thread::Builder::new().name("times".into()).spawn(serve).map(drop)
    }
}
