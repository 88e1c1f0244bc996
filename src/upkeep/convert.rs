//! Changing the pool's code, one chunk at a time.

use serde::{Deserialize, Serialize};

use super::advice::{can_shrink_to, flags_for, narrower_code};
use super::batch::Work;
use super::drain::widest_spec;
use super::notes::Notes;
use super::{Job, ReshapeReport, Upkeep};
use crate::base::error::{Errno, Error, Result};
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

/// As its flags, each with a space before it.
impl std::fmt::Display for Conversion {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (base, digits) = self.shape.unzip();
        for (flag, number) in [("data", self.data), ("parity", self.parity), ("base", base), ("digits", digits)] {
            number.map_or(Ok(()), |number| write!(formatter, " --{flag} {number}"))?;
        }
        self.family.map_or(Ok(()), |family| write!(formatter, " --code {family}"))
    }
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

        let is_shrinking = Notes::of(store).is_shrinking;
        let mut converted = if is_shrinking { 0 } else { upkeep.fs.fit_catalog(self.job)? as u64 };
        for listed in due() {
            self.job.advance(0)?;
            upkeep.check_convertible(spec)?;

            let mut result = upkeep.fs.recode(&listed.chunk, self.job);
            if result.as_ref().is_err_and(|error| error.is(Errno::NOSPC)) {
                self.balance()?;
                result = upkeep.fs.recode(&listed.chunk, self.job);
            }
            match result {
                Ok(()) => converted += 1,
                Err(error) if store.is_out_of_reach(&error) => self.give_up(&listed),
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
        if is_shrinking && chunks_to_convert(store) == 0 {
            let offline = Notes::of(store).offline;
            for (slot, member) in store.roster().missing_members(&store.config()) {
                if !offline.contains(&member.id) {
                    upkeep.set_draining(slot, true);
                }
            }
        }
        upkeep.note(|notes| {
            notes.is_shrinking = false;
            notes.converting_from = None;
        });
        if is_shrinking {
            self.drain_all()?;
        }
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
        chunks_to_convert(self.store()) > 0 && !Notes::of(self.store()).is_conversion_off
    }

    /// With disks missing, the new code must fit the others, or the copies would lack shards from the start.
    /// And it needs a parity for each missing disk, since the pool is opened only if no more than that are.
    pub(super) fn check_convertible(&self, spec: Spec) -> Result<()> {
        let store = self.store();
        let config = store.config();
        let missing_count = store.roster().missing_members(&config).len();
        let left = store.roster().online_slots().intersection(config.active_slots()).len();
        if missing_count == 0 || (Notes::of(store).is_shrinking && can_shrink_to(spec, left, missing_count)) {
            return Ok(());
        }
        let narrower =
            narrower_code(store, left).map(|spec| format!(", or shrink it with mendfs convert {}", flags_for(spec)));
        Err(Error::failed(format!(
            "a disk is missing, and converting now would leave files less protected. Repair the pool first{}",
            narrower.unwrap_or_default()
        )))
    }

    fn check_fits(&self, spec: Spec) -> Result<()> {
        let store = self.store();
        let config = store.config();
        let slots: Vec<Slot> = config.active_slots().intersection(store.roster().online_slots()).iter().collect();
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
        let store = self.store();
        let config = store.config();
        let spec = conversion.applied_to(config.spec)?;
        let missing_count = store.roster().missing_members(&config).len();
        let left = store.roster().online_slots().intersection(config.active_slots()).len();
        // A pool that is wide enough as it is gets rid of its dead disks more cheaply by removing them.
        let is_shrinking =
            missing_count > 0 && can_shrink_to(spec, left, missing_count) && widest_spec(store).nodes() > left;
        if !is_shrinking {
            self.check_convertible(spec)?;
        }
        self.check_fits(spec)?;
        store.configure(|config| config.spec = spec);
        self.note(|notes| {
            notes.converting_from.get_or_insert(config.spec);
            notes.is_conversion_off = false;
            notes.is_shrinking |= is_shrinking;
        });
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.catch_up()?;
        let converted = work.convert_chunks(true)?;
        work.reshape_report(converted)
    }
}
