//! When a mounted pool compacts its packs: soon after a spell of deleting has ended.

use std::time::{Duration, Instant};

use super::{JobKind, Upkeep};

/// Moving files that are about to be deleted too would be wasted work, so deleting must pause for this long.
const PAUSE: Duration = Duration::from_secs(2);
/// Unless it goes on for longer than this, or space is short.
const DELAY_MAX: Duration = Duration::from_secs(20);

/// Deletions that compaction has not followed up yet.
#[derive(Clone, Copy)]
struct Spell {
    first: Instant,
    last: Instant,
}

impl Upkeep {
    pub fn run_compactor(&self) {
        let mut death_count = self.fs.death_count();
        // Something may be left from the last time that the pool was open.
        let mut spell = Some(Spell { first: Instant::now(), last: Instant::now() });
        let mut was_short = false;
        self.every_tick(|| {
            self.report_lost_pages();
            let is_short = self.fs.is_short_of_space();
            if self.fs.death_count() != death_count || (is_short && !was_short) {
                let now = Instant::now();
                spell = Some(Spell { first: spell.map_or(now, |spell| spell.first), last: now });
            }
            death_count = self.fs.death_count();
            was_short = is_short;

            let is_due =
                |spell: &mut Spell| is_short || spell.last.elapsed() >= PAUSE || spell.first.elapsed() >= DELAY_MAX;
            if self.store().check_writable().is_err() || spell.take_if(is_due).is_none() {
                return;
            }
            // The job only sets the pace. Compaction is safe beside any other, as a program is.
            if let Err(error) = self.fs.compact(&self.new_job(JobKind::CatchUp, None))
                && !self.is_closed()
            {
                log::warn!("cannot compact: {error}");
            }
        });
    }
}
