//! One simulated backing directory, and the ways in which it can go wrong.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use fastrand::Rng;

use super::file::{File, PAGE_BYTES, Tear};
use crate::disk::volume::Name;
use crate::format::{ChunkId, SECTOR_BYTES};

/// What has been done to a drive since the pool was last made whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    #[default]
    Sound,
    /// It may have missed writes. A repair makes up for that.
    Stale,
    /// It may have lost what it had synced, which takes a scrub to find.
    Damaged,
}

/// A call that is going to fail.
#[derive(Clone, Copy, Debug)]
pub struct Defect {
    pub calls_left: u32,
    pub only_syncs: bool,
    /// All later calls fail too.
    pub is_lasting: bool,
}

/// Writes that are going to be reported as done, and not be.
#[derive(Clone, Copy, Debug)]
pub struct Lie {
    pub writes_before: u32,
    pub writes: u32,
    /// The bytes land in another place, of the same file or another.
    pub misdirects: bool,
    /// The kernel's cache shows them where they belong, as long as it lasts.
    pub is_cached: bool,
    /// Only shards suffer, and their headers arrive. That leaves old blocks that match their old checksums.
    pub spares_headers: bool,
}

#[derive(Clone, Default)]
pub struct Files {
    by_name: BTreeMap<Name, File>,
    /// For each name that was made or removed since its last sync: what it stood for before.
    former: BTreeMap<Name, Option<File>>,
}

#[derive(Clone, Default)]
pub struct Drive {
    pub files: Files,
    pub total_bytes: u64,
    /// Taken by other programs.
    pub ballast_bytes: u64,
    pub is_unplugged: bool,
    pub defect: Option<Defect>,
    pub lie: Option<Lie>,
    pub health: Health,
    pub old_copy: Option<Files>,
    /// Volumes that were attached under an earlier number no longer work.
    pub connection: u64,
    pub is_locked: bool,
}

/// A shard's checksums share a page, so mendfs relies on sectors there. Elsewhere it relies on nothing.
fn tear_of(name: Name) -> Tear {
    if matches!(name, Name::Shard(_)) { Tear::Sectors } else { Tear::Garbage }
}

impl Files {
    pub fn get(&mut self, name: Name) -> io::Result<&mut File> {
        self.by_name.get_mut(&name).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    pub fn shards(&self) -> impl Iterator<Item = ChunkId> {
        self.by_name.keys().filter_map(|name| if let Name::Shard(chunk) = name { Some(*chunk) } else { None })
    }

    pub fn create(&mut self, name: Name) {
        self.by_name.entry(name).or_insert_with(|| {
            self.former.entry(name).or_insert(None);
            File::default()
        });
    }

    pub fn remove(&mut self, name: Name) {
        if let Some(file) = self.by_name.remove(&name) {
            self.former.entry(name).or_insert(Some(file));
        }
    }

    pub fn sync(&mut self, name: Name) {
        self.former.remove(&name);
        self.by_name.get_mut(&name).into_iter().for_each(File::sync);
    }

    pub fn sync_names(&mut self) {
        self.former.clear();
    }

    pub fn fail_sync(&mut self, name: Name, random: &mut Rng) {
        self.by_name.get_mut(&name).into_iter().for_each(|file| file.sync_in_part(tear_of(name), random));
    }

    /// What the kernel does in the end: it writes what is dirty and forgets the rest.
    pub fn settle(&mut self) {
        self.sync_names();
        for file in self.by_name.values_mut() {
            file.sync();
            file.drop_cache();
        }
    }

    pub fn lose_power(&mut self, random: &mut Rng) {
        for (name, former) in std::mem::take(&mut self.former) {
            match (random.u8(..4), former) {
                (0 | 1, _) => None,
                (2, Some(former)) => self.by_name.insert(name, former),
                _ => self.by_name.remove(&name),
            };
        }
        for (name, file) in &mut self.by_name {
            file.sync_in_part(tear_of(*name), random);
            file.drop_cache();
        }
    }

    /// Damages, deletes or swaps one of the files that `is_fair` accepts.
    pub fn rot(&mut self, is_fair: impl Fn(Name) -> bool, random: &mut Rng) -> Option<Name> {
        let names: Vec<Name> = self.by_name.keys().copied().filter(|name| is_fair(*name)).collect();
        let (name, other) = (*random.choice(&names)?, *random.choice(&names)?);
        self.sync(name);
        let mut file = self.by_name.remove(&name)?;
        match random.u8(..8) {
            0 => return Some(name),
            1 if other != name => std::mem::swap(&mut file, self.by_name.get_mut(&other)?),
            _ => file.spoil(random),
        }
        self.by_name.insert(name, file);
        Some(name)
    }
}

impl Drive {
    pub fn free_bytes(&self) -> u64 {
        let used_pages: u64 = self.files.by_name.values().map(File::page_count).sum();
        self.total_bytes.saturating_sub(self.ballast_bytes + used_pages * PAGE_BYTES)
    }

    /// The file, if the drive has room for `bytes` of it.
    pub fn with_room(&mut self, name: Name, bytes: &Range<u64>) -> io::Result<&mut File> {
        let needed_bytes = self.files.get(name)?.holes_in(bytes) * PAGE_BYTES;
        if needed_bytes > 0 && needed_bytes > self.free_bytes() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.files.get(name)
    }

    pub fn write(&mut self, name: Name, offset: u64, bytes: &[u8], random: &mut Rng) -> io::Result<()> {
        let lie = self.next_lie();
        let file = self.with_room(name, &(offset..offset + bytes.len() as u64))?;
        let Some(lie) = lie.filter(|lie| !lie.spares_headers || matches!(name, Name::Shard(_))) else {
            file.write(offset, bytes);
            return Ok(());
        };

        if lie.spares_headers && bytes.starts_with(b"mendfsSH") {
            file.write(offset, &bytes[..SECTOR_BYTES.min(bytes.len())]);
        }
        if lie.is_cached {
            file.write_to_cache_only(offset, bytes);
        }
        if lie.misdirects {
            let other = random.choice(self.files.by_name.keys().copied().collect::<Vec<_>>());
            let victim = other.filter(|_| random.bool()).unwrap_or(name);
            self.files.get(victim)?.overwrite_somewhere(bytes, random);
        }
        Ok(())
    }

    /// Counts a write, and returns the lie if it is told of this one.
    fn next_lie(&mut self) -> Option<Lie> {
        let lie = self.lie.as_mut().filter(|lie| lie.writes > 0)?;
        if lie.writes_before > 0 {
            lie.writes_before -= 1;
            return None;
        }
        lie.writes -= 1;
        Some(*lie)
    }

    /// Whether the call that is being made fails.
    pub fn defect_strikes(&mut self, is_sync: bool) -> bool {
        let Some(defect) = self.defect.as_mut().filter(|defect| is_sync || !defect.only_syncs) else { return false };
        if defect.calls_left > 0 {
            defect.calls_left -= 1;
            return false;
        }
        defect.only_syncs = false;
        self.defect.take_if(|defect| !defect.is_lasting);
        true
    }

    pub fn disconnect(&mut self) {
        self.connection += 1;
        self.is_locked = false;
    }

    pub fn unplug(&mut self, random: &mut Rng) {
        self.disconnect();
        self.is_unplugged = true;
        self.files.lose_power(random);
    }
}
