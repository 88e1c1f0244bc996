//! One disk loses one write to an old chunk: it keeps the old block and its checksum under the newer header.
//! Without the chain that block passes, but nothing may turn it into bytes that nobody wrote.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{RELEASED, released_pool};
use crate::harness::{KIB, MENDFS, MIB, Pool, random_bytes};

const BLOCK: usize = 4096;
const FILE_BYTES: usize = 17 * MIB;
/// Its checksum lies beyond the block that holds the shard's header.
const ROW: usize = 1050;
/// The block of the file that node 0 holds in that row.
const VICTIM: usize = 4 * ROW;
/// Where a shard of format 1 has its node's number, the row's checksum and, in a chunk of 256 MiB, the row's block.
const NODE_AT: usize = 32;
const SUM_AT: usize = 64 + 4 * ROW;
const BLOCK_AT: usize = 68 * KIB + ROW * BLOCK;

struct Case {
    pool: Pool,
    /// What the file should hold.
    wanted: Vec<u8>,
    /// What the disk kept.
    stale_block: Vec<u8>,
}

fn patch(path: &Path, offset: usize, bytes: &[u8]) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, offset as u64).and_then(|()| file.sync_all()).unwrap();
}

impl Case {
    /// The released binary writes the file, and `writer` the block that is lost.
    fn new(writer: &'static str) -> Self {
        let mut pool = released_pool("2g", "--chunk-size 256M");
        let wanted = random_bytes(1, FILE_BYTES);
        pool.mount();
        fs::write(pool.path("file"), &wanted).unwrap();
        pool.unmount();
        let stale_block = wanted[VICTIM * BLOCK..][..BLOCK].to_vec();
        let mut case = Self { pool, wanted, stale_block };

        let (_, shard) = case.shard_of(0);
        let before = fs::read(&shard).unwrap();
        assert!(before[BLOCK_AT..][..BLOCK] == case.stale_block);
        case.pool.program = writer;
        case.overwrite(2);
        assert!(fs::read(&shard).unwrap()[BLOCK_AT..][..BLOCK] != case.stale_block);
        patch(&shard, BLOCK_AT, &case.stale_block);
        patch(&shard, SUM_AT, &before[SUM_AT..][..4]);
        case.pool.program = MENDFS;
        case
    }

    /// The disk and the path of one node of the file's chunk.
    fn shard_of(&self, node: u8) -> (usize, PathBuf) {
        let is_it = |shard: &PathBuf| {
            let bytes = fs::read(shard).unwrap();
            bytes.len() > FILE_BYTES / 4 && bytes[NODE_AT] == node
        };
        (0..6).find_map(|disk| Some((disk, self.pool.shards(disk).into_iter().find(is_it)?))).unwrap()
    }

    fn overwrite(&mut self, seed: u64) {
        let block = random_bytes(seed, BLOCK);
        self.wanted[VICTIM * BLOCK..][..BLOCK].copy_from_slice(&block);
        self.pool.mount();
        patch(&self.pool.path("file"), VICTIM * BLOCK, &block);
        self.pool.unmount();
    }

    /// In the harmed row `EIO` is an honest answer, and the stale block is one that was written.
    fn check_blocks(&mut self) {
        self.pool.mount();
        let file = File::open(self.pool.path("file")).unwrap();
        for (index, wanted) in self.wanted.chunks(BLOCK).enumerate() {
            let mut found = vec![0; BLOCK];
            match file.read_exact_at(&mut found, (index * BLOCK) as u64) {
                Ok(()) if index == VICTIM && found == self.stale_block => {}
                Ok(()) => assert!(found == wanted, "block {index} holds bytes that nobody wrote"),
                Err(error) => assert!(index / 4 == ROW && error.raw_os_error() == Some(libc::EIO), "{index}: {error}"),
            }
        }
        drop(file);
        self.pool.unmount();
    }

    fn check_before_and_after_a_scrub(&mut self) {
        self.check_blocks();
        let scrub = self.pool.run("scrub");
        assert!(matches!(scrub.code, Some(0 | 4)), "{scrub:#?}");
        self.check_blocks();
    }
}

#[test]
fn the_block_is_written_again() {
    for writer in [RELEASED, MENDFS] {
        let mut case = Case::new(writer);
        case.overwrite(3);
        case.check_before_and_after_a_scrub();
    }
}

#[test]
fn a_neighbour_in_the_row_rots() {
    for writer in [RELEASED, MENDFS] {
        let mut case = Case::new(writer);
        patch(&case.shard_of(1).1, BLOCK_AT, b"rot");
        case.check_before_and_after_a_scrub();
    }
}

#[test]
fn another_disk_is_rebuilt() {
    for writer in [RELEASED, MENDFS] {
        let mut case = Case::new(writer);
        let (disk, _) = case.shard_of(1);
        case.pool.sh(&format!("find d{disk} -mindepth 1 -delete")).ok();
        let repair = case.pool.run(&format!("repair --onto d{disk}"));
        assert!(matches!(repair.code, Some(0 | 4)), "{repair:#?}");
        case.check_before_and_after_a_scrub();
    }
}

#[test]
fn a_conversion_does_not_make_the_old_block_look_right() {
    let case = Case::new(RELEASED);
    case.pool.run("convert").exits(4).says("/file");
    case.pool.run("scrub").exits(4).says("unrecoverable: /file");
}
