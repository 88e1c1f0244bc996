//! The order in which a batch's windows are asked for.
//!
//! Each disk should read long runs, and none should be idle. So a chunk's windows go out many at
//! a time, and the next chunk is always the one whose disks have been given the least.

use std::collections::VecDeque;
use std::ops::Range;

use crate::base::memory::share_bytes;
use crate::format::{DISKS_MAX, SlotSet};

/// What one disk may have been asked for, in two runs: one being read, and the next.
const DISK_BYTES_MAX: usize = 32 << 20;

/// What is left to ask for of one chunk.
pub(super) struct Task {
    /// Those that it reads or writes.
    pub disks: SlotSet,
    pub windows: VecDeque<Range<u64>>,
}

pub(super) struct Schedule {
    tasks: Vec<Task>,
    /// By slot: how much each disk has been given so far.
    loads: [u64; DISKS_MAX],
    asked_bytes_max: usize,
    run_bytes: u64,
}

impl Schedule {
    pub fn new(tasks: Vec<Task>) -> Self {
        let disk_count = tasks.iter().fold(SlotSet::EMPTY, |disks, task| disks.union(task.disks)).len().max(1);
        let asked_bytes_max = (disk_count * DISK_BYTES_MAX).min(share_bytes(32 << 20..=384 << 20));
        Self { tasks, loads: [0; DISKS_MAX], asked_bytes_max, run_bytes: (asked_bytes_max / disk_count / 2) as u64 }
    }

    /// How much may be asked for and not yet used, over all helpers.
    pub fn asked_bytes_max(&self) -> usize {
        self.asked_bytes_max
    }

    /// The task to go on with, and its next windows. They are fewer if the run `is_short`.
    pub fn next_run(&mut self, is_short: bool) -> Option<(usize, Vec<Range<u64>>)> {
        let busiest_of = |task: &Task| task.disks.iter().map(|slot| self.loads[usize::from(slot)]).max();
        let open = self.tasks.iter().enumerate().filter(|(_, task)| !task.windows.is_empty());
        let (index, _) = open.min_by_key(|(_, task)| busiest_of(task))?;
        let task = &mut self.tasks[index];
        let wanted_bytes = if is_short { self.run_bytes / 4 } else { self.run_bytes };
        let (mut run, mut bytes) = (Vec::new(), 0);
        while (run.is_empty() || bytes < wanted_bytes)
            && let Some(window) = task.windows.pop_front()
        {
            bytes += window.end - window.start;
            run.push(window);
        }
        task.disks.iter().for_each(|slot| self.loads[usize::from(slot)] += bytes);
        Some((index, run))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(disks: &[&[u8]]) -> Vec<usize> {
        let task =
            |disks: &&[u8]| Task { disks: disks.iter().copied().collect(), windows: [0..1 << 30, 0..1 << 30].into() };
        let mut schedule = Schedule::new(disks.iter().map(task).collect());
        std::iter::from_fn(|| Some(schedule.next_run(false)?.0)).collect()
    }

    #[test]
    fn chunks_on_the_same_disks_go_in_order_and_others_side_by_side() {
        assert_eq!(order(&[&[0, 1], &[0, 1]]), [0, 0, 1, 1]);
        assert_eq!(order(&[&[0, 1], &[0, 1], &[2, 3]]), [0, 2, 0, 2, 1, 1]);
    }
}
