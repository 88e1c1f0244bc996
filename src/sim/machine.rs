//! The simulated computer: its drives as `Site`s and `Volume`s, and the moment of a crash.
//!
//! Disk jobs run one after the other here, and side by side in a real pool. So a crash
//! is not one point in the sequence of calls. From the moment that it begins, each drive
//! takes a few more changes and silently drops the rest. The process dies when it next
//! waits for a job, which is the first time that it could have noticed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;

use super::drive::Drive;
use crate::disk::volume::{Access, Name, Site, Space, Volume};
use crate::disk::waits_so_far;
use crate::format::ChunkId;

#[derive(Clone)]
enum Crash {
    NotDue,
    AfterChanges(u32),
    Begun { waits: u64, changes_left: Vec<u32> },
}

#[derive(Clone)]
pub struct Machine {
    pub drives: Vec<Drive>,
    /// Drives that are unplugged come back when the pool waits for them.
    pub is_resetting: bool,
    random: Rng,
    crash: Crash,
    /// Of the drive and the file of every change so far.
    trace: DefaultHasher,
}

pub type Shared = Arc<Mutex<Machine>>;

pub fn path_of(drive: usize) -> PathBuf {
    format!("/drive/{drive}").into()
}

pub fn drive_at(path: &Path) -> usize {
    path.file_name().and_then(|name| name.to_str()?.parse().ok()).expect("the path is a drive's")
}

pub fn site(machine: &Shared, drive: usize) -> Arc<dyn Site> {
    Arc::new(Bay { machine: machine.clone(), drive, path: path_of(drive) })
}

pub fn sites(machine: &Shared) -> Vec<Arc<dyn Site>> {
    let count = machine.lock().drives.len();
    (0..count).map(|drive| site(machine, drive)).collect()
}

impl Machine {
    pub fn new(drives: Vec<Drive>, random: Rng) -> Self {
        Self { drives, is_resetting: false, random, crash: Crash::NotDue, trace: DefaultHasher::new() }
    }

    pub fn trace(&self) -> u64 {
        self.trace.finish()
    }

    /// `None` calls off a crash that has not begun.
    pub fn crash_after(&mut self, changes: Option<u32>) {
        if !self.has_crashed() {
            self.crash = changes.map_or(Crash::NotDue, Crash::AfterChanges);
        }
    }

    pub fn has_crashed(&self) -> bool {
        matches!(self.crash, Crash::Begun { .. })
    }

    /// Ends the process. Without a power cut, the kernel's cache outlives it.
    pub fn restart(&mut self, power_cut: bool) {
        self.crash = Crash::NotDue;
        for drive in &mut self.drives {
            drive.disconnect();
            if power_cut {
                drive.files.lose_power(&mut self.random);
            }
        }
    }

    /// Counts a change, and returns whether the drive still takes it.
    fn takes_change(&mut self, drive: usize) -> bool {
        if let Crash::AfterChanges(0) = self.crash {
            let most = [0, 2, 6, 30][self.random.usize(..4)];
            let changes_left = self.drives.iter().map(|_| self.random.u32(..=most)).collect();
            self.crash = Crash::Begun { waits: waits_so_far(), changes_left };
        }
        let left = match &mut self.crash {
            Crash::NotDue => return true,
            Crash::AfterChanges(left) => left,
            Crash::Begun { changes_left, .. } => &mut changes_left[drive],
        };
        std::mem::replace(left, left.saturating_sub(1)) > 0
    }

    fn check_connected(&self, drive: usize, connection: u64) -> io::Result<()> {
        let drive = &self.drives[drive];
        match self.crash {
            Crash::Begun { waits, .. } if waits != waits_so_far() => Err(io::Error::other("the process is dead")),
            _ if drive.is_unplugged || drive.connection != connection => Err(io::Error::other("it was unplugged")),
            _ => Ok(()),
        }
    }
}

fn defect() -> io::Error {
    io::Error::other("a simulated defect")
}

struct Bay {
    machine: Shared,
    drive: usize,
    path: PathBuf,
}

impl Site for Bay {
    fn path(&self) -> &Path {
        &self.path
    }

    fn wait_for_disk(&self) -> bool {
        let mut machine = self.machine.lock();
        let comes_back = machine.is_resetting && !machine.has_crashed() && machine.drives[self.drive].is_unplugged;
        if comes_back {
            machine.drives[self.drive].is_unplugged = false;
        }
        comes_back
    }

    fn attach(&self, writable: bool) -> io::Result<Arc<dyn Volume>> {
        let mut machine = self.machine.lock();
        let connection = machine.drives[self.drive].connection;
        machine.check_connected(self.drive, connection)?;
        if std::mem::replace(&mut machine.drives[self.drive].is_locked, true) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Arc::new(Attached {
            machine: self.machine.clone(),
            drive: self.drive,
            connection,
            writable,
            is_prepared: false.into(),
        }))
    }
}

struct Attached {
    machine: Shared,
    drive: usize,
    connection: u64,
    writable: bool,
    is_prepared: AtomicBool,
}

impl Drop for Attached {
    fn drop(&mut self) {
        let drive = &mut self.machine.lock().drives[self.drive];
        drive.is_locked &= drive.connection != self.connection;
    }
}

impl Attached {
    fn look<T>(&self, call: impl FnOnce(&mut Drive) -> io::Result<T>) -> io::Result<T> {
        let mut machine = self.machine.lock();
        machine.check_connected(self.drive, self.connection)?;
        let drive = &mut machine.drives[self.drive];
        if drive.defect_strikes(false) { Err(defect()) } else { call(drive) }
    }

    fn change(&self, name: Name, is_sync: bool, call: impl FnOnce(&mut Drive) -> io::Result<()>) -> io::Result<()> {
        assert!(self.writable, "a pool that is open for reading changed {name:?}");
        let machine = &mut *self.machine.lock();
        machine.check_connected(self.drive, self.connection)?;
        (self.drive, name).hash(&mut machine.trace);
        if !machine.takes_change(self.drive) {
            return Ok(());
        }
        let drive = &mut machine.drives[self.drive];
        if !drive.defect_strikes(is_sync) {
            return call(drive);
        }
        if is_sync {
            drive.files.fail_sync(name, &mut machine.random);
        }
        Err(defect())
    }

    fn change_names(&self, name: Name, is_sync: bool, call: impl FnOnce(&mut Drive)) -> io::Result<()> {
        self.change(name, is_sync, |drive| {
            call(drive);
            Ok(())
        })
    }
}

impl Volume for Attached {
    fn read(&self, name: Name, offset: u64, buffer: &mut [u8], _: Access) -> io::Result<usize> {
        self.look(|drive| drive.files.get(name)?.read(offset, buffer))
    }

    fn write(&self, name: Name, offset: u64, bytes: &[u8], _: Access) -> io::Result<()> {
        let mut random = self.machine.lock().random.fork();
        self.change(name, false, |drive| drive.write(name, offset, bytes, &mut random))
    }

    fn create(&self, name: Name) -> io::Result<()> {
        self.change_names(name, false, |drive| drive.files.create(name))
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.change_names(name, false, |drive| drive.files.remove(name))
    }

    fn length(&self, name: Name) -> io::Result<u64> {
        self.look(|drive| Ok(drive.files.get(name)?.length()))
    }

    fn set_length(&self, name: Name, length: u64) -> io::Result<()> {
        self.change(name, false, |drive| drive.files.get(name).map(|file| file.set_length(length)))
    }

    fn allocate(&self, name: Name, range: Range<u64>) -> io::Result<()> {
        self.change(name, false, |drive| drive.with_room(name, &range).map(|file| file.allocate(&range)))
    }

    fn punch(&self, name: Name, range: Range<u64>) -> io::Result<()> {
        self.change(name, false, |drive| drive.files.get(name).map(|file| file.punch(&range)))
    }

    fn sync(&self, names: &[Name]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.change_names(*name, true, |drive| drive.files.sync(*name)))
    }

    fn shards(&self, from: ChunkId) -> io::Result<Vec<ChunkId>> {
        self.look(|drive| Ok(drive.files.shards().filter(|chunk| *chunk >= from).take(8).collect()))
    }

    fn prepare(&self) -> io::Result<()> {
        self.change_names(Name::Journal, false, |drive| {
            drive.files.create(Name::Journal);
            drive.files.sync_names();
            self.is_prepared.store(true, Relaxed);
        })
    }

    fn probe(&self) -> io::Result<()> {
        self.look(
            |drive| if self.is_prepared.load(Relaxed) { drive.files.get(Name::Journal).map(drop) } else { Ok(()) },
        )
    }

    fn space(&self) -> io::Result<Space> {
        let device = self.drive as u64;
        self.look(|drive| {
            Ok(Space { device, total_bytes: drive.total_bytes, free_bytes: drive.free_bytes(), ..Space::default() })
        })
    }
}
