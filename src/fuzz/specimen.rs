//! The small pool that inputs are planted in. It was cut off with records in its journals.

use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::memory::{Files, Memory};
use crate::base::error::Result;
use crate::base::frame;
use crate::code::{BLOCK_BYTES, Family, Spec};
use crate::disk::Settings;
use crate::disk::volume::Name;
use crate::format::{ChunkId, Label, Record};
use crate::fs::{Fs, NewInode, ROOT, Writer};
use crate::store::{Blueprint, Store, Strictness};
use crate::upkeep::Upkeep;

pub const DISKS: usize = 4;
pub const PARITY: usize = 2;
const CHUNK_BYTES: u64 = 64 << 10;
/// Far enough in for the file to get chunks of its own.
const FILE_OFFSET: u64 = 1 << 20;
const FILE_NAME: &[u8] = b"file";

#[derive(Clone)]
pub struct Specimen {
    pub disks: Vec<Files>,
    contents: Arc<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Name")]
enum SavedName {
    Label(u8),
    Journal,
    Reserve,
    Shard(ChunkId),
}

#[derive(Serialize, Deserialize)]
struct SavedFile(#[serde(with = "SavedName")] Name, ByteBuf);

fn settings(writable: bool) -> Settings {
    Settings { threads: false, ..Settings::new(writable) }
}

fn grow(family: Family, contents: &[u8]) -> Result<Vec<Vec<SavedFile>>> {
    let disks: Vec<Memory> = (0..DISKS).map(|index| Memory::new(index, Files::new())).collect();
    let spec = Spec::new(family, DISKS - PARITY, PARITY, None).expect("every family has this code");
    let blueprint = Blueprint { spec, chunk_bytes: Some(CHUNK_BYTES), unit_bytes: Some(8 << 10) };
    let fs = Fs::create(disks.iter().map(Memory::site).collect(), settings(true), &blueprint, (0, 0))?;
    let new = NewInode { mode: libc::S_IFREG | 0o644, umask: 0, uid: 0, gid: 0, device: 0, target: &[] };
    let ino = fs.make(ROOT, Some(FILE_NAME), new)?.ino;
    let write = |start: usize, bytes: &[u8]| fs.write(ino, FILE_OFFSET + start as u64, bytes, Writer::Privileged);
    write(0, &[0; 50_000])?;
    fs.flush()?;
    write(0, &contents[..100]).and_then(|_| fs.commit_in(&mut fs.store().turn()))?;
    write(100, &contents[100..]).and_then(|_| fs.commit_in(&mut fs.store().turn()))?;
    let save = |(name, bytes): (&Name, &Arc<Vec<u8>>)| SavedFile(*name, bytes.to_vec().into());
    Ok(disks.iter().map(|disk| disk.files.lock().iter().map(save).collect()).collect())
}

impl Specimen {
    /// A pool's ids are random, so it is kept in `folder`, where the corpus depends on them.
    pub fn load(family: Family, folder: &Path) -> Self {
        let mut contents = vec![0; 80_000];
        fastrand::Rng::with_seed(1).fill(&mut contents);
        let path = folder.join(format!("pool-{family}"));
        let saved = std::fs::read(&path).ok().and_then(|bytes| frame::decode(&bytes)).unwrap_or_else(|| {
            let saved = grow(family, &contents).expect("the pool can be made");
            std::fs::write(&path, frame::encode(&saved)).expect("the pool can be saved");
            saved
        });
        let files =
            |saved: Vec<SavedFile>| saved.into_iter().map(|file| (file.0, Arc::new(file.1.into_vec()))).collect();
        let specimen = Self { disks: saved.into_iter().map(files).collect(), contents: contents.into() };
        let is_sound = specimen.open(false).is_ok_and(|fs| specimen.reads_back(&fs));
        assert!(is_sound && !specimen.records(0).is_empty(), "{folder:?} is of another format; delete it");
        specimen
    }

    pub fn file(&mut self, disk: usize, name: Name) -> &mut Vec<u8> {
        Arc::make_mut(self.disks[disk].entry(name).or_default())
    }

    pub fn label(&self, disk: usize) -> Label {
        Label::FRAME.open(&self.disks[disk][&Name::Label(0)]).expect("the label is intact")
    }

    /// The records since the checkpoint, each with its offset and the size of its frame.
    pub fn records(&self, disk: usize) -> Vec<(Record, usize, usize)> {
        let (journal, salt) = (&self.disks[disk][&Name::Journal], self.label(disk).journal_salt);
        let record_at = |offset: usize| {
            let record = Record::FRAME.open::<Record>(&journal[offset..]).ok().filter(|record| record.salt == salt)?;
            Some((record, offset, Record::FRAME.length(&journal[offset..])?))
        };
        (0..journal.len()).step_by(BLOCK_BYTES).filter_map(record_at).collect()
    }

    /// Opens a copy: for writing as a mount would, or for reading as `extract` would.
    pub fn open(&self, writable: bool) -> Result<Arc<Fs>> {
        let sites = self.disks.iter().enumerate().map(|(index, files)| Memory::new(index, files.clone()).site());
        let strictness = if writable { Strictness::Whole } else { Strictness::Salvage };
        Ok(Arc::new(Fs::open(Store::open(sites.collect(), settings(writable), strictness)?.into())?))
    }

    pub fn upkeep(&self) -> Result<(Arc<Fs>, Upkeep)> {
        self.open(true).map(|fs| (fs.clone(), Upkeep::new(fs, None, Box::new(drop))))
    }

    pub fn read(&self, fs: &Fs) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.contents.len() + 1];
        let count = fs.read(fs.lookup(ROOT, FILE_NAME)?.ino, FILE_OFFSET, &mut bytes)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// Whether the file can be read. Panics if it can, and is wrong.
    pub fn reads_back(&self, fs: &Fs) -> bool {
        self.read(fs).inspect(|bytes| assert!(*bytes == *self.contents, "wrong bytes were read")).is_ok()
    }
}
