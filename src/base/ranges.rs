//! A set of row or block numbers, kept as runs.
//!
//! It is stored as a list of (gap since the last run, length of this run).

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<(u32, u32)>", into = "Vec<(u32, u32)>")]
pub struct Ranges(RangeSet<u32>);

impl Ranges {
    pub fn insert(&mut self, range: Range<u32>) {
        if !range.is_empty() {
            self.0.insert(range);
        }
    }

    pub fn insert_one(&mut self, value: u32) {
        self.insert(value..value + 1);
    }

    pub fn remove(&mut self, range: Range<u32>) {
        if !range.is_empty() {
            self.0.remove(range);
        }
    }

    pub fn add(&mut self, other: &Self) {
        other.runs().for_each(|run| self.insert(run));
    }

    pub fn subtract(&mut self, other: &Self) {
        other.runs().for_each(|run| self.remove(run));
    }

    pub fn union(&self, other: &Self) -> Self {
        self.runs().chain(other.runs()).collect()
    }

    /// Takes time in proportion to `self`, however large `other` is.
    pub fn minus(&self, other: &Self) -> Self {
        let mut rest = Self::default();
        for run in self.0.iter() {
            other.0.gaps(run).for_each(|gap| rest.insert(gap));
        }
        rest
    }

    /// Takes time in proportion to `self` and the result.
    pub fn intersection(&self, other: &Self) -> Self {
        self.minus(&self.minus(other))
    }

    pub fn within(&self, range: Range<u32>) -> Self {
        if range.is_empty() {
            return Self::default();
        }
        let overlapping = self.0.overlapping(&range);
        overlapping.map(|run| run.start.max(range.start)..run.end.min(range.end)).collect()
    }

    /// The first run that reaches beyond `value`, from there on.
    pub fn first_from(&self, value: u32) -> Option<Range<u32>> {
        let run = self.0.overlapping(value..u32::MAX).next()?;
        Some(run.start.max(value)..run.end)
    }

    pub fn run_count(&self) -> usize {
        self.0.len()
    }

    pub fn contains(&self, value: u32) -> bool {
        self.0.contains(&value)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> u32 {
        self.runs().map(|run| run.end - run.start).sum()
    }

    /// One past the largest member.
    pub fn end(&self) -> u32 {
        self.0.last().map_or(0, |run| run.end)
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        self.0.iter().cloned()
    }

    pub fn values(&self) -> impl Iterator<Item = u32> + '_ {
        self.runs().flatten()
    }

    /// The runs, cut at every multiple of `step`.
    pub fn pieces(&self, step: u32) -> impl Iterator<Item = Range<u32>> + '_ {
        self.runs().flat_map(move |run| {
            let cells = run.start / step..run.end.div_ceil(step);
            cells.map(move |cell| (cell * step).max(run.start)..(cell + 1).saturating_mul(step).min(run.end))
        })
    }

    /// The set, in order, as sets of at most `size` members.
    pub fn batches(&self, size: u32) -> Vec<Self> {
        let mut batches: Vec<Self> = Vec::new();
        let mut room = 0;
        for piece in self.pieces(size) {
            let length = piece.end - piece.start;
            match batches.last_mut() {
                Some(last) if length <= room => last.insert(piece),
                _ => {
                    batches.push(piece.into());
                    room = size;
                }
            }
            room -= length;
        }
        batches
    }

    /// From rows to the blocks that they hold.
    pub fn scaled(&self, factor: u32) -> Self {
        self.runs().map(|run| run.start * factor..run.end * factor).collect()
    }

    /// From blocks to the rows that hold them.
    pub fn coarsened(&self, factor: u32) -> Self {
        self.runs().map(|run| run.start / factor..run.end.div_ceil(factor)).collect()
    }
}

/// Cuts a byte range at every multiple of `step`: (which step, offset in it, bytes of the range).
pub fn split_at_multiples(range: Range<u64>, step: u64) -> impl Iterator<Item = (u64, u64, Range<usize>)> {
    let end_index = if range.is_empty() { 0 } else { range.end.div_ceil(step) };
    (range.start / step..end_index).map(move |index| {
        let start = range.start.max(index * step);
        let end = range.end.min((index + 1) * step);
        (index, start % step, (start - range.start) as usize..(end - range.start) as usize)
    })
}

impl From<Range<u32>> for Ranges {
    fn from(range: Range<u32>) -> Self {
        std::iter::once(range).collect()
    }
}

impl FromIterator<Range<u32>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u32>>>(ranges: I) -> Self {
        let mut set = Self::default();
        // Joining neighbours first spares most insertions.
        let mut run = 0..0;
        for range in ranges {
            if range.start == run.end {
                run.end = range.end.max(run.end);
            } else {
                set.insert(std::mem::replace(&mut run, range));
            }
        }
        set.insert(run);
        set
    }
}

impl FromIterator<u32> for Ranges {
    fn from_iter<I: IntoIterator<Item = u32>>(values: I) -> Self {
        values.into_iter().map(|value| value..value + 1).collect()
    }
}

impl From<Ranges> for Vec<(u32, u32)> {
    fn from(set: Ranges) -> Self {
        let mut end = 0;
        let pair = |run: Range<u32>| (run.start - std::mem::replace(&mut end, run.end), run.end - run.start);
        set.runs().map(pair).collect()
    }
}

impl TryFrom<Vec<(u32, u32)>> for Ranges {
    type Error = &'static str;

    fn try_from(pairs: Vec<(u32, u32)>) -> Result<Self, Self::Error> {
        let (mut set, mut end) = (Self::default(), 0u32);
        for (gap, length) in pairs {
            let start = end.checked_add(gap).ok_or("a run starts too late")?;
            end = start.checked_add(length).ok_or("a run is too long")?;
            set.insert(start..end);
        }
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::base::frame;

    #[test]
    fn agrees_with_a_plain_set() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut draw = || (0..random.usize(..60)).map(|_| random.u32(..80)).collect::<BTreeSet<u32>>();
            let (left, right) = (draw(), draw());
            let [a, b] = [&left, &right].map(|set| set.iter().copied().collect::<Ranges>());
            assert!(a.union(&b).values().eq(left.union(&right).copied()));
            assert!(a.minus(&b).values().eq(left.difference(&right).copied()));
            assert!(a.within(20..50).values().eq(left.range(20..50).copied()));
            assert_eq!(a.scaled(3).coarsened(3), a);
            let batches = a.batches(7);
            assert!(batches.iter().all(|batch| (1..=7).contains(&batch.count())));
            assert!(batches.iter().flat_map(Ranges::values).eq(a.values()));
            assert_eq!(frame::decode(&frame::encode(&a)), Some(a));
        }
    }

    #[test]
    fn overflowing_runs_are_refused() {
        let bytes = frame::encode(&vec![(u32::MAX, 2u32)]);
        assert_eq!(frame::decode::<Ranges>(&bytes), None);
    }
}
