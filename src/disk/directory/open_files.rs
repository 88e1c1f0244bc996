//! A volume's cache of descriptors. Closing one can wait for a far host, so none is closed under the lock.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::volume::{Access, Name};

type Key = (Name, Access);

#[derive(Default)]
struct State {
    clock: u64,
    /// A file that was being opened during a `close` may be one that has since lost its name.
    closings: u64,
    /// Each with the time of its last use.
    files: HashMap<Key, (Arc<File>, u64)>,
}

#[derive(Default)]
pub struct OpenFiles(Mutex<State>);

impl State {
    fn find(&mut self, key: Key) -> Option<Arc<File>> {
        self.clock += 1;
        let (file, used) = self.files.get_mut(&key)?;
        *used = self.clock;
        Some(file.clone())
    }

    fn take_oldest(&mut self) -> Option<Arc<File>> {
        let (&oldest, _) = self.files.iter().min_by_key(|(_, (_, used))| *used)?;
        self.files.remove(&oldest).map(|(file, _)| file)
    }
}

impl OpenFiles {
    /// Calls `open` unless the file is here, and keeps no more than `limit`.
    pub fn get(&self, key: Key, limit: usize, open: impl FnOnce() -> io::Result<File>) -> io::Result<Arc<File>> {
        let mut state = self.0.lock();
        if let Some(file) = state.find(key) {
            return Ok(file);
        }
        let closings = state.closings;
        drop(state);

        let file = Arc::new(open()?);
        let mut state = self.0.lock();
        if state.closings != closings || state.files.contains_key(&key) {
            return Ok(file);
        }
        let _evicted = if state.files.len() >= limit { state.take_oldest() } else { None };
        let now = state.clock;
        state.files.insert(key, (file.clone(), now));
        drop(state);
        Ok(file)
    }

    pub fn close(&self, name: Name) {
        let mut state = self.0.lock();
        state.closings += 1;
        let _closed: Vec<_> = state.files.extract_if(|key, _| key.0 == name).collect();
        drop(state);
    }
}
