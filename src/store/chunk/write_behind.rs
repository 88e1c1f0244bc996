//! Writes that nobody waits for, and the bound on them.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::disk::{Ticket, wait_for_all};

struct Batch {
    tickets: Vec<Ticket<()>>,
    bytes: usize,
}

#[derive(Default)]
struct Queue {
    /// Oldest first.
    batches: VecDeque<Batch>,
    bytes: usize,
}

impl Queue {
    fn pop_if(&mut self, condition: impl FnOnce(&Batch) -> bool) -> Option<Batch> {
        let batch = self.batches.pop_front_if(|batch| condition(batch))?;
        self.bytes -= batch.bytes;
        Some(batch)
    }
}

pub struct WriteBehind {
    queue: Mutex<Queue>,
    bytes_max: usize,
}

impl WriteBehind {
    pub(super) fn new(bytes_max: usize) -> Self {
        Self { queue: Mutex::default(), bytes_max }
    }

    /// Keeps count of writes that have been queued. It never waits.
    pub fn add(&self, tickets: Vec<Ticket<()>>, bytes: usize) {
        let mut queue = self.queue.lock();
        queue.batches.push_back(Batch { tickets, bytes });
        queue.bytes += bytes;
        while queue.pop_if(|batch| batch.tickets.iter().all(Ticket::is_done)).is_some() {}
    }

    /// Waits until the disks are no longer too far behind.
    pub fn wait_for_room(&self) {
        while let Some(batch) = self.oldest_if_too_many() {
            wait_for_all(batch.tickets);
        }
    }

    fn oldest_if_too_many(&self) -> Option<Batch> {
        let mut queue = self.queue.lock();
        let is_too_many = queue.bytes > self.bytes_max;
        queue.pop_if(|_| is_too_many)
    }
}
