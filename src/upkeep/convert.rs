//! Changing the pool's code, one chunk at a time.

use serde::{Deserialize, Serialize};

use super::batch::Work;
use super::{Job, NoHelpers, ReshapeReport, Upkeep};
use crate::base::error::{Errno, Error, Kind, Result};
use crate::base::text::size;
use crate::code::{Family, Spec};
use crate::store::{Method, Pace, Slot, usable_bytes};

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
        let (family, data, parity) = (
            self.family.unwrap_or(old.family),
            self.data.unwrap_or(old.data.into()),
            self.parity.unwrap_or(old.parity.into()),
        );
        if self.shape.is_none() && (family, data, parity) == (old.family, old.data.into(), old.parity.into()) {
            return Ok(old);
        }
        Spec::new(family, data, parity, self.shape).map_err(|error| Error::usage(error.0))
    }
}

impl Work<'_> {
    /// Returns how many chunks it converted.
    pub fn convert_chunks(&mut self) -> Result<u64> {
        let (upkeep, store) = (self.upkeep, self.upkeep.store());
        // A wider code needs room on more disks at once.
        self.balance()?;
        let spec = store.config().spec;
        let due = || upkeep.fs.chunks(0).filter(move |listed| listed.chunk.layout().spec != spec);
        self.job
            .expect(due().map(|listed| listed.chunk.shard_bytes() * u64::from(listed.chunk.layout().spec.data)).sum());
        let mut converted = 0;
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
                Err(error) if error.kind == Kind::Unavailable && store.stopped().is_none() => {
                    self.losses.add(listed.ino)
                }
                Err(error) if error.is(Errno::NOSPC) => {
                    return Err(Error::failed(
                        "the pool has run out of room. Delete files or add a disk, and run mendfs convert again",
                    ));
                }
                Err(error) => return Err(error),
            }
            if store.space().free_bytes < 4 * store.chunk_bytes() || converted % 64 == 0 {
                upkeep.fs.flush()?;
            }
        }
        upkeep.fs.flush().map(|()| converted)
    }
}

impl Upkeep {
    pub(super) fn is_converting(&self) -> bool {
        let spec = self.store().config().spec;
        self.store().census().iter().any(|(own, _)| *own != spec)
    }

    pub(super) fn check_healthy(&self) -> Result<()> {
        match self.store().missing_members(&self.store().config()).is_empty() {
            true => Ok(()),
            false => Err(Error::failed(
                "a disk is missing, and converting now would leave files less protected. Repair the pool first",
            )),
        }
    }

    fn check_fits(&self, spec: Spec) -> Result<()> {
        let (store, config) = (self.store(), self.store().config());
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
            slots.iter().map(|slot| store.disk_space(*slot).map_or(0, |space| space.free_bytes)).collect();
        let (mut stored, mut largest) = (0, 0);
        for listed in self.fs.chunks(0) {
            let (bytes, places) = (listed.chunk.allocated_bytes(), listed.chunk.layout().places);
            (stored, largest) = (stored + bytes, bytes.max(largest));
            let held = slots.iter().zip(&mut rooms).filter(|(slot, _)| places.iter().any(|place| place.slot == **slot));
            held.for_each(|(_, room)| *room += listed.chunk.shard_space_bytes());
        }
        match usable_bytes(spec, rooms) {
            usable if usable >= stored + largest => Ok(()),
            usable => Err(Error::failed(format!(
                "as {spec} the disks hold {}, and converting needs {}. Delete files or add a disk",
                size(usable),
                size(stored + largest)
            ))),
        }
    }

    pub fn convert(&self, job: &Job, conversion: Conversion) -> Result<ReshapeReport> {
        let spec = conversion.applied_to(self.store().config().spec)?;
        self.check_healthy()?;
        self.check_fits(spec)?;
        self.store().configure(|config| config.spec = spec);
        let mut work = Work::new(self, job, &NoHelpers, Method::default());
        work.catch_up()?;
        let converted = work.convert_chunks()?;
        work.reshape_report(converted)
    }
}
