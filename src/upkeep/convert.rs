//! Changing the pool's code, one chunk at a time.

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::{Job, ReshapeReport, Upkeep};
use crate::base::error::{Errno, Error, Kind, Result};
use crate::base::text::size;
use crate::code::{Family, Spec};
use crate::format::Slot;
use crate::fs::{Listed, Owner};
use crate::store::{Method, NoHelpers, Pace, Store, usable_bytes};

/// What to change about the code; the rest stays.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Conversion {
    pub family: Option<Family>,
    pub data: Option<usize>,
    pub parity: Option<usize>,
    /// s and m.
    pub shape: Option<(usize, usize)>,
}

impl Conversion {
    fn applied_to(self, old: Spec) -> Result<Spec> {
        let family = self.family.unwrap_or(old.family);
        let data = self.data.unwrap_or(old.data.into());
        let parity = self.parity.unwrap_or(old.parity.into());

        let is_same = (family, data, parity) == (old.family, old.data.into(), old.parity.into());
        if is_same && self.shape.is_none() {
            return Ok(old);
        }
        Spec::new(family, data, parity, self.shape).map_err(|error| Error::usage(error.0))
    }
}

impl Work<'_> {
    /// With `to_chain` it also rewrites the chunks that lack only the chain of checksums.
    /// Returns how many chunks it converted.
    pub fn convert_chunks(&mut self, to_chain: bool) -> Result<u64> {
        let upkeep = self.upkeep;
        let store = upkeep.store();
        // A wider code needs room on more disks at once.
        self.balance()?;

        let spec = store.config().spec;
        let is_due = move |listed: &Listed| {
            listed.owner != Owner::Catalog && (listed.chunk.spec() != spec || (to_chain && !listed.chunk.is_chained()))
        };
        let due = || upkeep.fs.chunks(0).filter(is_due);
        let data_bytes = |listed: Listed| listed.chunk.shard_bytes() * u64::from(listed.chunk.spec().data);
        self.job.expect(due().map(data_bytes).sum());

        let mut converted = upkeep.fs.fit_catalog(self.job)? as u64;
        for listed in due() {
            self.job.advance(0)?;
            // A copy made now would lack the missing disks' shards.
            upkeep.check_healthy()?;

            let mut result = upkeep.fs.recode(&listed.chunk, self.job);
            if result.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) {
                self.balance()?;
                result = upkeep.fs.recode(&listed.chunk, self.job);
            }
            match result {
                Ok(()) => converted += 1,
                Err(error) if error.kind == Kind::Unavailable && store.stopped().is_none() => self.give_up(&listed),
                Err(error) if error.is(Errno::NOSPC) => {
                    return Err(Error::failed(
                        "the pool has run out of room. Delete files or add a disk, and run mendfs convert again",
                    ));
                }
                Err(error) => return Err(error),
            }

            if store.space().usable().free_bytes < 4 * store.chunk_bytes() || converted.is_multiple_of(64) {
                upkeep.fs.flush()?;
            }
        }
        upkeep.fs.flush()?;
        // If it had no room before, it may have now.
        Ok(converted + upkeep.fs.fit_catalog(self.job)? as u64)
    }
}

/// How many chunks of files are in another code than the pool's.
pub(super) fn chunks_to_convert(store: &Store) -> u64 {
    let spec = store.config().spec;
    store.census().iter().filter(|(own, _)| *own != spec && !own.is_copies()).map(|(_, count)| count).sum()
}

impl Upkeep {
    pub(super) fn is_converting(&self) -> bool {
        chunks_to_convert(self.store()) > 0
    }

    pub(super) fn check_healthy(&self) -> Result<()> {
        let missing = self.store().roster().missing_members(&self.store().config());
        if !missing.is_empty() {
            return Err(Error::failed(
                "a disk is missing, and converting now would leave files less protected. Repair the pool first",
            ));
        }
        Ok(())
    }

    fn check_fits(&self, spec: Spec) -> Result<()> {
        let store = self.store();
        let config = store.config();
        let slots: Vec<Slot> = config.members().filter(|(_, member)| !member.draining).map(|(slot, _)| slot).collect();
        if slots.len() < spec.nodes() {
            return Err(Error::failed(format!(
                "{spec} needs {} disks, and the pool has {}. First use mendfs add",
                spec.nodes(),
                slots.len()
            )));
        }

        self.sweep_if_due()?;
        self.fs.flush()?;
        let mut rooms: Vec<u64> =
            slots.iter().map(|slot| store.space().of_disk(*slot).map_or(0, |space| space.free_bytes)).collect();
        let mut stored_bytes = 0;
        let mut largest_bytes = 0;
        for listed in self.fs.chunks(0).filter(|listed| listed.owner != Owner::Catalog) {
            let bytes = listed.chunk.allocated_bytes();
            stored_bytes += bytes;
            largest_bytes = bytes.max(largest_bytes);

            // The old shards make way for the new.
            let places = listed.chunk.layout().places;
            for (slot, room) in slots.iter().zip(&mut rooms) {
                if places.iter().any(|place| place.slot == *slot) {
                    *room += listed.chunk.shard_space_bytes();
                }
            }
        }

        let usable = usable_bytes(spec, rooms);
        let needed = stored_bytes + largest_bytes;
        if usable < needed {
            return Err(Error::failed(format!(
                "as {spec} the disks hold {}, and converting needs {}. Delete files or add a disk",
                size(usable),
                size(needed)
            )));
        }
        Ok(())
    }

    pub fn convert(&self, job: &Job, conversion: Conversion) -> Result<ReshapeReport> {
        let spec = conversion.applied_to(self.store().config().spec)?;
        self.check_healthy()?;
        self.check_fits(spec)?;

        self.store().configure(|config| config.spec = spec);
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.catch_up()?;
        let converted = work.convert_chunks(true)?;
        work.reshape_report(converted)
    }
}
