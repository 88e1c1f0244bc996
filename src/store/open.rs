//! Opening a pool, which is also its recovery, and closing it.
//!
//! All decisions are made in memory first. A pool that is refused, or opened for
//! reading, has had nothing written to it.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::Store;
use super::assemble::{Assembly, Stray, Witness, describe_strays};
use super::commit::Committed;
use super::complete::Completion;
use super::group::OpenGroup;
use super::history::COUNTER_BITS;
use super::layout::{Slot, mask_of, nodes_in};
use super::root::{DISKS_MAX, Root, SlotMask, State, Summary, tolerance};
use crate::base::error::{Error, Result};
use crate::base::frame;
use crate::base::text::show_all;
use crate::disk::volume::Site;
use crate::disk::{Group, Lane, Settings, Ticket, on_each, wait_for_all};

/// One more than the most disks that a pool can do without.
const ATTEMPTS_MAX: usize = crate::code::PARITY_MAX + 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strictness {
    /// Refuse a pool that may not be whole and current.
    Whole,
    /// Open whatever is there, for reading. `check_whole` then says what is wrong.
    Salvage,
}

fn damaged() -> Error {
    Error::unavailable("the pool's newest state is damaged. Try without the disk that has it")
}

impl Store {
    /// Fails with `EBUSY` if another process has the pool open.
    pub fn open(sites: Vec<Arc<dyn Site>>, settings: Settings, strictness: Strictness) -> Result<Self> {
        assert!(strictness == Strictness::Whole || !settings.writable);
        let mut failed = Vec::new();
        for _ in 0..ATTEMPTS_MAX {
            if let Some(store) = Self::try_open(&sites, settings, strictness, &mut failed)? {
                return Ok(store);
            }
        }
        Err(Error::unavailable(format!("disks keep failing during recovery{}. Try again", describe_strays(&failed))))
    }

    /// `None` if the last group turned out not to be decodable after all. Any disks
    /// that failed meanwhile are added to `failed`, and are left out of the next attempt.
    fn try_open(
        sites: &[Arc<dyn Site>],
        settings: Settings,
        strictness: Strictness,
        failed: &mut Vec<Stray>,
    ) -> Result<Option<Self>> {
        let working = sites.iter().filter(|site| failed.iter().all(|stray| stray.path != site.path()));
        let mut assembly = Assembly::gather(&working.cloned().collect::<Vec<_>>(), settings)?;
        assembly.strays.extend_from_slice(failed);
        let newest = assembly.head().position();
        let mut store = Self::at(&assembly, newest, settings)?;
        let mut completion = None;
        if let Some((summary, lacking)) = store.find_torn(&assembly)? {
            let (record, _) = assembly.head().records().last().ok_or_else(damaged)?;
            completion = store.plan_completion(record, summary, lacking);
            if completion.is_none() {
                log::info!("the last group was cut short, and is left out");
                // Dropping a store would close its disks.
                store.disks.get_mut().clear();
                store = Self::at(&assembly, record.previous, settings)?;
            }
        }
        let config = store.config();
        assembly.set_aside(|witness| {
            let is_member = config.slot_of(witness.survey.identity.disk).is_some();
            (!is_member).then(|| "it has been replaced or removed, and is no longer part of the pool".to_owned())
        });
        *store.sites.get_mut() = sites.to_vec();
        store.strays.get_mut().clone_from(&assembly.strays);
        let lacking = completion.as_ref().map_or(0, Self::lacking_slots);
        let position = store.committed.get_mut().position;
        for (slot, witness) in store.members_among(&assembly) {
            let gets_its_part = settings.writable && lacking >> slot & 1 == 1;
            if witness.tail() < position && !gets_its_part {
                witness.disk.fall_behind(witness.tail());
            }
        }
        match (store.check_whole(&assembly, lacking), strictness) {
            (Err(error), Strictness::Whole) => return Err(error),
            (Err(error), Strictness::Salvage) => drop(store.stopped.set(error)),
            (Ok(()), _) => {}
        }
        if settings.writable {
            store.turn().mend_labels();
            if completion.is_some_and(|completion| store.finish_torn(&assembly, &completion).is_none()) {
                let disks = assembly.witnesses.iter().map(|witness| &witness.disk);
                failed.extend(disks.filter_map(|disk| Some(Stray::new(disk, disk.failure()?))));
                return Ok(None);
            }
            store.start_epoch(&assembly)?;
        }
        store.refresh_space();
        Ok(Some(store))
    }

    /// The store as of `position`, with every disk's journal replayed that far in memory.
    fn at(assembly: &Assembly, position: Group, settings: Settings) -> Result<Self> {
        let root = assembly.head().root_at(position).ok_or_else(damaged)?;
        let mut disks = vec![None; DISKS_MAX];
        let mut tickets: Vec<Ticket<()>> = Vec::new();
        for witness in &assembly.witnesses {
            if let Some(slot) = root.config.slot_of(witness.survey.identity.disk) {
                disks[usize::from(slot)] = Some(witness.disk.clone());
                tickets.push(witness.replay_through(position));
            }
        }
        wait_for_all(tickets);
        let mut history = assembly.history.clone();
        history.cut_at(position);
        let Root { config, counters, root_file } = root.clone();
        let journal_bytes = config.members().map(|(_, member)| member.journal_bytes).min().unwrap_or(0);
        let store = Self {
            pool: assembly.pool,
            settings,
            chunk_bytes: config.chunk_bytes,
            group_bytes_max: 2 * journal_bytes,
            sites: Mutex::default(),
            strays: Mutex::default(),
            disks: RwLock::new(disks),
            failures_counted: 0.into(),
            committed: Mutex::new(Committed { position, state: State { history, root }, touched: Default::default() }),
            open: Mutex::new(OpenGroup {
                config,
                config_changed: false,
                counters,
                root_file: Vec::new(),
                root_file_changed: false,
                dirty: Default::default(),
                removals: Vec::new(),
            }),
            open_cost_bytes: 0.into(),
            streamed_bytes: 0.into(),
            frees_pending: false.into(),
            streaming: RwLock::default(),
            behind: Mutex::default(),
            live: Mutex::default(),
            ledger: Mutex::default(),
            refreshing: Mutex::default(),
            stopped: Default::default(),
        };
        let root_file = root_file.into_iter().map(|layout| store.chunk(layout)).collect::<Result<_>>()?;
        store.open.lock().root_file = root_file;
        Ok(store)
    }

    fn members_among<'a>(&self, assembly: &'a Assembly) -> Vec<(Slot, &'a Witness)> {
        let config = self.config();
        let slot_of = |witness: &'a Witness| Some((config.slot_of(witness.survey.identity.disk)?, witness));
        assembly.witnesses.iter().filter_map(slot_of).collect()
    }

    /// If the newest group is in doubt: its summary, and the disks that should have its record and do not.
    fn find_torn(&self, assembly: &Assembly) -> Result<Option<(Summary, SlotMask)>> {
        let newest = assembly.head().position();
        let is_certain =
            |witness: &Witness| witness.decided() == newest || witness.survey.replay.committed_beyond == Some(newest);
        let Some((record, _)) = assembly.head().records().last().filter(|_| !assembly.witnesses.iter().any(is_certain))
        else {
            return Ok(None);
        };
        let summary: Summary = frame::decode(&record.summary).ok_or_else(damaged)?;
        let short = self.members_among(assembly).into_iter().filter(|(_, witness)| witness.tail() == record.previous);
        let lacking = short.fold(0, |slots, (slot, _)| slots | 1 << slot) & summary.participants & self.online_slots();
        Ok((lacking != 0).then_some((summary, lacking)))
    }

    /// The `lacking` disks have yet to get their part of the last group.
    fn check_whole(&self, assembly: &Assembly, lacking: SlotMask) -> Result<()> {
        let (config, tolerance, position) = (self.config(), self.tolerance(), self.committed.lock().position);
        let strays = describe_strays(&assembly.strays);
        self.check_missing(&config, tolerance).map_err(|error| {
            Error::unavailable(format!("{error}{strays}. Bring disks back, or save what is left with mendfs extract"))
        })?;
        let members = self.members_among(assembly);
        let paths = |pick: &dyn Fn(&Witness) -> bool| {
            show_all(members.iter().filter(|(_, witness)| pick(witness)).map(|(_, witness)| witness.disk.path()))
        };
        let reliable = members.iter().filter(|(_, witness)| witness.is_reliable()).count();
        let knows_of_more =
            |witness: &Witness| witness.survey.replay.committed_beyond.is_some_and(|group| group > position);
        if reliable + tolerance < config.members().count() || members.iter().any(|(_, witness)| knows_of_more(witness))
        {
            return Err(Error::unavailable(format!(
                "the latest changes may be lost: labels or journals are damaged on {}{strays}. Bring disks back, or save what is left with mendfs extract",
                paths(&|witness| !witness.is_reliable() || knows_of_more(witness))
            )));
        }
        let is_readable = |chunk: &Arc<super::Chunk>| {
            let stored = chunk.stored.read();
            let online = self.online_nodes(&stored);
            let current = self.current_nodes(chunk, &stored, online);
            let is_unexplained = |node: &usize| lacking >> stored.places[*node].slot & 1 == 0;
            self.report_missed(&stored, mask_of(nodes_in(online & !current).filter(is_unexplained)));
            current.count_ones() as usize >= chunk.geometry.data
        };
        // With all disks there and up to date, one chunk will do as a sample.
        let is_complete = members.len() == config.members().count()
            && paths(&|witness| witness.disk.behind_since().is_some()).is_empty();
        if !self.root_file_chunks().iter().take(if is_complete { 1 } else { usize::MAX }).all(is_readable) {
            return Err(Error::unavailable(format!(
                "too few disks are up to date; missing: [{}]; out of date: [{}]{strays}. Bring back the disks that were in use last",
                show_all(self.missing_members(&config).iter().map(|(_, member)| member.path())),
                paths(&|witness| witness.disk.behind_since().is_some())
            )));
        }
        Ok(())
    }

    /// Brings the lacking disks to a checkpoint just before the last group, and gives them their part of it.
    fn finish_torn(&self, assembly: &Assembly, completion: &Completion) -> Option<()> {
        let (previous, lacking) = (assembly.head().certain(), Self::lacking_slots(completion));
        let root = assembly.head().root_at(previous)?;
        let state = Arc::new(frame::encode(&State { history: assembly.history.clone(), root }));
        for (_, witness) in self.members_among(assembly).iter().filter(|(slot, _)| lacking >> slot & 1 == 1) {
            let state = state.clone();
            witness.replay_through(previous).wait();
            witness.disk.submit(Lane::Write, move |disk| disk.checkpoint(previous, &state, false)).wait();
        }
        self.complete(completion)
    }

    /// Makes the decisions durable, and starts a new epoch with an empty group.
    fn start_epoch(&self, assembly: &Assembly) -> Result<()> {
        let (config, members) = (self.config(), self.members_among(assembly));
        self.check_missing(&config, self.tolerance())?;
        let mut turn = self.turn();
        let (epoch, position) = (assembly.last_epoch.saturating_add(1), turn.committed.position);
        if epoch >> (Group::BITS - COUNTER_BITS - 1) != 0 {
            return Err(Error::failed(
                "the pool has been opened more often than its format can count. Copy it to a new one with mendfs extract",
            ));
        }
        turn.committed.state.history.begin(epoch, position, members.len() < config.members().count());
        turn.checkpoint()?;
        let next_chunk = turn.committed.state.root.counters.next_chunk;
        on_each(members.iter().map(|(_, witness)| &witness.disk), Lane::Write, move |disk| {
            disk.remove_shards_from(next_chunk)
        });
        self.open.lock().counters.next_chunk = epoch << COUNTER_BITS | (next_chunk % (1 << COUNTER_BITS));
        for (slot, witness) in &members {
            self.note_path(*slot, witness.disk.path().as_os_str().as_bytes());
        }
        self.count_errors();
        let closed = turn.close(|_| Ok(()))?;
        turn.commit(closed)
    }

    /// Marks the pool as closed in good order. The caller has committed everything, and changes nothing more.
    pub fn close(&self) -> Result<()> {
        let result = match self.settings.writable {
            true => self.turn().checkpoint_as(true),
            false => Ok(()),
        };
        let _ = self.stopped.set(Error::failed("the pool is being closed"));
        self.release_disks();
        result
    }

    /// Fails if more disks are missing than the weakest chunk can do without.
    pub fn check_available(&self) -> Result<()> {
        let open = self.open.lock();
        self.check_missing(&open.config, tolerance(&open.config, &open.counters))
    }
}

impl Witness {
    pub(super) fn replay_through(&self, group: Group) -> Ticket<()> {
        let records: Vec<_> = self.records().iter().filter(|(record, _)| record.group <= group).cloned().collect();
        self.disk.submit(Lane::Write, move |disk| disk.replay(&records))
    }
}
