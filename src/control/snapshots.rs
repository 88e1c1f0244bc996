//! What each of the commands on snapshots does to an open pool.

use serde::{Deserialize, Serialize};

use super::Outcome;
use crate::base::error::Result;
use crate::base::text::shell_word;
use crate::upkeep::{Retention, Upkeep};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotAction {
    Create { name: Option<String>, only_if_changed: bool },
    List,
    Delete(String),
    Prune { retention: Retention, is_dry_run: bool },
    Rollback { name: String, discards_later: bool },
}

impl SnapshotAction {
    pub fn is_read_only(&self) -> bool {
        matches!(self, Self::List | Self::Prune { is_dry_run: true, .. })
    }

    /// How the history tells of it. What a timer does would crowd out all else.
    pub(super) fn words(&self) -> Option<String> {
        match self {
            Self::Create { name, .. } => name.as_ref().map(|name| format!("snapshot create {}", shell_word(name))),
            Self::Delete(name) => Some(format!("snapshot delete {}", shell_word(name))),
            Self::Rollback { name, .. } => Some(format!("snapshot rollback {}", shell_word(name))),
            Self::List | Self::Prune { .. } => None,
        }
    }

    pub(super) fn carry_out(&self, upkeep: &Upkeep) -> Result<Outcome> {
        // The others wait for a commit, and none can end during an outage.
        if !self.is_read_only() {
            upkeep.store().roster().outage().map_or(Ok(()), Err)?;
        }
        match self {
            Self::List => upkeep.list_snapshots().map(Outcome::Snapshots),
            Self::Create { only_if_changed: true, .. } if !upkeep.has_changed_since_automatic_snapshot()? => {
                Ok(Outcome::Done(Vec::new()))
            }
            Self::Create { name, .. } => {
                let name = upkeep.create_snapshot(name.as_deref())?;
                Ok(Outcome::NewSnapshot { name, warning: upkeep.snapshot_folder_warning() })
            }
            Self::Delete(name) => {
                upkeep.delete_snapshots(std::slice::from_ref(name))?;
                Ok(Outcome::Done(Vec::new()))
            }
            Self::Prune { retention, is_dry_run } => {
                let surplus = upkeep.surplus_snapshots(*retention);
                if !is_dry_run && !surplus.is_empty() {
                    upkeep.delete_snapshots(&surplus)?;
                }
                let verb = if *is_dry_run { "would delete" } else { "deleted" };
                Ok(Outcome::Done(surplus.iter().map(|name| format!("{verb} {name}")).collect()))
            }
            Self::Rollback { name, discards_later } => {
                upkeep.roll_back(name, *discards_later)?;
                Ok(Outcome::Done(Vec::new()))
            }
        }
    }
}
