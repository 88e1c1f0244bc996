//! Opening a pool, which is also its recovery.
//!
//! All decisions are made in memory first. A pool that is refused, or opened for
//! reading, has had nothing written to it. `docs/architecture.md` has the table of cases.

mod refusal;
mod torn_group;

use std::sync::Arc;

use self::refusal::check_whole;
use self::torn_group::TornGroup;
use super::Groups;
use crate::base::error::{Error, Kind, Result};
use crate::disk::volume::Site;
use crate::disk::{Lane, Settings, on_each, wait_for_all};
use crate::format::{COUNTER_BITS, FORMAT_VERSION, Group, SlotSet, State};
use crate::store::roster::{Assembly, Roster, Stray, describe_strays, unless_denied};

/// One more than the most disks that a pool can do without.
const ATTEMPTS_MAX: usize = crate::code::PARITY_MAX + 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strictness {
    /// Refuse a pool that may not be whole and current.
    Whole,
    /// Open whatever is there, for reading. `Store::stopped` then says what is wrong.
    Salvage,
}

enum Attempt {
    Opened(Box<Groups>),
    /// These disks failed while the last group was being completed, and it turned out not to be decodable after all.
    Failed(Vec<Stray>),
}

fn damaged() -> Error {
    Error::unavailable("the pool's newest state is damaged. Try without the disk that has it")
}

/// Fails with `EBUSY` if another process has the pool open.
pub(in crate::store) fn recover(sites: &[Arc<dyn Site>], settings: Settings, strictness: Strictness) -> Result<Groups> {
    assert!(strictness == Strictness::Whole || !settings.writable);
    let mut failed = Vec::new();
    for _ in 0..ATTEMPTS_MAX {
        let mut assembly = Assembly::gather(sites, &failed, settings)?;
        let outcome =
            attempt(&mut assembly, settings, strictness).map_err(|error| unless_denied(error, &assembly.unusable()));
        if let Ok(Attempt::Opened(groups)) = outcome {
            groups.roster.note_named(sites, assembly.strays());
            return Ok(*groups);
        }

        assembly.release_disks();
        if let Attempt::Failed(strays) = outcome? {
            failed.extend(strays);
        }
    }
    Err(Error::unavailable(format!("disks keep failing during recovery{}. Try again", describe_strays(&failed))))
}

fn attempt(assembly: &mut Assembly, settings: Settings, strictness: Strictness) -> Result<Attempt> {
    if settings.writable {
        assembly.check_unowned()?;
    }
    let (groups, torn) = choose_position(assembly, settings)?;
    let config = groups.roster.config();
    assembly.set_aside_former(&config);

    let lacking = torn.as_ref().map_or(SlotSet::EMPTY, TornGroup::lacking);
    let position = groups.committed.lock().position;
    for (slot, witness) in assembly.members(&config) {
        let gets_its_part = settings.writable && lacking.contains(slot);
        if witness.tail() < position && !gets_its_part {
            witness.fall_behind();
        }
    }
    for witness in assembly.former() {
        witness.replay_through(position).wait();
        groups.roster.keep_former(witness.disk.clone());
    }

    if let Err(error) = check_whole(&groups, assembly, lacking) {
        match strictness {
            Strictness::Whole => return Err(error),
            Strictness::Salvage => match unless_denied(error, &assembly.unusable()) {
                error if error.kind == Kind::Unavailable => groups.roster.refuse_writes(error),
                denial => return Err(denial),
            },
        }
    }

    if settings.writable {
        let version = assembly.format_version();
        if version < FORMAT_VERSION {
            log::warn!(
                "migrating the pool from disk format {version} to {FORMAT_VERSION}; older releases will refuse it"
            );
        }
        groups.roster.mend_labels();
        if let Some(torn) = torn {
            let completed = torn.complete(&groups, assembly);
            if completed.is_none() {
                let disks = assembly.witnesses().iter().map(|witness| &witness.disk);
                let failed = disks.filter_map(|disk| Some(Stray::new(disk, disk.failure()?)));
                return Ok(Attempt::Failed(failed.collect()));
            }
        }
        start_epoch(&groups, assembly)?;
    }
    groups.roster.release_former_if_needless();
    groups.space.refresh();
    Ok(Attempt::Opened(Box::new(groups)))
}

/// The pool as of the newest group that can be had whole, and what some disks still lack of that group.
fn choose_position(assembly: &Assembly, settings: Settings) -> Result<(Groups, Option<TornGroup>)> {
    let groups = replay(assembly, assembly.head().position(), settings)?;
    let Some(mut torn) = TornGroup::find(&groups, assembly)? else { return Ok((groups, None)) };
    if torn.plan(&groups).is_some() {
        return Ok((groups, Some(torn)));
    }
    log::info!("the last group was cut short, and is left out");
    Ok((replay(assembly, torn.previous(), settings)?, None))
}

/// The pool as of `position`, with every disk's journal replayed that far in memory.
fn replay(assembly: &Assembly, position: Group, settings: Settings) -> Result<Groups> {
    let pool = assembly.head().pool_at(position).ok_or_else(damaged)?;
    let members = assembly.members(&pool.config);
    wait_for_all(members.iter().map(|(_, witness)| witness.replay_through(position)).collect());

    let mut history = assembly.history().clone();
    history.cut_at(position);
    let roster = Roster::new(assembly, pool.config.clone(), settings);
    Groups::new(roster, position, State { history, pool })
}

/// Makes the decisions durable, and starts a new epoch with an empty group.
fn start_epoch(groups: &Groups, assembly: &Assembly) -> Result<()> {
    let config = groups.roster.config();
    let members = assembly.members(&config);
    groups.roster.check_missing(&config, groups.tolerance())?;
    let epoch = assembly.last_epoch().saturating_add(1);
    if epoch >> (Group::BITS - COUNTER_BITS - 1) != 0 {
        return Err(Error::failed(
            "the pool has been opened more often than its format can count. Copy it to a new one with mendfs extract",
        ));
    }

    let mut turn = groups.turn();
    let position = turn.committed.position;
    let is_any_away = members.len() < config.members().count();
    turn.committed.state.history.begin(epoch, position, is_any_away);
    turn.checkpoint()?;

    // Shards from the next id on belong to chunks that were never committed.
    let next_chunk = turn.committed.state.pool.counters.next_chunk;
    let disks = members.iter().map(|(_, witness)| &witness.disk);
    on_each(disks, Lane::Write, move |disk| disk.remove_shards_from(next_chunk));
    groups.open.lock().counters.next_chunk = epoch << COUNTER_BITS | (next_chunk % (1 << COUNTER_BITS));

    for (slot, witness) in &members {
        groups.roster.note_path(*slot, &witness.disk);
    }
    groups.roster.count_errors();
    let closed = turn.close(|_| Ok(()))?;
    turn.commit(closed)
}
