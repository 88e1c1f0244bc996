//! Sorting the named directories into one pool's disks and the rest, and finding
//! the newest state among them. Nothing is written here.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Stray, Witness, describe_strays, unless_denied};
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::id::Id;
use crate::base::text::{show, show_all};
use crate::disk::volume::Site;
use crate::disk::{Disk, Found, Lane, Settings, on_each};
use crate::format::{Config, FORMAT_VERSION, History, Kinship, Slot};

pub struct Assembly {
    pool: Id,
    /// The disk that has come furthest is first.
    witnesses: Vec<Witness>,
    /// Disks of the pool's own past that are no members: replaced ones and duplicates.
    former: Vec<Witness>,
    strays: Vec<Stray>,
    /// Up to the first witness's position.
    history: History,
    /// The highest epoch that any disk has heard of.
    last_epoch: u64,
}

/// Why the whole pool must be left alone, if one directory gives a reason.
fn refusal(disk: &Disk, found: &Option<Found>) -> Option<Error> {
    match found {
        Some(Found::InUse) => Some(Errno::BUSY.into()),
        Some(Found::Version(version)) => Some(Error::failed(format!(
            "{} has disk format {version}, and this mendfs reads none beyond format {FORMAT_VERSION}. Install a newer mendfs",
            show(disk.path())
        ))),
        _ => None,
    }
}

fn survey_all(sites: &[Arc<dyn Site>], settings: Settings) -> Result<(Vec<Witness>, Vec<Stray>)> {
    let disks = sites.iter().map(|site| Disk::new(site.clone(), settings));
    let disks: Vec<Arc<Disk>> = disks.collect::<std::io::Result<_>>().context("cannot start the disks' threads")?;
    let found = on_each(&disks, Lane::Write, |disk| Ok(disk.survey()));

    if let Some(refusal) = disks.iter().zip(&found).find_map(|(disk, found)| refusal(disk, found)) {
        disks.iter().for_each(|disk| disk.close());
        return Err(refusal);
    }

    let mut witnesses = Vec::new();
    let mut strays = Vec::new();
    for (disk, found) in disks.into_iter().zip(found) {
        match Witness::new(disk, found) {
            Ok(witness) => witnesses.push(witness),
            Err(stray) => strays.push(stray),
        }
    }
    Ok((witnesses, strays))
}

/// The pool that most of the disks belong to.
fn choose_pool(witnesses: &[Witness], strays: &[Stray]) -> Result<Id> {
    let mut pools: BTreeMap<Id, Vec<&Witness>> = BTreeMap::new();
    for witness in witnesses {
        pools.entry(witness.identity().pool).or_default().push(witness);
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
    /// Looks at all `sites` but those that have `failed` before.
    pub fn gather(sites: &[Arc<dyn Site>], failed: &[Stray], settings: Settings) -> Result<Self> {
        let working = sites.iter().filter(|site| failed.iter().all(|stray| stray.path != site.path()));
        let (mut witnesses, strays) = survey_all(&working.cloned().collect::<Vec<_>>(), settings)?;
        let pool = choose_pool(&witnesses, &strays).map_err(|error| unless_denied(error, &strays))?;
        // Among copies of one disk, the newest counts, and then the one at its usual path.
        witnesses.sort_by_cached_key(|witness| Reverse((witness.position(), witness.decided(), witness.is_at_home())));

        let mut assembly =
            Self { pool, witnesses, former: Vec::new(), strays, history: History::default(), last_epoch: 0 };
        assembly.set_aside("it is a disk of another pool", |witness| witness.identity().pool != pool);
        assembly.choose_history()?;
        assembly.check_descent()?;
        assembly.set_aside_duplicates();
        assembly.strays.extend_from_slice(failed);
        Ok(assembly)
    }

    pub fn pool(&self) -> Id {
        self.pool
    }

    pub fn witnesses(&self) -> &[Witness] {
        &self.witnesses
    }

    /// The disk that has come furthest.
    pub fn head(&self) -> &Witness {
        &self.witnesses[0]
    }

    /// The witnesses that `config` lists, each with its slot.
    pub fn members(&self, config: &Config) -> Vec<(Slot, &Witness)> {
        let witnesses = self.witnesses.iter();
        witnesses.filter_map(|witness| Some((config.slot_of(witness.identity().disk)?, witness))).collect()
    }

    pub fn strays(&self) -> &[Stray] {
        &self.strays
    }

    /// The strays, and the witnesses that have failed since.
    pub fn unusable(&self) -> Vec<Stray> {
        let failed =
            self.witnesses.iter().filter_map(|witness| Some(Stray::kept(&witness.disk, witness.disk.failure()?)));
        self.strays.iter().cloned().chain(failed).collect()
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn last_epoch(&self) -> u64 {
        self.last_epoch
    }

    pub fn format_version(&self) -> u32 {
        self.witnesses.iter().map(Witness::format_version).max().unwrap_or(FORMAT_VERSION)
    }

    pub fn former(&self) -> &[Witness] {
        &self.former
    }

    /// Moves the disks that `config` does not list to the former ones.
    pub fn set_aside_former(&mut self, config: &Config) {
        for witness in self.witnesses.extract_if(.., |witness| config.slot_of(witness.identity().disk).is_none()) {
            self.strays.push(Stray::kept(&witness.disk, Stray::FORMER));
            self.former.push(witness);
        }
    }

    pub fn release_disks(&self) {
        for witness in self.witnesses.iter().chain(&self.former) {
            witness.disk.close();
        }
    }

    fn set_aside(&mut self, reason: &str, is_unfit: impl Fn(&Witness) -> bool) {
        for witness in self.witnesses.extract_if(.., |witness| is_unfit(witness)) {
            self.strays.push(Stray::new(&witness.disk, reason));
        }
    }

    fn set_aside_duplicates(&mut self) {
        let mut seen: BTreeMap<Id, PathBuf> = BTreeMap::new();
        for witness in std::mem::take(&mut self.witnesses) {
            if let Some(first) = seen.get(&witness.identity().disk) {
                let reason = format!("it is a duplicate of {}", show(first));
                self.strays.push(Stray::kept(&witness.disk, reason));
                self.former.push(witness);
            } else {
                seen.insert(witness.identity().disk, witness.disk.path().into());
                self.witnesses.push(witness);
            }
        }
    }

    fn choose_history(&mut self) -> Result<()> {
        let histories: Vec<&History> = self.witnesses.iter().filter_map(Witness::history).collect();
        let Some(newest) = histories.first() else {
            return Err(Error::unavailable("no disk of the pool has an intact label. Name more of its directories"));
        };
        self.last_epoch = histories.iter().map(|history| history.last_epoch()).max().unwrap_or(0);
        self.history = (*newest).clone();
        self.history.cut_at(self.head().position());
        Ok(())
    }

    fn check_descent(&mut self) -> Result<()> {
        let position = self.head().position();
        let history = self.history.clone();
        let kinship = |witness: &Witness| witness.kinship(&history, position);

        let (ours, others): (Vec<&Witness>, Vec<&Witness>) =
            self.witnesses.iter().partition(|witness| kinship(witness) != Kinship::Diverged);
        if !others.is_empty() || kinship(self.head()) != Kinship::Ancestor {
            let [ours, others] = [ours, others].map(|side| show_all(side.iter().map(|witness| witness.disk.path())));
            return Err(Error::unavailable(format!(
                "{ours} and {others} were written apart and hold different histories. Name only the side to keep"
            )));
        }

        self.set_aside(Stray::FORGOTTEN, |witness| kinship(witness) == Kinship::Forgotten);
        for witness in self.witnesses.iter_mut().skip(1) {
            witness.drop_abandoned_record(&history, position);
        }
        Ok(())
    }
}
