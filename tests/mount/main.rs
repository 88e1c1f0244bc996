//! The built `mendfs`, driven as a user drives it, on real mounts. These tests need root.

mod harness;

mod commands;
mod costs;
mod durability;
mod endurance;
mod faults;
mod fixture;
mod healing;
mod importing;
mod linux;
mod losses;
mod migration;
mod operating;
mod packs;
mod posix;
mod remote;
mod reshape;
mod snapshots;
mod stress;
