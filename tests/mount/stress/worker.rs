//! A thread with a folder of its own, which checks all that it reads against its model.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::change::{Change, any_length};
use super::model::{Files, Model, Name, first_difference};

pub struct Worker {
    folder: PathBuf,
    random: Rng,
    file_bytes_max: usize,
    model: Model,
    steps: u64,
}

/// Reads up to `length` bytes, and fewer only at the end of the file.
fn read_at(file: &File, offset: usize, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while filled < length {
        match file.read_at(&mut bytes[filled..], (offset + filled) as u64)? {
            0 => break,
            count => filled += count,
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

impl Worker {
    pub fn new(folder: PathBuf, random: Rng, file_bytes_max: usize) -> Self {
        fs::create_dir(&folder).unwrap();
        File::open(&folder).unwrap().sync_all().unwrap();
        Self { folder, random, file_bytes_max, model: Model::default(), steps: 0 }
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }

    /// Works until the daemon is killed. No call may fail before that.
    pub fn run(&mut self, is_killed: &AtomicBool) {
        while !is_killed.load(SeqCst) {
            if let Err(error) = self.step() {
                assert!(is_killed.load(SeqCst), "{:?}: {error}", self.folder);
            }
            self.steps += 1;
        }
    }

    fn step(&mut self) -> io::Result<()> {
        let name = self.random.choice(self.model.files().keys()).copied();
        match (self.random.u8(..100), name) {
            (0..30, Some(name)) => self.read(name),
            (30..33, Some(name)) => self.sync(name),
            (33, Some(name)) => self.delete_and_read(name),
            (34, _) => {
                // Groups of other sizes form when the threads do not all keep the same pace.
                std::thread::sleep(Duration::from_millis(self.random.u64(..50)));
                Ok(())
            }
            _ => {
                let change = Change::choose(&mut self.random, self.model.files(), self.file_bytes_max);
                self.make(&change)
            }
        }
    }

    fn make(&mut self, change: &Change) -> io::Result<()> {
        self.model.begin(change);
        change.make(&self.folder).map_err(|error| io::Error::other(format!("{change:?}: {error}")))
    }

    fn open(&self, name: Name, flags: i32) -> io::Result<File> {
        File::options().read(true).custom_flags(flags).open(self.folder.join(name.to_string()))
    }

    fn sync(&mut self, name: Name) -> io::Result<()> {
        self.open(name, 0)?.sync_all()?;
        self.model.note_sync();
        Ok(())
    }

    #[track_caller]
    fn assert_read(&self, name: Name, offset: usize, found: &[u8], expected: &[u8]) {
        assert!(
            found == expected,
            "{:?}, file {name} from {offset}: {} bytes for {}, first other byte at {:?}",
            self.folder,
            found.len(),
            expected.len(),
            first_difference(found, expected)
        );
    }

    /// Most reads are direct, since the kernel's cache would answer in the pool's place.
    fn read(&mut self, name: Name) -> io::Result<()> {
        let contents = &self.model.files()[&name];
        let (offset, length) = match self.random.u8(..4) {
            0 => (0, contents.len() + 1),
            _ => (self.random.usize(..=contents.len()), any_length(&mut self.random, self.file_bytes_max)),
        };
        let flags = if self.random.u8(..4) == 0 { 0 } else { libc::O_DIRECT };
        let found = read_at(&self.open(name, flags)?, offset, length)?;
        self.assert_read(name, offset, &found, &contents[offset..contents.len().min(offset + length)]);
        Ok(())
    }

    fn delete_and_read(&mut self, name: Name) -> io::Result<()> {
        let (file, contents) = (self.open(name, libc::O_DIRECT)?, self.model.files()[&name].clone());
        self.make(&Change::Delete(name))?;
        let found = read_at(&file, 0, contents.len() + 1)?;
        self.assert_read(name, 0, &found, &contents);
        Ok(())
    }

    /// Checks the folder on a new mount, and returns what it holds.
    pub fn verify(&self) -> Files {
        let mut found = Files::new();
        for entry in fs::read_dir(&self.folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_name().unwrap().to_str().unwrap().parse().unwrap();
            found.insert(name, fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}")));
        }
        if let Err(report) = self.model.check_after_kill(&found) {
            panic!("{:?} is in no state that it had since its last fsync\n{report}", self.folder);
        }
        found
    }

    /// What a mount for writing has shown must stay, through any later kill.
    pub fn verify_and_go_on(&mut self) {
        self.model = Model::of(self.verify());
    }
}
