//! The reasons not to open a pool as it was found.

use crate::base::error::{Error, Result};
use crate::base::text::show_all;
use crate::format::{Slot, SlotSet};
use crate::store::chunk::Chunk;
use crate::store::commit::Groups;
use crate::store::roster::{Assembly, Witness, describe_strays};

const ADVICE: &str = "Bring disks back, or save what is left with mendfs extract";

fn paths_of(members: &[(Slot, &Witness)], is_meant: impl Fn(&Witness) -> bool) -> String {
    show_all(members.iter().filter(|(_, witness)| is_meant(witness)).map(|(_, witness)| witness.disk.path()))
}

/// Fails unless the pool is whole and current. The `lacking` disks have yet to get their part of the last group.
pub(super) fn check_whole(groups: &Groups, assembly: &Assembly, lacking: SlotSet) -> Result<()> {
    let config = groups.roster.config();
    let member_count = config.members().count();
    let members = assembly.members(&config);
    let strays = describe_strays(assembly.strays());
    if let Err(error) = groups.roster.check_missing(&config, groups.tolerance()) {
        return Err(Error::unavailable(format!("{error}{strays}. {ADVICE}")));
    }

    let position = groups.committed.lock().position;
    let knows_of_more = |witness: &Witness| witness.committed_beyond().is_some_and(|group| group > position);
    let reliable_count = members.iter().filter(|(_, witness)| witness.is_reliable()).count();
    if reliable_count + groups.tolerance() < member_count || members.iter().any(|(_, witness)| knows_of_more(witness)) {
        let paths = paths_of(&members, |witness| !witness.is_reliable() || knows_of_more(witness));
        return Err(Error::unavailable(format!(
            "the latest changes may be lost: labels or journals are damaged on {paths}{strays}. {ADVICE}"
        )));
    }

    // With all disks there and up to date, one chunk will do as a sample.
    let is_behind = |witness: &Witness| witness.disk.behind_since().is_some();
    let mut catalog = groups.catalog_chunks();
    if members.len() == member_count && !members.iter().any(|(_, witness)| is_behind(witness)) {
        catalog.truncate(1);
    }
    if !catalog.iter().all(|chunk| has_enough_shards(groups, chunk, lacking)) {
        return Err(Error::unavailable(format!(
            "too few disks are up to date; missing: [{}]; out of date: [{}]{strays}. Bring back the disks that were in use last",
            show_all(groups.roster.missing_members(&config).iter().map(|(_, member)| member.path())),
            paths_of(&members, is_behind)
        )));
    }
    Ok(())
}

/// Also tells the disks that lack a shard without a known cause.
fn has_enough_shards(groups: &Groups, chunk: &Chunk, lacking: SlotSet) -> bool {
    let view = groups.chunks.view(chunk);
    let online = view.online_nodes();
    let current = view.current_nodes(online);
    view.report_missed(online.minus(current).filter(|node| !lacking.contains(view.place(node).slot)));
    view.has_enough_with(current)
}
