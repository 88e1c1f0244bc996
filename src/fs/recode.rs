//! Replacing chunks by copies in another code. A copy belongs to no file until it is
//! whole, and is dropped at the next opening if it never gets there.

use std::sync::Arc;

use super::{Fs, existing};
use crate::base::error::{Errno, Result};
use crate::catalog::{NO_FILE, PACKS};
use crate::store::{Chunk, Claim, Pace, Recoding};

/// Rounds of copying before the rest is done with writers held off.
const ROUNDS: usize = 3;

impl Fs {
    /// Puts a file's chunk or a pack into the pool's present code.
    pub fn recode(&self, old: &Arc<Chunk>, pace: &dyn Pace) -> Result<()> {
        let create = || self.store.create_chunk(Claim::IfRoom);
        self.replace_by_copy(vec![old.clone()], create, pace, |recoding| self.switch(recoding))
    }

    /// Gives the catalog as many copies as it should have, as far as the disks have room.
    /// Returns how many chunks it replaced.
    pub fn fit_catalog(&self, pace: &dyn Pace) -> Result<usize> {
        let mut replaced = 0;
        while self.can_fit_catalog() {
            // Its unused pages need not be copied.
            self.flush()?;
            let unfit = self.store.catalog_file().unfit();
            replaced += unfit.len();
            self.recode_catalog(unfit, pace)?;
            self.flush()?;
        }
        Ok(replaced)
    }

    /// Whether `fit_catalog` has anything to do.
    pub fn can_fit_catalog(&self) -> bool {
        let file = self.store.catalog_file();
        let unfit = file.unfit();
        !unfit.is_empty() && file.has_room_to_replace(&unfit)
    }

    /// Replaces successive chunks of the catalog by one, on the disks that have the most room.
    pub fn recode_catalog(&self, old: Vec<Arc<Chunk>>, pace: &dyn Pace) -> Result<()> {
        if old.is_empty() {
            return Ok(());
        }
        let create = || self.store.catalog_file().create_replacement(&old);
        self.replace_by_copy(old.clone(), create, pace, |recoding| self.switch_in_catalog(recoding))
    }

    fn replace_by_copy(
        &self,
        old: Vec<Arc<Chunk>>,
        create: impl Fn() -> Result<Arc<Chunk>>,
        pace: &dyn Pace,
        switch: impl FnOnce(&Recoding) -> Result<()>,
    ) -> Result<()> {
        old.iter().try_for_each(|chunk| self.store.rebuilder().check_before_copying(chunk, pace))?;
        let new = self.change(|change| {
            let new = create()?;
            change.adopt_chunk(&new, NO_FILE, new.id)?;
            Ok(new)
        })?;

        let recoding = Recoding { old, new };
        let result = self.copy_rounds(&recoding, pace).and_then(|()| switch(&recoding));
        let dropped = self.drop_ownerless_chunks();
        match result {
            // The old chunk was deleted meanwhile.
            Err(error) if error.is(Errno::STALE) => dropped,
            other => other.and(dropped),
        }
    }

    fn copy_rounds(&self, recoding: &Recoding, pace: &dyn Pace) -> Result<()> {
        for round in 0..ROUNDS {
            for step in recoding.next_steps() {
                let bytes = self.store.rebuilder().read_step(&step)?;
                self.change(|change| {
                    change.edit(change.prepare_write(&recoding.new, step.offset, &bytes)?);
                    Ok(())
                })?;
                self.store.stream(&recoding.new);
                pace.advance(if round == 0 { bytes.len() as u64 } else { 0 })?;
            }
        }
        Ok(())
    }

    fn switch_in_catalog(&self, recoding: &Recoding) -> Result<()> {
        let Recoding { old, new } = recoding;
        let state = &mut *self.state.lock();
        // This changes the catalog, and so must come before the catalog's last changes are copied.
        self.change_locked(state, Claim::IfRoom, |change| change.catalog.delete_chunk(new.id))?;

        let result = self.store.rebuilder().finish_recoding(recoding);
        if result.is_ok() && self.store.catalog_file().replace(old, new) {
            old.iter().for_each(|chunk| self.store.delete_chunk(chunk));
        } else {
            self.store.delete_chunk(new);
        }
        result
    }

    fn switch(&self, recoding: &Recoding) -> Result<()> {
        let (old, new) = (&recoding.old[0], &recoding.new);
        let state = &mut *self.state.lock();
        self.seal_pack(state, old)?;
        let row = state.catalog.chunk(old.id)?.ok_or(Errno::STALE)?;
        self.store.rebuilder().finish_recoding(recoding)?;

        self.change_locked(state, Claim::IfRoom, |change| {
            change.catalog.delete_chunk(new.id)?;
            change.catalog.redirect_extents(old.id, new.id)?;
            let old_bytes = change.drop_chunk(old.id)?;
            change.catalog.insert_chunk(row.ino, row.position, &new.layout())?;
            if row.ino == PACKS {
                return Ok(());
            }

            let mut inode = existing(change.catalog, row.ino)?;
            inode.allocated_bytes = (inode.allocated_bytes + new.allocated_bytes()).saturating_sub(old_bytes);
            change.catalog.update_inode(&inode)
        })
    }
}
