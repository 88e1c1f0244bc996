//! When a change is answered: at once, or under `sync` and `dirsync` when it has been committed.
//!
//! The kernel follows a write on a `sync` mount with an fsync. Every other change is left to the filesystem.

use std::sync::Arc;

use crate::base::error::Result;
use crate::fs::{Fs, Synchronous};

#[derive(Clone)]
pub struct Acknowledge {
    fs: Arc<Fs>,
}

impl Acknowledge {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self { fs }
    }

    /// Answers a change to a directory's entries.
    pub fn names<T: Send + 'static>(&self, result: Result<T>, reply: impl FnOnce(Result<T>) + Send + 'static) {
        match self.fs.habits().synchronous {
            Synchronous::Nothing => reply(result),
            Synchronous::Names | Synchronous::Everything => self.after_commit(result, reply),
        }
    }

    /// Answers a change to a file's attributes or contents.
    pub fn inode<T: Send + 'static>(&self, result: Result<T>, reply: impl FnOnce(Result<T>) + Send + 'static) {
        match self.fs.habits().synchronous {
            Synchronous::Nothing | Synchronous::Names => reply(result),
            Synchronous::Everything => self.after_commit(result, reply),
        }
    }

    fn after_commit<T: Send + 'static>(&self, result: Result<T>, reply: impl FnOnce(Result<T>) + Send + 'static) {
        match result {
            Ok(_) => self.fs.commit_then(|committed| reply(committed.and(result))),
            Err(_) => reply(result),
        }
    }
}
