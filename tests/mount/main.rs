//! The built `mendfs`, driven as a user drives it, on real mounts. These tests need root.

mod harness;

mod commands;
mod costs;
mod durability;
mod faults;
mod fixture;
mod losses;
mod migration;
mod operating;
mod packs;
mod posix;
mod remote;
mod reshape;
mod stress;
