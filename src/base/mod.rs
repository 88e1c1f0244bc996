//! Small types that every layer may use. Nothing here knows about pools.

pub mod buffer;
pub mod error;
pub mod frame;
pub mod id;
pub mod memory;
pub mod mount_table;
pub mod patience;
pub mod process;
pub mod ranges;
pub mod small_set;
pub mod text;
