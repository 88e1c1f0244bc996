//! What one directory says of itself when the pool is opened or a disk returns.

use std::path::PathBuf;
use std::sync::Arc;

use crate::base::error::{Error, Kind};
use crate::base::frame;
use crate::base::text::{shell_word, show};
use crate::disk::{Disk, Found, Lane, Replay, Survey, Ticket};
use crate::format::{FORMAT_VERSION, Group, History, Identity, Kinship, Owner, PoolRecord, Record, State, Summary};

/// A named directory that is not in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stray {
    pub path: PathBuf,
    pub reason: String,
    /// The user may not open its files.
    pub is_denied: bool,
}

impl Stray {
    const VACANT: &str = "it holds no disk";
    pub(in crate::store) const FORGOTTEN: &str =
        "it has been away too long to be trusted; empty it and name it with repair --onto";

    pub(in crate::store) const FORMER: &str = "it has been replaced or removed, and is no longer part of the pool";

    pub fn is_vacant(&self) -> bool {
        self.reason == Self::VACANT
    }

    /// Lets go of the disk.
    pub(in crate::store) fn new(disk: &Disk, reason: impl Into<String>) -> Self {
        disk.close();
        Self::kept(disk, reason)
    }

    /// For a disk that is still read from.
    pub(in crate::store) fn kept(disk: &Disk, reason: impl Into<String>) -> Self {
        Self { path: disk.path().into(), reason: reason.into(), is_denied: disk.denial().is_some() }
    }
}

pub fn denial_of(disk: &Disk) -> Option<Error> {
    disk.denial().map(|denial| Error::failed(format!("cannot use {}: {denial}", show(disk.path()))))
}

/// A pool that seems to be lost may only be closed to this user.
pub fn unless_denied(error: Error, strays: &[Stray]) -> Error {
    let denied: Vec<&Stray> = strays.iter().filter(|stray| stray.is_denied).collect();
    let [first, others @ ..] = &denied[..] else { return error };
    if error.kind != Kind::Unavailable {
        return error;
    }
    // The reason ends with a command that takes more paths.
    let other_paths: String = others.iter().map(|stray| format!(" {}", shell_word(&stray.path))).collect();
    Error::failed(format!("cannot use {}: {}{other_paths}", show(&first.path), first.reason))
}

pub fn describe_strays(strays: &[Stray]) -> String {
    strays.iter().map(|stray| format!("; {}: {}", show(&stray.path), stray.reason)).collect()
}

/// A disk with its label and its journal.
pub struct Witness {
    pub disk: Arc<Disk>,
    survey: Survey,
    /// From the label, unless both copies are lost.
    state: Option<State>,
}

impl Witness {
    /// The witness, or why the directory is of no use.
    pub(super) fn new(disk: Arc<Disk>, found: Option<Found>) -> Result<Self, Stray> {
        let reason = match found {
            Some(Found::Disk(survey)) => return Ok(Self::of_survey(disk, *survey)),
            Some(Found::Nothing) => Stray::VACANT.to_owned(),
            Some(Found::InUse) => "another process is using it".to_owned(),
            Some(Found::Unreadable(cause)) => cause,
            Some(Found::Version(version)) => format!("it has disk format {version}"),
            None => disk.failure().unwrap_or_default(),
        };
        Err(Stray::new(&disk, reason))
    }

    fn of_survey(disk: Arc<Disk>, mut survey: Survey) -> Self {
        let state = survey.label.as_ref().and_then(|label| State::decode(&label.state));
        if state.is_none() {
            survey.label = None;
            survey.replay = Replay::default();
        }
        Self { disk, survey, state }
    }

    pub fn identity(&self) -> Identity {
        self.survey.identity
    }

    /// The version of the format that the label has; 0 without a label.
    pub fn format_version(&self) -> u32 {
        self.survey.label.as_ref().map_or(0, |label| label.version)
    }

    pub(super) fn owner(&self) -> Option<&Owner> {
        self.survey.label.as_ref()?.owner.as_ref()
    }

    pub(super) fn last_epoch(&self) -> u64 {
        self.history().map_or(0, History::last_epoch)
    }

    /// Records that the disk lacks whatever came after its last group.
    pub fn fall_behind(&self) {
        // While the pool was in an older format, shards may have moved to it without a trace.
        let is_of_older_format = self.format_version() < FORMAT_VERSION;
        self.disk.fall_behind(if is_of_older_format { 0 } else { self.tail() });
    }

    pub(super) fn history(&self) -> Option<&History> {
        self.state.as_ref().map(|state| &state.history)
    }

    /// Whether the disk is where its own label last saw it.
    pub(super) fn is_at_home(&self) -> bool {
        let mut members = self.state.iter().flat_map(|state| state.pool.config.members());
        members.any(|(_, member)| member.id == self.identity().disk && member.path() == self.disk.path())
    }

    pub fn last_record(&self) -> Option<&Record> {
        self.survey.replay.records.last().map(|(record, _)| record)
    }

    /// The last group whose changes the disk has.
    pub fn tail(&self) -> Group {
        let checkpoint = self.survey.label.as_ref().map_or(0, |label| label.checkpoint);
        self.last_record().map_or(checkpoint, |record| record.group)
    }

    /// The last group that the label calls committed.
    pub fn decided(&self) -> Group {
        self.survey.label.as_ref().map_or(0, |label| label.decided)
    }

    /// The last group of which the disk knows.
    pub fn position(&self) -> Group {
        self.tail().max(self.decided())
    }

    /// The last group that the disk knows to be committed.
    pub fn certain(&self) -> Group {
        self.last_record().map_or(0, |record| record.previous).max(self.decided())
    }

    /// A group that must have been committed, to judge by records beyond a damaged one.
    pub fn committed_beyond(&self) -> Option<Group> {
        self.survey.replay.committed_beyond
    }

    /// The pool as of `group`, which is the label's or one in the journal.
    pub fn pool_at(&self, group: Group) -> Option<PoolRecord> {
        let mut pool = self.state.as_ref()?.pool.clone();
        for (record, _) in &self.survey.replay.records {
            if (self.decided()..group).contains(&record.previous) {
                let summary: Summary = frame::decode(&record.summary)?;
                pool = pool.advanced(&summary)?;
            }
        }
        Some(pool)
    }

    /// How the disk relates to a pool with this history, which ends at `position`.
    pub fn kinship(&self, history: &History, position: Group) -> Kinship {
        self.history().map_or(Kinship::Ancestor, |own| history.kinship(position, own, self.certain()))
    }

    /// Drops the last record if the pool went on without it.
    pub fn drop_abandoned_record(&mut self, history: &History, position: Group) {
        let (Some(own), Some(record)) = (self.history(), self.last_record()) else { return };
        if history.kinship(position, own, record.group) != Kinship::Ancestor {
            self.survey.replay.records.pop();
        }
    }

    /// Whether the disk would know if the pool had come further than it says.
    pub fn is_reliable(&self) -> bool {
        self.survey.label.as_ref().is_some_and(|label| label.clean || self.survey.journal_intact)
    }

    /// Lets readers see the journal's changes up to `group`. It writes nothing.
    pub fn replay_through(&self, group: Group) -> Ticket<()> {
        let records = self.survey.replay.records.iter().filter(|(record, _)| record.group <= group);
        let records: Vec<(Record, u64)> = records.cloned().collect();
        self.disk.submit(Lane::Write, move |disk| disk.replay(&records))
    }
}
