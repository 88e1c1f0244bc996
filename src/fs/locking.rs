//! Working under the one lock without ever waiting for a disk there.
//!
//! Work that needs a page of the catalog or a block of a file that is not in memory fails.
//! The lock is let go of, that is fetched, and the work starts over.

use super::{Fs, State};
use crate::base::error::{Errno, Result};
use crate::catalog::Catalog;
use crate::store::OldBytes;

/// Work that misses more often than this reads under the lock, so that it ends.
const MISSES_MAX: usize = 24;

/// Fails if a read has missed, whatever its caller made of that.
pub(super) fn check_nothing_missed(catalog: &Catalog, old: &OldBytes) -> Result<()> {
    let has_missed = old.has_missed() || catalog.file().is_some_and(|file| file.has_missed());
    if has_missed { Err(Errno::AGAIN.into()) } else { Ok(()) }
}

impl Fs {
    /// `work` must leave nothing half done when it fails.
    pub(super) fn locked<T>(&self, mut work: impl FnMut(&mut State) -> Result<T>) -> Result<T> {
        let mut old_bytes = OldBytes::from_memory();
        for _ in 0..MISSES_MAX {
            let mut state = self.state.lock();
            let file = state.catalog.file().cloned();
            if let Some(file) = &file {
                file.keep_to_memory();
            }
            state.old_bytes = old_bytes;
            let result = work(&mut state);
            old_bytes = std::mem::take(&mut state.old_bytes);
            let wanted_page = file.and_then(|file| Some((file.take_wanted()?, file)));
            drop(state);

            if result.is_ok() || (wanted_page.is_none() && !old_bytes.has_missed()) {
                return result;
            }
            let page_fetched = wanted_page.map_or(Ok(()), |(number, file)| file.fetch(number));
            if page_fetched.and_then(|()| self.store.fetch_wanted(&mut old_bytes)).is_err() {
                self.store.roster().check_not_overdue()?;
                // The work knows best what to make of that.
                break;
            }
        }
        work(&mut self.state.lock())
    }

    pub(super) fn look<T>(&self, mut work: impl FnMut(&Catalog) -> Result<T>) -> Result<T> {
        self.locked(|state| {
            let seen = work(&state.catalog)?;
            check_nothing_missed(&state.catalog, &state.old_bytes)?;
            Ok(seen)
        })
    }

    /// Gives the catalog's cache this size, if any, and fills it for as long as `goes_on`.
    pub fn warm_catalog(&self, cache_bytes: Option<u64>, goes_on: impl Fn() -> bool) {
        let Some(file) = self.state.lock().catalog.file().cloned() else { return };
        if let Some(bytes) = cache_bytes {
            file.set_cache_size(bytes);
        }
        file.warm(goes_on);
    }
}
