//! Sorting the named directories into one pool's disks and the rest, and finding
//! the newest state among them. Nothing is written here.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::history::{History, Kinship};
use super::root::{Root, State, Summary};
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::frame;
use crate::base::id::Id;
use crate::base::text::{show, show_all};
use crate::disk::journal::Record;
use crate::disk::volume::Site;
use crate::disk::{Disk, FORMAT_VERSION, Found, Group, Lane, Settings, Survey, on_each};

/// A named directory that is not in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stray {
    pub path: PathBuf,
    pub reason: String,
}

impl Stray {
    pub(super) fn new(disk: &Disk, reason: impl Into<String>) -> Self {
        disk.close();
        Self { path: disk.path().into(), reason: reason.into() }
    }
}

/// A disk with what it says of itself.
pub(super) struct Witness {
    pub disk: Arc<Disk>,
    pub survey: Survey,
    /// From the label, unless both copies are lost.
    pub state: Option<State>,
}

impl Witness {
    /// The witness, or why the directory is of no use.
    pub fn new(disk: Arc<Disk>, found: Option<Found>) -> std::result::Result<Self, Stray> {
        let reason = match found {
            Some(Found::Disk(mut survey)) => {
                let state = survey.label.as_ref().and_then(|label| State::decode(&label.state));
                if state.is_none() {
                    (survey.label, survey.replay) = Default::default();
                }
                return Ok(Self { disk, survey: *survey, state });
            }
            Some(Found::Nothing) => "it holds no disk".to_owned(),
            Some(Found::InUse) => "another process is using it".to_owned(),
            Some(Found::Unreadable(cause)) => cause,
            Some(Found::Version(version)) => format!("it has disk format {version}"),
            None => disk.failure().unwrap_or_default(),
        };
        Err(Stray::new(&disk, reason))
    }

    pub fn records(&self) -> &[(Record, u64)] {
        &self.survey.replay.records
    }

    /// The last group whose changes the disk has.
    pub fn tail(&self) -> Group {
        let checkpoint = self.survey.label.as_ref().map_or(0, |label| label.checkpoint);
        self.records().last().map_or(checkpoint, |(record, _)| record.group)
    }

    pub fn decided(&self) -> Group {
        self.survey.label.as_ref().map_or(0, |label| label.decided)
    }

    /// The last group of which the disk knows.
    pub fn position(&self) -> Group {
        self.tail().max(self.decided())
    }

    /// The last group that the disk knows to be committed.
    pub fn certain(&self) -> Group {
        self.records().last().map_or(0, |(record, _)| record.previous).max(self.decided())
    }

    /// The root as of `group`, which is the label's or one in the journal.
    pub fn root_at(&self, group: Group) -> Option<Root> {
        let later = self
            .records()
            .iter()
            .map(|(record, _)| record)
            .filter(|record| (self.decided()..group).contains(&record.previous));
        later.into_iter().try_fold(self.state.as_ref()?.root.clone(), |root, record| {
            root.advanced(&frame::decode::<Summary>(&record.summary)?)
        })
    }

    pub fn kinship(&self, history: &History, position: Group) -> Kinship {
        self.state.as_ref().map_or(Kinship::Ancestor, |own| history.kinship(position, &own.history, self.certain()))
    }

    /// Drops the last record if the pool went on without it.
    pub fn trim(&mut self, history: &History, position: Group) {
        let Some(own) = &self.state else { return };
        self.survey
            .replay
            .records
            .pop_if(|(record, _)| history.kinship(position, &own.history, record.group) != Kinship::Ancestor);
    }

    /// Whether the disk would know if the pool had come further than it says.
    pub fn is_reliable(&self) -> bool {
        self.survey.label.as_ref().is_some_and(|label| label.clean || self.survey.journal_intact)
    }
}

pub(super) const FORGOTTEN: &str = "it has been away too long to be trusted; empty it and name it with repair --onto";

pub(super) struct Assembly {
    pub pool: Id,
    /// The disk that has come furthest is first.
    pub witnesses: Vec<Witness>,
    pub strays: Vec<Stray>,
    /// Up to the first witness's position.
    pub history: History,
    /// The highest epoch that any disk has heard of.
    pub last_epoch: u64,
}

pub(super) fn describe_strays(strays: &[Stray]) -> String {
    strays.iter().map(|stray| format!("; {}: {}", show(&stray.path), stray.reason)).collect()
}

fn survey_all(sites: &[Arc<dyn Site>], settings: Settings) -> Result<(Vec<Witness>, Vec<Stray>)> {
    let disks = sites.iter().map(|site| Disk::new(site.clone(), settings));
    let disks: Vec<Arc<Disk>> = disks.collect::<std::io::Result<_>>().context("cannot start the disks' threads")?;
    let found = on_each(&disks, Lane::Write, |disk| Ok(disk.survey()));
    let refusal = disks.iter().zip(&found).find_map(|(disk, found)| match found {
        Some(Found::InUse) => Some(Errno::BUSY.into()),
        Some(Found::Version(version)) => Some(Error::failed(format!(
            "{} has disk format {version}, and this mendfs reads only format {FORMAT_VERSION}. Install a newer mendfs",
            show(disk.path())
        ))),
        _ => None,
    });
    if let Some(refusal) = refusal {
        disks.iter().for_each(|disk| disk.close());
        return Err(refusal);
    }
    let (mut witnesses, mut strays) = (Vec::new(), Vec::new());
    for (disk, found) in disks.into_iter().zip(found) {
        Witness::new(disk, found).map_or_else(|stray| strays.push(stray), |witness| witnesses.push(witness));
    }
    Ok((witnesses, strays))
}

/// The pool that most of the disks belong to.
fn choose_pool(witnesses: &[Witness], strays: &[Stray]) -> Result<Id> {
    let mut pools: BTreeMap<Id, Vec<&Witness>> = BTreeMap::new();
    for witness in witnesses {
        pools.entry(witness.survey.identity.pool).or_default().push(witness);
    }
    let most = pools.values().map(Vec::len).max().unwrap_or(0);
    pools.retain(|_, disks| disks.len() == most);
    match Vec::from_iter(pools).as_slice() {
        [(pool, _)] => Ok(*pool),
        [] => Err(Error::unavailable(format!(
            "found no pool{}. Name its directories, or make one with mendfs init",
            describe_strays(strays)
        ))),
        several => {
            let paths = show_all(several.iter().map(|(_, disks)| disks[0].disk.path()));
            Err(Error::failed(format!("{paths} belong to different pools. Name the directories of one")))
        }
    }
}

impl Assembly {
    pub fn gather(sites: &[Arc<dyn Site>], settings: Settings) -> Result<Self> {
        let (mut witnesses, strays) = survey_all(sites, settings)?;
        let pool = choose_pool(&witnesses, &strays)?;
        // Among copies of one disk, the newest counts, and then the one at its usual path.
        witnesses.sort_by_cached_key(|witness| {
            let own = witness.state.iter().flat_map(|state| state.root.config.members());
            let at_home = own
                .into_iter()
                .any(|(_, member)| member.id == witness.survey.identity.disk && member.path() == witness.disk.path());
            std::cmp::Reverse((witness.position(), witness.decided(), at_home))
        });
        let mut assembly = Self { pool, witnesses, strays, history: History::default(), last_epoch: 0 };
        assembly.set_aside(|witness| {
            (witness.survey.identity.pool != pool).then(|| "it is a disk of another pool".to_owned())
        });
        let histories = assembly.witnesses.iter().filter_map(|witness| Some(&witness.state.as_ref()?.history));
        assembly.last_epoch = histories.clone().map(History::last_epoch).max().unwrap_or(0);
        let Some(history) = histories.into_iter().next() else {
            return Err(Error::unavailable("no disk of the pool has an intact label. Name more of its directories"));
        };
        assembly.history = history.clone();
        assembly.check_descent()?;
        let mut seen: BTreeMap<Id, PathBuf> = BTreeMap::new();
        assembly.set_aside(|witness| {
            let first =
                seen.get(&witness.survey.identity.disk).map(|first| format!("it is a duplicate of {}", show(first)));
            seen.entry(witness.survey.identity.disk).or_insert_with(|| witness.disk.path().into());
            first
        });
        Ok(assembly)
    }

    pub fn head(&self) -> &Witness {
        &self.witnesses[0]
    }

    pub fn set_aside(&mut self, mut reason: impl FnMut(&Witness) -> Option<String>) {
        self.witnesses.retain(|witness| {
            reason(witness).map(|reason| self.strays.push(Stray::new(&witness.disk, reason))).is_none()
        });
    }

    fn check_descent(&mut self) -> Result<()> {
        let position = self.head().position();
        self.history.cut_at(position);
        let history = self.history.clone();
        let (ours, others): (Vec<&Witness>, Vec<&Witness>) =
            self.witnesses.iter().partition(|witness| witness.kinship(&history, position) != Kinship::Diverged);
        if !others.is_empty() || self.head().kinship(&history, position) != Kinship::Ancestor {
            let [ours, others] = [ours, others].map(|side| show_all(side.iter().map(|witness| witness.disk.path())));
            return Err(Error::unavailable(format!(
                "{ours} and {others} were written apart and hold different histories. Name only the side to keep"
            )));
        }
        self.set_aside(|witness| {
            (witness.kinship(&history, position) == Kinship::Forgotten).then(|| FORGOTTEN.to_owned())
        });
        self.witnesses.iter_mut().skip(1).for_each(|witness| witness.trim(&history, position));
        Ok(())
    }
}
