//! What the files should hold, and reading what they do hold.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use crate::base::error::{Errno, Error, Result};
use crate::fs::{Fs, Ino, Inode, ROOT};

/// After an error, a file is read in steps of this size.
const SALVAGE_BYTES: usize = 12_000;

/// Where the snapshots are in a tree. It is not in it itself.
pub const FOLDER: &str = "/.snapshots";

pub fn is_frozen(path: &str) -> bool {
    path.starts_with(FOLDER)
}

#[derive(Clone, PartialEq, Eq)]
pub enum Node {
    Directory,
    File(Arc<Vec<u8>>),
}

/// By path, which starts with a slash. The root is not in it.
pub type Tree = BTreeMap<String, Node>;

/// Every state from the last that was synced to the present one. A crash must leave one of them.
#[derive(Clone)]
pub struct Model(Vec<Tree>);

impl Model {
    pub fn new(tree: Tree) -> Self {
        Self(vec![tree])
    }

    pub fn present(&self) -> &Tree {
        self.0.last().expect("there is always a state")
    }

    /// The present files, without those in snapshots.
    pub fn live(&self) -> impl Iterator<Item = (&String, &Node)> {
        self.present().iter().filter(|(path, _)| !is_frozen(path))
    }

    pub fn push(&mut self, tree: Tree) {
        self.0.push(tree);
    }

    pub fn pop(&mut self) {
        self.0.pop();
    }

    /// Names the present state for `note_synced`.
    pub fn mark(&self) -> usize {
        self.0.len() - 1
    }

    pub fn note_synced(&mut self, mark: usize) {
        self.0.drain(..mark);
    }

    /// The state that `seen` shows. It panics if there is none.
    pub fn recognise(&self, seen: &Seen) -> &Tree {
        self.0.iter().rev().find(|tree| seen.difference(tree).is_none()).unwrap_or_else(|| {
            let [synced, last] = [&self.0[0], self.present()].map(|tree| seen.difference(tree).unwrap_or_default());
            panic!("the files are in no state since the last sync. Against that: {synced}. Against the latest: {last}")
        })
    }
}

/// What could be read of a pool.
#[derive(Default)]
pub struct Seen {
    tree: Tree,
    pub inos: BTreeSet<Ino>,
    pub errors: Vec<Error>,
    /// Paths at or below which something could not be listed or looked up.
    hidden: Vec<String>,
    unreadable: Vec<(String, Range<usize>)>,
}

/// Looks up a name without keeping a reference to it.
pub fn peek(fs: &Fs, parent: Ino, name: &str) -> Result<Inode> {
    fs.lookup(parent, name.as_bytes()).inspect(|inode| fs.forget(inode.ino, 1))
}

pub fn resolve(fs: &Fs, path: &str) -> Result<Ino> {
    path.split('/').skip(1).try_fold(ROOT, |parent, name| Ok(peek(fs, parent, name)?.ino))
}

impl Seen {
    pub fn of(fs: &Fs) -> Self {
        let mut seen = Self::default();
        seen.visit_directory(fs, ROOT, "");
        match resolve(fs, FOLDER) {
            Ok(folder) => seen.visit_directory(fs, folder, FOLDER),
            Err(error) if error.is(Errno::NOENT) => {}
            Err(error) => seen.hide(FOLDER, error),
        }
        seen
    }

    fn note_error(&mut self, error: Error) {
        assert!(error.errno() == Errno::IO, "a read failed with something other than EIO: {error}");
        self.errors.push(error);
    }

    fn hide(&mut self, path: &str, error: Error) {
        self.note_error(error);
        self.hidden.push(path.to_owned());
    }

    fn visit_directory(&mut self, fs: &Fs, ino: Ino, path: &str) {
        let mut cookie = 0;
        loop {
            let entries = match fs.list(ino, cookie) {
                Ok(entries) if entries.is_empty() => return,
                Ok(entries) => entries,
                Err(error) => return self.hide(path, error),
            };
            for entry in entries {
                cookie = entry.cookie;
                let name = String::from_utf8_lossy(&entry.name);
                if !name.starts_with('.') {
                    self.visit(fs, peek(fs, ino, &name), format!("{path}/{name}"));
                }
            }
        }
    }

    fn visit(&mut self, fs: &Fs, found: Result<Inode>, path: String) {
        let node = match found.inspect(|inode| self.inos.extend([inode.ino])) {
            Err(error) => return self.hide(&path, error),
            Ok(inode) if inode.is_directory() => {
                self.visit_directory(fs, inode.ino, &path);
                Node::Directory
            }
            Ok(inode) => Node::File(self.read(fs, &inode, &path).into()),
        };
        assert!(self.tree.insert(path, node).is_none(), "a name was listed twice");
    }

    fn read(&mut self, fs: &Fs, inode: &Inode, path: &str) -> Vec<u8> {
        let mut bytes = vec![0xee; inode.size as usize];
        let read = |offset: usize, bytes: &mut [u8]| {
            let count = fs.read(inode.ino, offset as u64, bytes)?;
            assert_eq!(count, bytes.len(), "a short read of {path:.32}");
            Ok(())
        };
        let Err(error) = read(0, &mut bytes) else { return bytes };
        self.note_error(error);
        for (step, offset) in bytes.chunks_mut(SALVAGE_BYTES).zip((0..).step_by(SALVAGE_BYTES)) {
            if let Err(error) = read(offset, step) {
                self.note_error(error);
                self.unreadable.push((path.to_owned(), offset..offset + step.len()));
            }
        }
        bytes
    }

    fn first_wrong_byte(&self, path: &str, found: &[u8], expected: &[u8]) -> Option<usize> {
        let was_read = |start: &usize| !self.unreadable.iter().any(|(own, gap)| own == path && gap.start == *start);
        let steps = (0..found.len()).step_by(SALVAGE_BYTES).filter(was_read);
        let mut steps = steps.map(|start| start..found.len().min(start + SALVAGE_BYTES));
        steps.find(|step| found[step.clone()] != expected[step.clone()])?.find(|at| found[*at] != expected[*at])
    }

    /// The first thing that was seen and is not so in `tree`.
    pub fn difference(&self, tree: &Tree) -> Option<String> {
        let is_hidden = |path: &str| self.hidden.iter().any(|top| format!("{path}/").starts_with(&format!("{top}/")));
        if let Some(path) = tree.keys().find(|path| !self.tree.contains_key(*path) && !is_hidden(path)) {
            return Some(format!("{path:.32} is missing"));
        }
        self.tree.iter().find_map(|(path, node)| match (node, tree.get(path)) {
            (Node::Directory, Some(Node::Directory)) => None,
            (Node::File(found), Some(Node::File(expected))) if found.len() != expected.len() => {
                Some(format!("{path:.32} has {} bytes, not {}", found.len(), expected.len()))
            }
            (Node::File(found), Some(Node::File(expected))) => {
                self.first_wrong_byte(path, found, expected).map(|at| format!("{path:.32} has a wrong byte at {at}"))
            }
            _ => Some(format!("{path:.32} should not be there")),
        })
    }
}
