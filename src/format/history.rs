//! The pool's line of descent, which tells a disk that is merely old from one that
//! was written apart.
//!
//! Each opening for writing starts an *epoch* with a random nonce. The epoch's number
//! is the top of every group number and chunk id made in it, so neither is used twice.

use serde::{Deserialize, Serialize};

use super::Group;
use crate::base::id::Id;

pub const COUNTER_BITS: u32 = 40;
/// How many epochs are remembered while all disks are there, and while one is away.
const EPOCHS_KEPT: [usize; 2] = [128, 4096];

pub fn epoch_of(group: Group) -> u64 {
    group >> COUNTER_BITS
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u64,
    pub nonce: Id,
    /// The last group of the epoch before.
    pub base: Group,
}

/// Oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct History(Vec<Epoch>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    Ancestor,
    Diverged,
    /// Older than the history goes back.
    Forgotten,
}

impl History {
    pub fn last_epoch(&self) -> u64 {
        self.0.last().map_or(0, |epoch| epoch.number)
    }

    /// Drops the epochs after `position`, which were begun and committed nothing.
    pub fn cut_at(&mut self, position: Group) {
        self.0.retain(|epoch| epoch.number <= epoch_of(position));
    }

    pub fn begin(&mut self, number: u64, base: Group, disk_is_away: bool) {
        self.0.push(Epoch { number, nonce: Id::random(), base });
        let excess = self.0.len().saturating_sub(EPOCHS_KEPT[usize::from(disk_is_away)]);
        self.0.drain(..excess);
    }

    /// How `group`, of a disk with the history `theirs`, relates to this history, which ends at `position`.
    pub fn kinship(&self, position: Group, theirs: &Self, group: Group) -> Kinship {
        let number = epoch_of(group);
        if self.0.first().is_some_and(|oldest| number < oldest.number) {
            return Kinship::Forgotten;
        }
        let Some(index) = self.0.iter().position(|epoch| epoch.number == number) else {
            return Kinship::Diverged;
        };
        let end = self.0.get(index + 1).map_or(position, |next| next.base);
        match group <= end && theirs.0.contains(&self.0[index]) {
            true => Kinship::Ancestor,
            false => Kinship::Diverged,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(epoch: u64, counter: u64) -> Group {
        epoch << COUNTER_BITS | counter
    }

    #[test]
    fn tells_old_from_diverged_and_forgotten() {
        let mut common = History::default();
        common.begin(1, 0, false);
        let (mut ours, mut theirs) = (common.clone(), common.clone());
        ours.begin(2, group(1, 5), false);
        theirs.begin(2, group(1, 5), false);
        let now = group(2, 9);
        assert_eq!(ours.kinship(now, &common, group(1, 5)), Kinship::Ancestor);
        assert_eq!(ours.kinship(now, &common, group(1, 6)), Kinship::Diverged);
        assert_eq!(ours.kinship(now, &ours, group(2, 3)), Kinship::Ancestor);
        assert_eq!(ours.kinship(now, &theirs, group(2, 3)), Kinship::Diverged);
        for number in 3..200 {
            ours.begin(number, group(number - 1, 1), false);
        }
        assert_eq!(ours.kinship(group(199, 1), &common, group(1, 5)), Kinship::Forgotten);
    }
}
