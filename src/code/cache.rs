//! Decoders and repair plans, kept for reuse within a fixed amount of memory.
//!
//! A hit takes only a read lock. A miss is computed outside the lock, so two
//! threads may both compute it, and then the oldest entries make room.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, PoisonError, RwLock};

const BUDGET_BYTES: usize = 2 << 20;
/// An allowance for each entry's bookkeeping and small parts.
const OVERHEAD_BYTES: usize = 1024;

pub trait Footprint {
    /// The size of the value's tables.
    fn footprint_bytes(&self) -> usize;
}

pub struct Cache<K, V>(RwLock<Entries<K, V>>);

struct Entries<K, V> {
    values: BTreeMap<K, Arc<V>>,
    /// Keys with the bytes charged for them, oldest first.
    charges: VecDeque<(K, usize)>,
    total_bytes: usize,
}

impl<K: Copy + Ord, V: Footprint> Cache<K, V> {
    pub fn new() -> Self {
        Self(RwLock::new(Entries { values: BTreeMap::new(), charges: VecDeque::new(), total_bytes: 0 }))
    }

    pub fn get_or_make(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let entries = self.0.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(value) = entries.values.get(&key) {
            return Arc::clone(value);
        }
        drop(entries);
        let value = Arc::new(make());
        let mut entries = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if !entries.values.contains_key(&key) {
            entries.insert(key, Arc::clone(&value));
        }
        value
    }
}

impl<K: Copy + Ord, V: Footprint> Entries<K, V> {
    fn insert(&mut self, key: K, value: Arc<V>) {
        let bytes = value.footprint_bytes() + OVERHEAD_BYTES;
        while self.total_bytes + bytes > BUDGET_BYTES
            && let Some((oldest, freed_bytes)) = self.charges.pop_front()
        {
            self.values.remove(&oldest);
            self.total_bytes -= freed_bytes;
        }
        self.values.insert(key, value);
        self.charges.push_back((key, bytes));
        self.total_bytes += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Large(u32);

    impl Footprint for Large {
        fn footprint_bytes(&self) -> usize {
            BUDGET_BYTES / 4 - OVERHEAD_BYTES
        }
    }

    #[test]
    fn keeps_the_newest_entries_that_fit() {
        let cache = Cache::new();
        for key in 0..10 {
            cache.get_or_make(key, || Large(key));
        }
        for key in 6..10 {
            assert_eq!(cache.get_or_make(key, || Large(99)).0, key);
        }
        assert_eq!(cache.get_or_make(5, || Large(99)).0, 99);
    }
}
