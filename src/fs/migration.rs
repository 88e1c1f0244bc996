//! Bringing the catalog of an older pool into the present shape, when it is opened for writing.
//!
//! The pool is valid before, after and between any two steps, each of which is an ordinary
//! change. What a crash or a lack of room leaves undone is found again from the pool's own state.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Fs;
use crate::base::error::{Errno, Result};
use crate::base::text::size;
use crate::catalog::PIECES;
use crate::store::Pace;

const REPORT_INTERVAL: Duration = Duration::from_secs(3);

/// Logs how far a step has come, if it takes long.
struct Report {
    doing: &'static str,
    total_bytes: u64,
    done_bytes: Cell<u64>,
    last: Cell<Instant>,
}

impl Pace for Report {
    fn advance(&self, bytes: u64) -> Result<()> {
        self.done_bytes.set(self.done_bytes.get() + bytes);
        if self.last.get().elapsed() >= REPORT_INTERVAL {
            self.last.set(Instant::now());
            log::warn!(
                "migrating: {}, {} of at most {}",
                self.doing,
                size(self.done_bytes.get()),
                size(self.total_bytes)
            );
        }
        Ok(())
    }
}

impl Fs {
    fn report(&self, doing: &'static str) -> Report {
        let total_bytes = self.store.catalog_file().length();
        Report { doing, total_bytes, done_bytes: Cell::new(0), last: Cell::new(Instant::now()) }
    }

    pub(super) fn migrate(&self) -> Result<()> {
        match self.migrate_catalog() {
            Err(error) if error.is(Errno::NOSPC) || (self.store.is_out_of_reach(&error)) => {
                log::warn!("the pool works, but the migration of its catalog will go on later: {error}");
                Ok(())
            }
            other => other,
        }
    }

    fn migrate_catalog(&self) -> Result<()> {
        let first_untidy = self.look(|catalog| catalog.next_untidy(PIECES, true))?;
        let has_large_pieces = first_untidy.is_some_and(|(id, _)| id == PIECES);
        if has_large_pieces {
            self.move_large_pieces(&self.report("moving small files to packs"))?;
            self.flush()?;
        }

        let is_striped = || self.store.catalog_file().chunks().iter().any(|chunk| !chunk.spec().is_copies());
        if is_striped() {
            self.fit_catalog(&self.report("copying the catalog"))?;
            if is_striped() {
                return Err(Errno::NOSPC.into());
            }
            log::warn!("the migration is done");
        }
        Ok(())
    }
}
