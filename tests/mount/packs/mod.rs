//! Small and middling files, which share chunks, and the catalog that finds them.

mod catalog;
mod degraded;
mod placing;
mod space;

use crate::harness::{Pool, space_used};

/// What the shards of packs and of files' own chunks take on all disks.
fn stored_bytes(pool: &Pool) -> usize {
    let shards = (0..pool.disks.len()).flat_map(|disk| pool.shards(disk));
    let catalog_bytes: u64 = pool.catalog_copies().iter().map(|(_, copy)| space_used(copy)).sum();
    (shards.map(|shard| space_used(&shard)).sum::<u64>() - catalog_bytes) as usize
}
