//! Checking the catalog, and making a new one from what is left of a damaged one.
//!
//! The catalog salvages the rows, and `audit` makes them agree. For reading, the result is
//! used where it lies, in a temporary file. For writing, it replaces the old in one group.

mod audit;
mod contents;
mod inodes;
mod names;
mod snapshots;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use super::packs::Packer;
use super::{Fs, State};
use crate::base::error::{Error, Result};
use crate::base::text::size;
use crate::catalog::{Catalog, Gaps};
use crate::store::{Chunk, Store};

/// Whether no disk is away or out of date that could still have a page of the catalog.
fn has_all_catalog_disks(store: &Store) -> bool {
    let is_current = |slot| store.roster().disk(slot).is_some_and(|disk| disk.behind_since().is_none());
    // Files that cannot even be opened are more likely out of reach for a while than destroyed.
    let is_all_there =
        |chunk: &Arc<Chunk>| chunk.layout().slots().iter().all(is_current) && store.has_enough_shards(chunk);
    store.catalog_file().chunks().iter().all(is_all_there)
}

/// Mends a salvaged catalog, and fails unless it may and can take the old one's place.
fn prepare(store: &Store, packer: &Packer, had_all_disks: bool, salvaged: &Catalog, gaps: &Gaps) -> Result<()> {
    let has_losses = audit::mend(salvaged, store, packer, gaps)?;
    if has_losses && !(had_all_disks && has_all_catalog_disks(store)) {
        return Err(Error::unavailable(
            "what the catalog has lost may be on a disk that is missing, out of date or unreadable. \
             Bring that back or run mendfs repair, and then mendfs scrub; or save the files with mendfs extract",
        ));
    }
    let bytes = salvaged.file_bytes()?;
    if !store.catalog_file().has_room_for_another(bytes) {
        return Err(Error::unavailable(format!(
            "there is no room for a new catalog of {}. Free some space and run mendfs scrub, \
             or save the files with mendfs extract",
            size(bytes)
        )));
    }
    Ok(())
}

/// Puts the prepared catalog into the open group. After a failure the disks keep the old one.
fn install(store: &Arc<Store>, prepared: &Catalog) -> Result<Catalog> {
    let census = prepared.census()?;
    let installed = prepared.install(store).map_err(|error| store.stop(error))?;
    store.recount(census);
    // The shards of chunks whose records were lost are of no use now.
    store.configure(|config| config.sweep_due = true);
    Ok(installed)
}

impl Fs {
    /// Opens a store that is not writable, and shows whatever is left of its files.
    pub fn salvage(store: Arc<Store>) -> Result<Self> {
        let checked = Catalog::open(store.clone(), false).and_then(|catalog| {
            audit::check(&catalog, &store)?;
            Ok(catalog)
        });
        let catalog = match checked {
            Ok(catalog) => catalog,
            Err(error) if store.catalog_file().length() == 0 => return Err(error),
            Err(error) => {
                log::warn!("{error}. Using all of the catalog that can be read");
                let (salvaged, gaps) = Catalog::salvage(store.clone())?;
                audit::mend(&salvaged, &store, &Packer::default(), &gaps)?;
                salvaged
            }
        };
        Ok(Self::with_catalog(store, catalog))
    }

    /// Opens a store whose catalog could not be opened because of `fault`, by rebuilding that if it may write.
    pub(super) fn open_damaged(store: Arc<Store>, fault: Error) -> Result<Self> {
        if store.catalog_file().length() == 0 || store.stopped().is_some() {
            return Err(fault);
        }
        if !store.is_writable() {
            return Err(Error::unavailable(format!(
                "{fault}. Rebuild the catalog with mendfs scrub, or read the files with mendfs extract or -o salvage"
            )));
        }

        log::warn!("{fault}. Rebuilding the catalog from what can be read; mendfs scrub names what was lost");
        let had_all_disks = has_all_catalog_disks(&store);
        let (salvaged, gaps) = Catalog::salvage(store.clone())?;
        prepare(&store, &Packer::default(), had_all_disks, &salvaged, &gaps)?;
        let catalog = install(&store, &salvaged)?;

        let fs = Self::with_catalog(store, catalog);
        fs.commit()?;
        Ok(fs)
    }

    /// Checks the catalog on the disks against itself and against the chunks' records.
    /// It works on a still, and so keeps nobody waiting.
    pub fn check_catalog(&self) -> Result<()> {
        let still = self.commit_with(Catalog::still)?;
        let Some(still) = still else { return Ok(()) };
        // The check takes the pages in no order, which would cost a seek for each.
        for chunk in self.store.catalog_file().chunks() {
            self.store.read_ahead(&chunk, std::iter::once(0..chunk.capacity_bytes()));
        }
        audit::check(&Catalog::open_still(still)?, &self.store)
    }

    /// Replaces the catalog by one made of all that can be read of it. Every other caller waits meanwhile.
    pub fn rebuild_catalog(&self) -> Result<()> {
        let mut turn = self.store.turn();
        self.store.check_writable()?;
        self.replace_catalog(&mut self.state.lock())?;
        self.flush_in(&mut turn)?;
        drop(turn);
        self.reclaim_orphans();
        Ok(())
    }

    fn replace_catalog(&self, state: &mut State) -> Result<()> {
        let had_all_disks = has_all_catalog_disks(&self.store);
        let (salvaged, gaps) = state.catalog.salvage_open()?;
        prepare(&self.store, &state.packer, had_all_disks, &salvaged, &gaps)?;

        // If installing fails, the old file is gone from memory, and readers go on with the temporary one.
        state.catalog = salvaged;
        state.catalog = install(&self.store, &state.catalog)?;
        self.note_snapshot_totals(&state.catalog);
        Ok(())
    }
}
