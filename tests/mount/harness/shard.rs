//! Finding one's way in a shard file, as `docs/format.md` describes it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Pool;

pub const BLOCK: usize = 4096;

pub fn read_at(path: &Path, offset: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    File::open(path).unwrap().read_at(&mut bytes, offset as u64).unwrap();
    bytes
}

pub fn overwrite(path: &Path, offset: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset as u64).unwrap();
}

pub fn flip(path: &Path, offset: usize) {
    overwrite(path, offset, &[read_at(path, offset, 1)[0] ^ 0x10]);
}

pub fn node_of(shard: &Path) -> usize {
    read_at(shard, 32, 1)[0].into()
}

/// The size of each of the two tables with which a shard starts. Each has the header first.
pub fn table_bytes(shard: &Path) -> usize {
    let mut offsets = (BLOCK..shard.metadata().unwrap().len() as usize).step_by(BLOCK);
    offsets.find(|offset| read_at(shard, *offset, 8) == b"mendfsSH").expect("the shard has a second header")
}

/// Where the shard's first block lies.
pub fn blocks_start(shard: &Path) -> usize {
    2 * table_bytes(shard)
}

pub fn is_of_catalog(shard: &Path) -> bool {
    read_at(shard, blocks_start(shard), 15) == b"SQLite format 3"
}

impl Pool {
    /// A disk's shards of packs and of files' own chunks.
    pub fn file_shards(&self, disk: usize) -> Vec<PathBuf> {
        self.shards(disk).into_iter().filter(|shard| !is_of_catalog(shard)).collect()
    }

    /// The catalog's copies, each with its disk, by node.
    pub fn catalog_copies(&self) -> Vec<(usize, PathBuf)> {
        let shards =
            (0..self.disks.len()).flat_map(|disk| self.shards(disk).into_iter().map(move |shard| (disk, shard)));
        let mut copies = Vec::from_iter(shards.filter(|(_, shard)| is_of_catalog(shard)));
        copies.sort_by_key(|(_, shard)| node_of(shard));
        copies
    }

    /// The shard and the offset at which a data node has the block that starts with `bytes`.
    #[track_caller]
    pub fn find_block(&self, bytes: &[u8]) -> (usize, PathBuf, usize) {
        for disk in 0..self.disks.len() {
            for shard in self.file_shards(disk) {
                let contents = std::fs::read(&shard).unwrap();
                if let Some(index) = contents.chunks(BLOCK).position(|block| block.starts_with(bytes)) {
                    return (disk, shard, index * BLOCK);
                }
            }
        }
        panic!("no shard has the block");
    }
}
