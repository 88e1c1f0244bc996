//! Finding out which pages belong to which tree.
//!
//! Each tree is followed from its root as far as it goes. A page that is in use and was
//! not reached has lost an ancestor, and the shape of its rows tells whose it is.

use std::collections::HashMap;

use rusqlite::types::Value;

use super::page::{Row, TreePage};
use super::trees::Tree;
use super::usage::{Usage, has_fixed_role, is_root};
use crate::catalog::file::{File, PageNumber};

/// Roots never move, and those of format 1's trees, up to this page, are in every catalog.
const LAST_FIXED_ROOT: PageNumber = 12;

/// What is left of one tree.
#[derive(Default)]
pub struct Remains {
    pub pages: Vec<PageNumber>,
    pub may_lack_rows: bool,
    /// Some of its pages may be out of reach from its root.
    is_cut: bool,
    is_root_unknown: bool,
}

struct Placing<'a> {
    file: &'a dyn File,
    /// By page number: whether some tree refers to the page.
    is_placed: Vec<bool>,
}

impl Placing<'_> {
    fn follow(&mut self, root: PageNumber, has_rowids: bool) -> Remains {
        let mut remains = Remains::default();
        let mut waiting = vec![root];
        while let Some(number) = waiting.pop() {
            let is_new = self.place(number);
            let page = if is_new { TreePage::read(self.file, number) } else { None };
            let Some(page) = page.filter(|page| page.has_rowids == has_rowids) else {
                remains.is_cut = true;
                remains.may_lack_rows = true;
                continue;
            };
            remains.pages.push(number);
            waiting.extend(page.children.into_iter().rev());
        }
        remains
    }

    /// Returns whether the page exists, and had no place yet.
    fn place(&mut self, number: PageNumber) -> bool {
        let Some(is_placed) = self.is_placed.get_mut(number as usize) else { return false };
        !std::mem::replace(is_placed, true)
    }

    /// The root of each tree by its name, unless some of the schema is lost.
    fn read_schema(&mut self) -> Option<HashMap<String, PageNumber>> {
        let schema = self.follow(1, true);
        if schema.is_cut {
            return None;
        }
        let mut roots = HashMap::new();
        for number in schema.pages {
            for cell in TreePage::read(self.file, number)?.cells {
                let row = cell.row(self.file)?;
                let [_, Value::Text(name), _, Value::Integer(root), _] = &row.values[..] else { return None };
                roots.insert(name.clone(), PageNumber::try_from(*root).ok()?);
            }
        }
        Some(roots)
    }

    fn follow_from_usual_root(&mut self, tree: &Tree) -> Remains {
        let exists = if tree.usual_root <= LAST_FIXED_ROOT { Some(true) } else { is_root(self.file, tree.usual_root) };
        match exists {
            Some(true) => self.follow(tree.usual_root, tree.has_rowids),
            Some(false) => Remains::default(),
            None => Remains { is_cut: true, is_root_unknown: true, ..Remains::default() },
        }
    }

    fn follow_all(&mut self, trees: &[Tree]) -> Vec<Remains> {
        let roots = self.read_schema();
        let follow = |tree: &Tree| match roots.as_ref().map(|roots| roots.get(&tree.name)) {
            Some(Some(root)) => self.follow(*root, tree.has_rowids),
            // This catalog has no such table.
            Some(None) => Remains::default(),
            None => self.follow_from_usual_root(tree),
        };
        trees.iter().map(follow).collect()
    }

    /// Gives the pages that are in use and were not reached to the trees that are cut.
    fn adopt_strays(&self, trees: &[Tree], remains: &mut [Remains]) {
        let is_unplaced = |number: &PageNumber| !self.is_placed[*number as usize] && !has_fixed_role(*number);
        let unplaced: Vec<PageNumber> = (1..=self.file.page_count()).filter(is_unplaced).collect();
        let are_all_readable = unplaced.iter().all(|number| self.file.page(*number).is_some());
        let usage = Usage::read(self.file, &unplaced, are_all_readable);

        for number in unplaced {
            if usage.is_in_a_tree(number) != Some(true) {
                continue;
            }
            let Some(page) = TreePage::read(self.file, number) else { continue };
            let rows: Vec<Row> = page.cells.iter().filter_map(|cell| cell.row(self.file)).collect();
            let could_own = |tree: &Tree| !rows.is_empty() && rows.iter().all(|row| tree.fits(row));
            let owners: Vec<usize> =
                (0..trees.len()).filter(|index| remains[*index].is_cut && could_own(&trees[*index])).collect();
            match owners[..] {
                [only] => remains[only].pages.push(number),
                // A page that holds nothing but inodes' records is not one of pieces.
                [first, _] if trees[first].name == "inode" => remains[first].pages.push(number),
                _ => owners.iter().for_each(|index| remains[*index].may_lack_rows = true),
            }
        }

        for remains in remains.iter_mut().filter(|remains| remains.is_root_unknown) {
            remains.may_lack_rows |= !are_all_readable;
        }
    }
}

/// What is left of each of `trees`, in their order.
pub fn find_remains(file: &dyn File, trees: &[Tree]) -> Vec<Remains> {
    let mut placing = Placing { file, is_placed: vec![false; file.page_count() as usize + 1] };
    let mut remains = placing.follow_all(trees);
    if remains.iter().any(|remains| remains.is_cut) {
        placing.adopt_strays(trees, &mut remains);
    }
    remains
}
