//! The descriptors that have been written through and not synced.
//!
//! A write that was accepted can fail later, and that is told once, to the descriptor that wrote. sshfs tells no other,
//! and a local filesystem forgets it when nobody has the file open. So each is kept open until it has been synced,
//! and a failure is remembered for as long as the file lives.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::flush::flush;
use crate::disk::volume::Name;
use crate::disk::write_behind;

#[derive(Default)]
struct State {
    /// In the order of their first write.
    files: Vec<(Name, Arc<File>)>,
    failures: HashMap<Name, Errno>,
}

#[derive(Default)]
pub struct Unsynced {
    state: Mutex<State>,
    /// Held by whoever has taken descriptors out to sync them, so that nobody else finds nothing left to wait for.
    syncing: Mutex<()>,
}

fn is_same_file(left: &File, right: &File) -> io::Result<bool> {
    Ok(left.metadata()?.ino() == right.metadata()?.ino())
}

/// A sync is dear and covers the whole file, so one is enough once every descriptor has been heard.
fn sync_all(first: &File, others: &[Arc<File>]) -> io::Result<()> {
    flush(first)?;
    for other in others {
        flush(other)?;
        if !is_same_file(first, other)? {
            other.sync_data()?;
        }
    }
    first.sync_data()
}

impl Unsynced {
    /// To be called after each write. Beyond `limit` descriptors, the file that has waited longest is synced.
    pub fn note_write(&self, name: Name, file: &Arc<File>, limit: usize) {
        let mut state = self.state.lock();
        if state.files.iter().any(|(_, known)| Arc::ptr_eq(known, file)) {
            return;
        }
        state.files.push((name, file.clone()));
        let (oldest, is_over_limit) = (state.files[0].0, state.files.len() > limit);
        drop(state);
        if is_over_limit {
            // A failure is kept for that file's own sync.
            let _ = self.sync(oldest);
        }
    }

    /// Records that writes which had been accepted are lost.
    pub fn note_failure(&self, name: Name, error: &io::Error) {
        self.state.lock().failures.entry(name).or_insert(Errno::from_io_error(error).unwrap_or(Errno::IO));
    }

    fn take(&self, name: Name) -> Vec<Arc<File>> {
        self.state.lock().files.extract_if(.., |(known, _)| *known == name).map(|(_, file)| file).collect()
    }

    /// Sends the files' writes on their way together. The first sync then empties the drive's cache for all.
    pub fn start(&self, names: &[Name]) {
        let mut files = self.state.lock().files.clone();
        files.retain(|(name, _)| names.contains(name));
        for (name, file) in files {
            if let Err(error) = write_behind::start(&file) {
                self.note_failure(name, &error);
            }
        }
    }

    /// Returns whether there was anything to sync. Fails if any write to the file has ever been lost.
    pub fn sync(&self, name: Name) -> io::Result<bool> {
        let _syncing = self.syncing.lock();
        let files = self.take(name);
        if let [first, others @ ..] = &files[..]
            && let Err(error) = sync_all(first, others)
        {
            self.note_failure(name, &error);
        }
        match self.state.lock().failures.get(&name) {
            Some(errno) => Err((*errno).into()),
            None => Ok(!files.is_empty()),
        }
    }

    /// For a file that is gone, with all that was written to it.
    pub fn forget(&self, name: Name) {
        let _closed = self.take(name);
        self.state.lock().failures.remove(&name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Name = Name::Shard(1);
    const SECOND: Name = Name::Shard(2);

    fn sound() -> Arc<File> {
        tempfile::tempfile().unwrap().into()
    }

    /// It takes writes and cannot be synced.
    fn failing() -> Arc<File> {
        File::create("/dev/null").unwrap().into()
    }

    #[test]
    fn any_descriptor_that_wrote_can_fail_the_sync_after_its_user_has_let_go() {
        for files in [[sound(), failing()], [failing(), sound()]] {
            let unsynced = Unsynced::default();
            files.into_iter().for_each(|file| unsynced.note_write(FIRST, &file, 8));
            assert!(unsynced.sync(FIRST).is_err());
        }
    }

    #[test]
    fn a_failure_outlasts_its_descriptor_but_not_its_file() {
        let (unsynced, evicted) = (Unsynced::default(), failing());
        unsynced.note_write(FIRST, &evicted, 1);
        unsynced.note_write(SECOND, &sound(), 1);
        assert_eq!(Arc::strong_count(&evicted), 1);
        assert!(unsynced.sync(SECOND).unwrap());
        assert!(unsynced.sync(FIRST).is_err() && unsynced.sync(FIRST).is_err());
        unsynced.forget(FIRST);
        assert!(!unsynced.sync(FIRST).unwrap());
    }
}
