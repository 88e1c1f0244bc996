//! Checking that the entries make one tree of all inodes, and that the link counts agree.
//! What has no name gets one in `lost+found`.

use super::audit::Audit;
use crate::base::error::Result;
use crate::catalog::is_holder;
use crate::fs::names::LAST_DOT_COOKIE;
use crate::fs::walk::is_plain_name;
use crate::fs::{Entry, Ino, Inode, ROOT};

const LOST_AND_FOUND: &[u8] = b"lost+found";

/// What the entries say of one inode.
#[derive(Default)]
struct Node {
    ino: Ino,
    kind: u32,
    /// It was deleted, and waits to be freed.
    is_deleted: bool,
    names: u32,
    subdirectories: u32,
    parent: Ino,
    last_cookie: u64,
    /// The first directory from which the way up led through this one; 0 for none so far.
    passed_from: Ino,
}

impl Node {
    fn is_directory(&self) -> bool {
        self.kind == libc::S_IFDIR
    }

    fn is_nameless(&self) -> bool {
        let has_entries = self.last_cookie > 0;
        self.names == 0 && (!self.is_deleted || has_entries)
    }

    fn links(&self) -> u32 {
        if self.is_directory() && self.names > 0 { self.subdirectories.saturating_add(2) } else { self.names }
    }
}

/// All inodes but the holders, in order of their numbers.
struct Nodes(Vec<Node>);

impl Nodes {
    fn get(&mut self, ino: Ino) -> Option<&mut Node> {
        let index = self.0.binary_search_by_key(&ino, |node| node.ino).ok()?;
        self.0.get_mut(index)
    }

    /// The inode's number is above all so far.
    fn push(&mut self, inode: &Inode) {
        let mut node = Node { ino: inode.ino, kind: inode.kind(), is_deleted: inode.links == 0, ..Node::default() };
        if inode.ino == ROOT {
            node.names = 1;
            node.parent = ROOT;
        }
        self.0.push(node);
    }

    /// Counts an entry, unless it makes no sense. Returns whether it does.
    fn count(&mut self, parent: Ino, entry: &Entry) -> bool {
        let is_in_directory = self.get(parent).is_some_and(|parent| parent.is_directory());
        let Some(child) = self.get(entry.ino) else { return false };
        let is_directory = child.is_directory();
        let is_second_name = is_directory && child.names > 0;
        if !is_in_directory || is_second_name || child.kind != entry.kind || !is_plain_name(&entry.name) {
            return false;
        }

        child.names = child.names.saturating_add(1);
        child.parent = parent;
        if let Some(parent) = self.get(parent) {
            parent.subdirectories = parent.subdirectories.saturating_add(is_directory.into());
            parent.last_cookie = parent.last_cookie.max(entry.cookie);
        }
        true
    }

    /// A directory of the circle that the way up from `start` runs into, unless an earlier call found that circle.
    fn circle_above(&mut self, start: Ino) -> Option<Ino> {
        let mut ino = start;
        loop {
            let node = self.get(ino).filter(|node| node.ino != ROOT && node.names > 0)?;
            if node.passed_from != 0 {
                return (node.passed_from == start).then_some(ino);
            }
            node.passed_from = start;
            ino = node.parent;
        }
    }
}

impl Audit<'_> {
    pub fn audit_names(&self) -> Result<()> {
        let mut nodes = self.count_entries()?;
        while self.break_circles(&mut nodes)? {
            nodes = self.count_entries()?;
        }
        self.each_inode(|inode| self.note_lost_names(&inode, &mut nodes))?;
        self.name_the_nameless(&mut nodes)?;
        self.each_inode(|inode| self.audit_links(inode, &mut nodes))?;

        // A file that has lost both its inode and its name leaves no other trace.
        if self.gaps.may_lack_inodes() && self.gaps.may_lack_entries() {
            self.note_light_loss(ROOT)?;
        }
        Ok(())
    }

    fn each_entry(&self, mut visit: impl FnMut(Ino, &Entry) -> Result<()>) -> Result<()> {
        let mut entries = self.catalog.entries_after(0, b"")?;
        while let Some((last_parent, last)) = entries.last() {
            for (parent, entry) in entries.iter().filter(|(parent, _)| !is_holder(*parent)) {
                visit(*parent, entry)?;
            }
            entries = self.catalog.entries_after(*last_parent, &last.name)?;
        }
        Ok(())
    }

    fn count_entries(&self) -> Result<Nodes> {
        let mut nodes = Nodes(Vec::new());
        self.each_inode(|inode| {
            if !is_holder(inode.ino) {
                nodes.push(&inode);
            }
            Ok(())
        })?;
        self.each_entry(|parent, entry| {
            let makes_sense = nodes.count(parent, entry);
            if !makes_sense {
                self.found(format_args!("an entry of inode {parent} does not fit inode {}", entry.ino))?;
                self.catalog.delete_entry(parent, &entry.name)?;
                self.note_light_loss(parent)?;
            }
            Ok(())
        })?;
        Ok(nodes)
    }

    /// Takes the name from one directory of each circle. Returns whether there were any.
    fn break_circles(&self, nodes: &mut Nodes) -> Result<bool> {
        let directories: Vec<Ino> = nodes.0.iter().filter(|node| node.is_directory()).map(|node| node.ino).collect();
        let in_circles: Vec<Ino> = directories.into_iter().filter_map(|ino| nodes.circle_above(ino)).collect();
        let Some(first) = in_circles.first() else { return Ok(false) };
        self.found(format_args!("directory {first} lies within itself"))?;
        self.each_entry(|parent, entry| match in_circles.contains(&entry.ino) {
            true => self.catalog.delete_entry(parent, &entry.name),
            false => Ok(()),
        })?;
        Ok(true)
    }

    /// Has a file reported that has lost some of its names, and a directory that has lost subdirectories.
    fn note_lost_names(&self, inode: &Inode, nodes: &mut Nodes) -> Result<()> {
        if nodes.get(inode.ino).is_some_and(|node| node.names > 0 && node.links() < inode.links) {
            self.found(format_args!("inode {} has fewer links than it counts", inode.ino))?;
            self.note_light_loss(inode.ino)?;
        }
        Ok(())
    }

    /// Enters `ino` in `parent`, under `name` or, if that is taken, a longer one.
    fn enter(&self, nodes: &mut Nodes, parent: Ino, name: &[u8], ino: Ino) -> Result<()> {
        let mut name = name.to_vec();
        while self.catalog.entry(parent, &name)?.is_some() {
            name.push(b'+');
        }
        let last_given = self.catalog.inode(parent)?.map_or(0, |parent| parent.last_cookie);
        let last_used = nodes.get(parent).map_or(0, |parent| parent.last_cookie);
        let cookie = last_given.max(last_used).max(LAST_DOT_COOKIE).saturating_add(1);

        let entry = Entry { name, ino, kind: nodes.get(ino).map_or(0, |node| node.kind), cookie };
        nodes.count(parent, &entry);
        self.catalog.put_entry(parent, &entry)
    }

    fn lost_and_found(&self, nodes: &mut Nodes) -> Result<Ino> {
        if let Some(entry) = self.catalog.entry(ROOT, LOST_AND_FOUND)?
            && entry.kind == libc::S_IFDIR
        {
            return Ok(entry.ino);
        }
        let directory = self.private_inode(self.catalog.new_ino(), libc::S_IFDIR);
        self.catalog.insert_inode(&directory)?;
        nodes.push(&directory);
        self.enter(nodes, ROOT, LOST_AND_FOUND, directory.ino)?;
        Ok(directory.ino)
    }

    fn name_the_nameless(&self, nodes: &mut Nodes) -> Result<()> {
        let nameless: Vec<Ino> = nodes.0.iter().filter(|node| node.is_nameless()).map(|node| node.ino).collect();
        let Some(first) = nameless.first() else { return Ok(()) };
        self.found(format_args!("inode {first} has no name"))?;

        let directory = self.lost_and_found(nodes)?;
        for ino in nameless {
            self.enter(nodes, directory, format!("#{ino}").as_bytes(), ino)?;
        }
        self.note_light_loss(directory)
    }

    fn audit_links(&self, inode: Inode, nodes: &mut Nodes) -> Result<()> {
        let Some(node) = nodes.get(inode.ino) else { return Ok(()) };
        let mut right = inode.clone();
        right.links = node.links();
        if inode.is_directory() && node.names > 0 {
            right.parent = node.parent;
            right.last_cookie = inode.last_cookie.max(node.last_cookie);
        }
        if right != inode {
            self.found(format_args!("inode {} does not agree with the entries", inode.ino))?;
            self.catalog.update_inode(&right)?;
        }

        let is_orphan = right.links == 0;
        if self.catalog.is_orphan(inode.ino)? != is_orphan {
            self.found(format_args!("the list of deleted inodes is wrong about inode {}", inode.ino))?;
            self.catalog.set_orphan(inode.ino, is_orphan)?;
        }
        Ok(())
    }
}
