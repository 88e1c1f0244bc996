//! Looking at paths whose filesystem may hang, as one with a dead server does.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

const ANSWER_TIME: Duration = Duration::from_secs(1);

/// The paths on which a look is still waiting.
static SILENT: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// Runs `look` on a thread of its own, and gives it `time`. The thread is left behind if it hangs.
pub fn within<T: Send + 'static>(time: Duration, look: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (sender, result) = flume::bounded(1);
    std::thread::Builder::new().name("look".into()).spawn(move || drop(sender.send(look()))).ok()?;
    result.recv_timeout(time).ok()
}

/// Whether a look at `path` comes back soon, with any answer. One that hangs costs the wait only once.
pub fn answers(path: &Path) -> bool {
    if SILENT.lock().iter().any(|silent| path.starts_with(silent)) {
        return false;
    }
    let (owned, (done, is_done)) = (path.to_owned(), flume::bounded::<()>(0));
    let look = move || {
        let _ = owned.metadata();
        drop(done);
        SILENT.lock().remove(&owned);
    };
    if within(ANSWER_TIME, look).is_some() {
        return true;
    }
    let mut silent = SILENT.lock();
    if !is_done.is_disconnected() {
        silent.insert(path.to_owned());
    }
    is_done.is_disconnected()
}
