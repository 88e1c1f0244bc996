//! Directories that want to join the pool: new disks, and members that have come back.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::{Roster, Stray, Witness};
use crate::base::error::{Context, Error, Result};
use crate::base::id::Id;
use crate::base::text::{show, size};
use crate::disk::volume::Site;
use crate::disk::{Disk, Found, Lane};
use crate::format::{ErrorCounts, Identity, JOURNAL_BYTES_MAX, Member, Slot};

const JOURNAL_BYTES_MIN: u64 = 128 << 10;
/// Room for the journal, the reserve, the margin and a few files.
const DISK_BYTES_MIN: u64 = 2 << 20;

/// A directory that has been looked at and locked, and may join the pool.
pub struct Candidate {
    disk: Arc<Disk>,
    found: Option<Found>,
}

impl Candidate {
    pub fn path(&self) -> &Path {
        self.disk.path()
    }

    pub fn identity(&self) -> Option<Identity> {
        match &self.found {
            Some(Found::Disk(survey)) => Some(survey.identity),
            _ => None,
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.disk.submit(Lane::Read, Disk::space).wait().map_or(0, |space| space.free_bytes)
    }

    /// The disk, to ask later whether a call on it is still hanging.
    pub fn disk(&self) -> Arc<Disk> {
        self.disk.clone()
    }

    pub(in crate::store) fn into_witness(self) -> std::result::Result<Witness, Stray> {
        Witness::new(self.disk, self.found)
    }
}

/// The record of a disk that is about to join a pool, and the disk's size.
pub fn new_member(disk: &Arc<Disk>) -> Result<(Member, u64)> {
    let space = disk.submit(Lane::Read, Disk::space).wait().ok_or_else(|| failure_of(disk))?;
    if space.free_bytes < DISK_BYTES_MIN {
        let (path, free, least) = (show(disk.path()), size(space.free_bytes), size(DISK_BYTES_MIN));
        return Err(Error::failed(format!("{path} has only {free} free. Use a disk with at least {least}")));
    }

    disk.submit(Lane::Write, Disk::check_fit).wait().ok_or_else(|| failure_of(disk))?;
    let journal_share = (space.total_bytes / 64).min(space.free_bytes / 16);
    let member = Member {
        id: Id::random(),
        path: disk.path().as_os_str().as_bytes().to_vec(),
        journal_bytes: 1 << journal_share.clamp(JOURNAL_BYTES_MIN, JOURNAL_BYTES_MAX).ilog2(),
        draining: false,
        errors: ErrorCounts::default(),
    };
    Ok((member, space.total_bytes))
}

pub fn failure_of(disk: &Disk) -> Error {
    Error::failed(format!("cannot use {}: {}", show(disk.path()), disk.failure().unwrap_or_default()))
}

impl Roster {
    /// Looks at a directory and locks it.
    pub fn examine(&self, site: Arc<dyn Site>) -> Result<Candidate> {
        self.release_former(|disk| disk.path() == site.path());
        let disk = Disk::new(site, self.settings).context("cannot start a disk's threads")?;
        let found = disk.submit(Lane::Write, |disk| Ok(disk.survey())).wait();
        Ok(Candidate { disk, found })
    }

    /// The slot of the missing member that `candidate` is, if it is one.
    pub fn slot_of_returned(&self, candidate: &Candidate) -> Option<Slot> {
        let identity = candidate.identity().filter(|identity| identity.pool == self.pool)?;
        self.config().slot_of(identity.disk).filter(|slot| self.disk(*slot).is_none())
    }

    /// Whether `candidate` is a disk that this pool has written off.
    pub fn is_former(&self, candidate: &Candidate) -> bool {
        let is_former =
            |identity: Identity| identity.pool == self.pool && self.config().slot_of(identity.disk).is_none();
        candidate.identity().is_some_and(is_former)
    }

    /// Fails unless `candidate` may be overwritten: it holds no disk, or one that this pool has written off.
    pub fn check_blank(&self, candidate: &Candidate) -> Result<()> {
        let reason = match (&candidate.found, candidate.identity()) {
            (Some(Found::Nothing), _) => return Ok(()),
            (_, Some(identity)) if identity.pool != self.pool => "is a disk of another pool",
            _ if self.is_former(candidate) => return Ok(()),
            (_, Some(_)) => "is a disk of this pool already",
            (Some(Found::InUse), _) => "is in use by a pool",
            (Some(Found::Version(_)), _) => "is a disk of a newer mendfs",
            (Some(Found::Unreadable(cause)), _) => {
                return Err(Error::failed(format!("cannot use {}: {cause}", show(candidate.path()))));
            }
            _ => "cannot be read",
        };
        Err(Error::failed(format!("{} {reason}. Name an empty directory", show(candidate.path()))))
    }
}
