//! A set of numbers below 64, such as the disks of a pool or the nodes of a chunk.
//!
//! It is stored as a `u64` in which bit n stands for the number n.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

/// What a `SmallSet` can hold.
pub trait Small: Copy + From<u8> + Into<usize> {}

impl Small for u8 {}
impl Small for usize {}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SmallSet<T> {
    bits: u64,
    #[serde(skip)]
    member: PhantomData<T>,
}

impl<T: Small> SmallSet<T> {
    pub const EMPTY: Self = Self::from_bits(0);

    pub const fn from_bits(bits: u64) -> Self {
        Self { bits, member: PhantomData }
    }

    pub fn bits(self) -> u64 {
        self.bits
    }

    pub fn only(member: T) -> Self {
        Self::from_bits(1 << member.into())
    }

    pub fn contains(self, member: T) -> bool {
        self.bits & Self::only(member).bits != 0
    }

    pub fn insert(&mut self, member: T) {
        *self = self.union(Self::only(member));
    }

    pub fn remove(&mut self, member: T) {
        *self = self.minus(Self::only(member));
    }

    pub fn union(self, other: Self) -> Self {
        Self::from_bits(self.bits | other.bits)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self::from_bits(self.bits & other.bits)
    }

    pub fn minus(self, other: Self) -> Self {
        Self::from_bits(self.bits & !other.bits)
    }

    pub fn filter(self, mut keep: impl FnMut(T) -> bool) -> Self {
        self.iter().filter(|member| keep(*member)).collect()
    }

    pub fn len(self) -> usize {
        self.bits.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.bits == 0
    }

    /// In ascending order.
    pub fn iter(self) -> impl Iterator<Item = T> + Clone {
        let end = (u64::BITS - self.bits.leading_zeros()) as u8;
        (0..end).map(T::from).filter(move |member| self.contains(*member))
    }
}

impl<T: Small> FromIterator<T> for SmallSet<T> {
    fn from_iter<I: IntoIterator<Item = T>>(members: I) -> Self {
        members.into_iter().map(Self::only).fold(Self::EMPTY, Self::union)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::frame;

    #[test]
    fn is_stored_as_its_bits() {
        let set: SmallSet<u8> = [63, 0, 5].into_iter().collect();
        assert!(set.iter().eq([0, 5, 63]));
        assert_eq!(frame::encode(&set), frame::encode(&(1u64 << 63 | 1 << 5 | 1)));
    }
}
