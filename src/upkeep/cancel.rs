//! Pausing and calling off work that the daemon would otherwise finish by itself.

use std::sync::atomic::Ordering::Relaxed;

use super::notes::Notes;
use super::{JobKind, Upkeep};
use crate::base::error::Result;
use crate::base::text::show;

impl Upkeep {
    /// While it is set, the daemon leaves an unfinished addition, removal or conversion alone.
    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, Relaxed);
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused.load(Relaxed)
    }

    fn undo_reshaping(&self) -> Vec<String> {
        let (config, notes) = (self.store().config(), Notes::of(self.store()));
        let mut undone = Vec::new();
        for (slot, member) in config.members().filter(|(_, member)| member.draining) {
            self.keep_member(slot);
            undone.push(format!("{} stays in the pool", show(member.path())));
        }
        if self.is_converting() {
            let fits = |spec: &crate::code::Spec| spec.nodes() <= self.store().config().active_slots().len();
            let spec = notes.converting_from.filter(fits).unwrap_or(config.spec);
            self.store().configure(|config| config.spec = spec);
            self.note(|notes| notes.is_conversion_off = true);
            undone.push(format!("new files get the code {spec}, and the others keep the code that they have"));
        }
        if notes.balance_due {
            undone.push("no more shards are moved to the new disk".to_owned());
        }
        self.note(|notes| {
            notes.balance_due = false;
            notes.is_shrinking = false;
            notes.converting_from = None;
        });
        undone
    }

    /// Stops the running job, or gives up one that is paused. Returns a line for each thing that this did.
    pub fn cancel(&self) -> Result<Vec<String>> {
        self.store().roster().outage().map_or(Ok(()), Err)?;
        let lines = self.call_off(|kind| {
            let mut lines = Vec::from_iter(kind.map(|kind| format!("cancelled the {kind}")));
            if kind == Some(JobKind::Scrub) {
                self.note(|notes| notes.scrub_cursor = 0);
                return lines;
            }
            let is_plain_repair = kind == Some(JobKind::Repair) && Notes::of(self.store()).replacing.is_none();
            if !is_plain_repair {
                lines.extend(self.undo_reshaping());
                self.set_paused(false);
            }
            // The daemon must not start the same work again at once.
            self.was_cancelled.store(kind.is_some() && self.store().roster().lacks_shards(), Relaxed);
            lines
        });
        self.fs.commit()?;
        Ok(lines)
    }
}
