//! A program that changes a few files and checks every read against its own copy. A full pool is the only excuse.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use crate::harness::{KIB, MIB, random_bytes};

const FILES: usize = 6;
const FILE_BYTES_MAX: usize = 3 * MIB;

pub struct Writer {
    folder: PathBuf,
    random: fastrand::Rng,
    copies: Vec<Option<Vec<u8>>>,
    pub steps: u64,
    pub refusals: u64,
}

impl Writer {
    pub fn new(folder: PathBuf, seed: u64) -> Self {
        fs::create_dir(&folder).unwrap();
        Self { folder, random: fastrand::Rng::with_seed(seed), copies: vec![None; FILES], steps: 0, refusals: 0 }
    }

    /// Direct I/O keeps the kernel's cache from answering for the pool.
    fn open(&self, index: usize) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).custom_flags(libc::O_DIRECT);
        options.open(self.folder.join(index.to_string()))
    }

    fn change(&mut self, index: usize) -> io::Result<()> {
        let file = self.open(index)?;
        let copy = self.copies[index].get_or_insert_default();
        let offset = self.random.usize(..=copy.len().min(FILE_BYTES_MAX));
        match self.random.u8(..20) {
            0 => {
                fs::remove_file(self.folder.join(index.to_string()))?;
                self.copies[index] = None;
            }
            1 => {
                file.set_len(offset as u64)?;
                copy.truncate(offset);
            }
            2..5 => file.sync_all().expect("what was accepted must be kept"),
            kind => {
                let length_max = if kind % 2 == 0 { 8 * KIB } else { MIB };
                let bytes = random_bytes(self.random.u64(..), self.random.usize(1..length_max));
                let count = file.write_at(&bytes, offset as u64)?;
                copy.resize(copy.len().max(offset + count), 0);
                copy[offset..][..count].copy_from_slice(&bytes[..count]);
            }
        }
        Ok(())
    }

    fn verify_one(&self, index: usize) {
        let path = self.folder.join(index.to_string());
        let Some(copy) = &self.copies[index] else { return assert!(!path.exists(), "{path:?} is back") };
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
        let mut found = vec![0; file.metadata().unwrap().len() as usize];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == *copy, "{path:?} has other contents");
    }

    pub fn verify(&self) {
        (0..FILES).for_each(|index| self.verify_one(index));
    }

    pub fn step(&mut self) {
        let index = self.random.usize(..FILES);
        self.steps += 1;
        if self.random.u8(..4) == 0 {
            self.verify_one(index);
        } else if let Err(error) = self.change(index) {
            assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
            self.refusals += 1;
        }
    }
}
