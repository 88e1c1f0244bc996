//! Letting disks join and leave between two groups.
//!
//! Before a disk joins, the holder of the turn pauses streaming, commits and makes a checkpoint.

use std::sync::Arc;

use super::Turn;
use crate::base::error::{Error, Result};
use crate::base::frame;
use crate::base::text::show;
use crate::disk::{Disk, Lane};
use crate::format::{DISKS_MAX, Identity, Kinship, Slot};
use crate::store::roster::{Candidate, Stray, Witness, failure_of, new_member};

impl Turn<'_> {
    /// What a returning disk says of itself, if it descends from this pool's history.
    fn trust(&self, candidate: Candidate) -> std::result::Result<Witness, Stray> {
        let (history, position) = (&self.committed.state.history, self.committed.position);
        let mut witness = candidate.into_witness()?;
        match witness.kinship(history, position) {
            Kinship::Ancestor => witness.drop_abandoned_record(history, position),
            Kinship::Forgotten => return Err(Stray::new(&witness.disk, Stray::FORGOTTEN)),
            Kinship::Diverged => return Err(Stray::new(&witness.disk, "it was written apart from this pool")),
        }
        Ok(witness)
    }

    /// Takes back a member that was away. It is trusted for nothing that it missed.
    pub fn readmit(&mut self, candidate: Candidate, slot: Slot) -> Result<()> {
        let roster = &self.groups.roster;
        let witness = match self.trust(candidate) {
            Ok(witness) => witness,
            Err(stray) => {
                let error = Error::failed(format!("cannot use {}: {}", show(&stray.path), stray.reason));
                roster.note_stray(stray);
                return Err(error);
            }
        };

        // Even with no group missed it may have lost a write that it had not synced.
        let (disk, position) = (&witness.disk, self.committed.position);
        witness.fall_behind();
        witness.replay_through(position).wait();

        let journal_bytes = roster.config().member_mut(slot).map_or(0, |member| member.journal_bytes);
        let state = frame::encode(&self.committed.state);
        let is_writable = roster.settings().writable;
        let ticket = disk.submit(Lane::Write, move |disk| {
            if is_writable {
                disk.make_writable(journal_bytes)?;
                disk.checkpoint(position, &state, false)?;
            }
            Ok(())
        });
        ticket.wait().ok_or_else(|| failure_of(disk))?;

        roster.seat(slot, disk.clone(), None);
        self.groups.space.refresh();
        Ok(())
    }

    /// Keeps a disk that the pool has written off, to read from it what no member has. It is not written to.
    pub fn keep_former(&mut self, candidate: Candidate) {
        match self.trust(candidate) {
            Ok(witness) => {
                witness.replay_through(self.committed.position).wait();
                self.groups.roster.keep_former(witness.disk);
            }
            Err(stray) => self.groups.roster.note_stray(stray),
        }
    }

    /// Makes `candidate` the new disk of a missing member's `slot`, or a further member.
    /// It takes effect with the next commit.
    pub fn enlist(&mut self, candidate: Candidate, replacing: Option<Slot>) -> Result<Slot> {
        let roster = &self.groups.roster;
        let config = roster.config();
        let vacant = (0..DISKS_MAX as Slot).find(|slot| config.members().all(|(taken, _)| taken != *slot));
        let Some(slot) = replacing.or(vacant) else {
            return Err(Error::failed(format!("a pool has at most {DISKS_MAX} disks. Remove one first")));
        };

        let disk = candidate.disk();
        let (member, _) = new_member(&disk)?;
        let identity = Identity { pool: roster.pool(), disk: member.id };
        let journal_bytes = member.journal_bytes;
        let position = self.committed.position;
        let state = frame::encode(&self.committed.state);
        let ticket = disk.submit(Lane::Write, move |disk| {
            disk.format(identity, journal_bytes)?;
            if replacing.is_some() {
                disk.fall_behind(0);
            }
            disk.checkpoint(position, &state, false)
        });
        ticket.wait().ok_or_else(|| failure_of(&disk))?;

        roster.seat(slot, disk, Some(member));
        self.groups.space.refresh();
        Ok(slot)
    }

    /// Strikes off a member that holds no shards, with the next commit. Returns its disk if that is online.
    pub fn dismiss(&mut self, slot: Slot) -> Option<Arc<Disk>> {
        self.groups.roster.unseat(slot)
    }

    /// Lets go of a member's disk until it is readmitted.
    pub fn take_offline(&mut self, slot: Slot, reason: &str) {
        self.groups.roster.take_offline(slot, reason);
    }

    /// Verifies each disk's labels and journal head, and mends them.
    pub fn mend_labels(&mut self) {
        self.groups.roster.mend_labels();
    }
}
