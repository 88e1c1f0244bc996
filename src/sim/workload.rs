//! Random filesystem operations, each applied to the pool and to the model.
//!
//! An operation stays within one chunk, so that it is all or nothing in a crash.

use std::ops::Range;
use std::sync::Arc;

use super::model::{Node, Tree, resolve};
use super::world::World;
use crate::base::error::{Errno, Result};
use crate::fs::{Allocation, Attributes, Fs, NewInode, Rename, Writer};
use crate::store::Pressure;

const FILES_MAX: usize = 7;
/// A file this large gets chunks of its own, whatever the chunk size.
const LARGE_BYTES: usize = 256 << 10;

fn split(path: &str) -> (&str, &[u8]) {
    path.rsplit_once('/').map(|(parent, name)| (parent, name.as_bytes())).expect("a path has a slash")
}

fn make(fs: &Fs, path: &str, mode: u32) -> Result<()> {
    let (parent, name) = split(path);
    let inode = fs.make(resolve(fs, parent)?, Some(name), NewInode { mode, ..NewInode::default() })?;
    fs.forget(inode.ino, 1);
    Ok(())
}

fn bytes_of<'a>(tree: &'a mut Tree, path: &str) -> &'a mut Vec<u8> {
    match tree.get_mut(path) {
        Some(Node::File(bytes)) => Arc::make_mut(bytes),
        _ => unreachable!("the path was chosen among the files"),
    }
}

impl World {
    /// Runs one changing operation. The model has it first, since a crash may commit it before it returns.
    pub fn apply(&mut self, in_model: impl FnOnce(&mut Tree), in_pool: impl FnOnce(&Fs) -> Result<()>) {
        let mut tree = self.model.present().clone();
        in_model(&mut tree);
        self.model.push(tree);
        match in_pool(&self.fs()) {
            Err(error) if error.is(Errno::NOSPC) && self.is_short_of_space() && !self.has_crashed() => {
                self.counts.add("writes refused for lack of space");
                self.model.pop();
            }
            result => drop(self.expect("an operation", result)),
        }
    }

    pub fn some_file(&mut self) -> Option<(String, usize)> {
        let files = self.model.live().filter_map(|(path, node)| match node {
            Node::File(bytes) => Some((path.clone(), bytes.len())),
            Node::Directory => None,
        });
        self.random.choice(files.collect::<Vec<_>>())
    }

    /// Long names spread the catalog's trees over several pages.
    fn some_path(&mut self) -> String {
        let directories = self.model.live().filter(|(_, node)| **node == Node::Directory);
        let parent = self.random.choice(directories.map(|(path, _)| path.as_str()).chain([""]).collect::<Vec<_>>());
        format!("{}/f{}{}", parent.unwrap_or_default(), self.random.u8(..6), "-".repeat(self.random.usize(..2) * 240))
    }

    fn some_range(&mut self, size: usize) -> Range<usize> {
        let chunk_bytes = self.fs().store().chunk_bytes() as usize;
        let start = match self.random.u8(..8) {
            0 | 1 if size < LARGE_BYTES + chunk_bytes => size,
            2 => self.random.usize(..=size / chunk_bytes) * chunk_bytes,
            3 => self.random.usize(..=size) / 4096 * 4096,
            _ => self.random.usize(..size.max(20_000)),
        };
        let length = match self.random.u8(..6) {
            0 => chunk_bytes,
            1 => 4096 * self.random.usize(1..12),
            2 => self.random.usize(1..100),
            _ => self.random.usize(1..12_000),
        };
        start..(start + length).min((start + 1).next_multiple_of(chunk_bytes))
    }

    fn create(&mut self) {
        let is_directory = self.random.u8(..6) == 0;
        let path = if is_directory { format!("/d{}", self.random.u8(..2)) } else { self.some_path() };
        if self.model.present().contains_key(&path) || self.model.live().count() >= FILES_MAX {
            return;
        }
        log::info!("make {path:.8}");
        let (node, kind) =
            if is_directory { (Node::Directory, libc::S_IFDIR) } else { (Node::File(Arc::default()), libc::S_IFREG) };
        self.apply(|tree| drop(tree.insert(path.clone(), node)), |fs| make(fs, &path, kind | 0o700));
        if is_directory || !self.is_running() || !self.model.present().contains_key(&path) {
            return;
        }
        let first_write = match self.random.u8(..8) {
            0 => return,
            1 => 0..self.random.usize(1..2000),
            2..5 => 0..self.random.usize(1..33_000),
            _ => LARGE_BYTES..LARGE_BYTES + 1,
        };
        self.write(&path, first_write);
    }

    pub fn remove(&mut self, path: &str, is_kept_open: bool) {
        let (parent, name) = split(path);
        log::info!("remove {path:.8}, kept open: {is_kept_open}");
        self.apply(
            |tree| drop(tree.remove(path)),
            |fs| {
                let parent = resolve(fs, parent)?;
                is_kept_open.then(|| fs.lookup(parent, name)).transpose()?;
                fs.remove(parent, name, false)
            },
        );
    }

    fn rename(&mut self, from: &str) {
        let to = self.some_path();
        log::info!("rename {from:.8} to {to:.8}");
        let (source, target) = (split(from), split(&to));
        self.apply(
            |tree| drop(tree.remove(from).and_then(|node| tree.insert(to.clone(), node))),
            |fs| {
                fs.rename((resolve(fs, source.0)?, source.1), (resolve(fs, target.0)?, target.1), Rename::Replace, None)
            },
        );
    }

    fn write(&mut self, path: &str, range: Range<usize>) {
        log::info!("write {path:.8} {range:?}");
        let mut new = vec![0; range.len()];
        self.random.fill(&mut new);
        self.apply(
            |tree| {
                let bytes = bytes_of(tree, path);
                bytes.resize(bytes.len().max(range.end), 0);
                bytes[range.clone()].copy_from_slice(&new);
            },
            |fs| {
                let written = fs.write(resolve(fs, path)?, range.start as u64, &new, Writer::Privileged);
                written.map(|count| assert_eq!(count, new.len()))
            },
        );
    }

    fn truncate(&mut self, path: &str, size: usize) {
        log::info!("truncate {path:.8} to {size}");
        let attributes = Attributes { size: Some(size as u64), ..Attributes::default() };
        self.apply(
            |tree| bytes_of(tree, path).resize(size, 0),
            |fs| fs.set_attributes(resolve(fs, path)?, attributes, Writer::Privileged).map(drop),
        );
    }

    /// Punches a hole, or else reserves space.
    fn allocate(&mut self, path: &str, range: Range<usize>, clear: bool) {
        log::info!("allocate {path:.8} {range:?}, clear: {clear}");
        let how = Allocation { clear, reserve: !clear, keep_size: true };
        self.apply(
            |tree| {
                let bytes = bytes_of(tree, path);
                let end = range.end.min(bytes.len());
                bytes.get_mut(range.start..end).filter(|_| clear).unwrap_or_default().fill(0);
            },
            |fs| fs.allocate(resolve(fs, path)?, range.start as u64, range.len() as u64, how),
        );
    }

    fn read(&mut self, path: &str, range: Range<usize>) {
        log::info!("read {path:.8} {range:?}");
        let (fs, mut found) = (self.fs(), vec![0xee; range.len()]);
        let result = resolve(&fs, path).and_then(|ino| fs.read(ino, range.start as u64, &mut found));
        if let (Some(count), Node::File(bytes)) = (self.expect("a read", result), &self.model.present()[path]) {
            let expected = &bytes[range.start.min(bytes.len())..range.end.min(bytes.len())];
            assert!(found[..count] == *expected, "a read of {path:.20} at {range:?} gave wrong bytes");
        }
    }

    /// An operation that needs no commit unless the group or a disk is full.
    fn use_contents(&mut self, may_truncate: bool) {
        let Some((path, size)) = self.some_file() else { return };
        let range = self.some_range(size);
        match self.random.u8(..16) {
            0 | 1 if !may_truncate => {}
            0 => self.truncate(&path, range.start),
            1 => self.truncate(&path, range.end / 2),
            2 | 3 => self.allocate(&path, range, true),
            4..7 => self.read(&path, range),
            _ => self.write(&path, range),
        }
    }

    pub fn operate(&mut self) {
        self.counts.add("operations");
        if self.takes_snapshots && self.random.u8(..8) == 0 {
            return self.change_snapshots();
        }
        match (self.random.u8(..32), self.some_file()) {
            (0..4, _) | (_, None) => self.create(),
            (4 | 5, Some((path, _))) => {
                let is_kept_open = self.random.u8(..4) == 0;
                self.remove(&path, is_kept_open);
            }
            (6, Some((path, _))) => self.rename(&path),
            (7, Some((path, size))) => {
                let range = self.some_range(size);
                self.allocate(&path, range, false);
            }
            _ => self.use_contents(true),
        }
    }

    pub fn sync(&mut self) {
        let (fs, mark, how) = (self.fs(), self.model.mark(), self.random.u8(..6));
        log::info!("sync, in way {how}");
        let result = match how {
            0 => fs.flush(),
            1 | 2 => self.commit_while_working(&fs),
            _ => fs.commit(),
        };
        if self.expect("a sync", result).is_some() {
            self.model.note_synced(mark);
        }
    }

    /// As the committer's thread does it: the next group fills while the last is on its way.
    fn commit_while_working(&mut self, fs: &Fs) -> Result<()> {
        let mut turn = fs.store().turn();
        let closed = fs.close_group(&mut turn)?;
        let work = |world: &mut Self| {
            for _ in 0..world.random.u8(..4) {
                if world.is_running() && fs.store().pressure() < Pressure::Full && !world.is_short_of_space() {
                    // Truncating takes two steps, and a new version in the first could fill the group.
                    world.use_contents(!world.takes_snapshots);
                }
            }
        };
        work(self);
        log::info!("commit the closed group");
        closed.map_or(Ok(()), |closed| turn.commit(closed))?;
        work(self);
        if self.random.bool() || turn.checkpoint_is_due() { turn.checkpoint() } else { Ok(()) }
    }
}
