//! A backing directory in memory that is cheap to copy, so that each input gets a fresh pool.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::volume::{Access, Name, Site, Space, Volume};
use crate::format::ChunkId;

const DISK_BYTES: u64 = 8 << 20;

pub type Files = BTreeMap<Name, Arc<Vec<u8>>>;

#[derive(Clone)]
pub struct Memory {
    path: PathBuf,
    device: u64,
    pub files: Arc<Mutex<Files>>,
}

impl Memory {
    pub fn new(index: usize, files: Files) -> Self {
        Self { path: format!("disk{index}").into(), device: index as u64, files: Arc::new(Mutex::new(files)) }
    }

    pub fn site(&self) -> Arc<dyn Site> {
        Arc::new(self.clone())
    }

    fn file(&self, name: Name) -> io::Result<Arc<Vec<u8>>> {
        self.files.lock().get(&name).cloned().ok_or(io::ErrorKind::NotFound.into())
    }

    /// Changes a file, which is to be at least `length` long.
    fn change(&self, name: Name, length: u64, change: impl FnOnce(&mut Vec<u8>)) -> io::Result<()> {
        if length > DISK_BYTES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut files = self.files.lock();
        let file = Arc::make_mut(files.get_mut(&name).ok_or(io::ErrorKind::NotFound)?);
        file.resize(file.len().max(length as usize), 0);
        change(file);
        Ok(())
    }
}

impl Site for Memory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn attach(&self, _: bool) -> io::Result<Arc<dyn Volume>> {
        Ok(Arc::new(self.clone()))
    }
}

impl Volume for Memory {
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], _: Access) -> io::Result<usize> {
        io::Read::read(&mut self.file(name)?.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write(&self, name: Name, offset: u64, bytes: &[u8], _: Access) -> io::Result<()> {
        let end = offset.saturating_add(bytes.len() as u64);
        self.change(name, end, |file| file[offset as usize..end as usize].copy_from_slice(bytes))
    }

    fn create(&self, name: Name) -> io::Result<()> {
        self.files.lock().entry(name).or_default();
        Ok(())
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.files.lock().remove(&name);
        Ok(())
    }

    fn length(&self, name: Name) -> io::Result<u64> {
        Ok(self.file(name)?.len() as u64)
    }

    fn set_length(&self, name: Name, length: u64) -> io::Result<()> {
        self.change(name, length, |file| file.truncate(length as usize))
    }

    fn allocate(&self, _: Name, _: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn punch(&self, _: Name, _: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self, _: &[Name]) -> io::Result<()> {
        Ok(())
    }

    fn shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>> {
        let chunk = |(name, _): (&Name, _)| if let Name::Shard(chunk) = name { Some(*chunk) } else { None };
        Ok(self.files.lock().range(Name::Shard(from)..).filter_map(chunk).collect())
    }

    fn prepare(&self) -> io::Result<()> {
        self.create(Name::Journal)
    }

    fn probe(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let used_bytes: u64 = self.files.lock().values().map(|file| file.len() as u64).sum();
        Ok(Space {
            device: self.device,
            total_bytes: DISK_BYTES,
            free_bytes: DISK_BYTES.saturating_sub(used_bytes),
            ..Space::default()
        })
    }
}
