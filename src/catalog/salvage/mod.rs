//! Copying every row that can still be read of a damaged catalog into a new one.
//!
//! SQLite stops at the first page that it cannot read, so the pages are read here. The
//! new catalog is a temporary file. Its tables need not agree with each other; putting
//! that right is the filesystem's job, and `Gaps` is what it needs to know.

mod page;
mod placing;
mod record;
#[cfg(test)]
mod tests;
mod trees;
mod usage;

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};

use self::page::TreePage;
use self::placing::{Remains, find_remains};
use self::trees::Tree;
use super::Ino;
use super::file::File;
use crate::base::error::Result;

/// What is known about the rows that were lost.
#[derive(Debug, Default)]
pub struct Gaps {
    /// The tables that may lack rows of which no index tells.
    uncertain_tables: BTreeSet<String>,
    /// The names of each inode's lost xattrs.
    pub xattr_names: BTreeMap<Ino, Vec<Vec<u8>>>,
    pub is_counter_lost: bool,
}

impl Gaps {
    pub fn may_lack_inodes(&self) -> bool {
        self.uncertain_tables.contains("inode")
    }

    pub fn may_lack_entries(&self) -> bool {
        self.uncertain_tables.contains("entry")
    }

    pub fn may_lack_snapshots(&self) -> bool {
        self.uncertain_tables.contains("snapshot")
    }

    /// Whether rows may have been lost without which a snapshot would show something newer.
    pub fn may_lack_versions(&self) -> bool {
        ["version", "hole", "entry"].iter().any(|table| self.uncertain_tables.contains(*table))
    }

    /// Whether extents may have been lost: now, or earlier if the record of that is lost now.
    pub fn may_lack_extents(&self) -> bool {
        self.uncertain_tables.contains("extent") || self.uncertain_tables.contains("damage")
    }

    /// Whether xattrs may have been lost that `xattr_names` does not list.
    pub fn may_lack_other_xattrs(&self) -> bool {
        self.uncertain_tables.contains("xattr")
    }

    /// Takes note of a row of an index whose row in the table is lost.
    fn add(&mut self, index: &Tree, values: &[Value]) {
        let column = |wanted: &str| values.get(index.column_names().iter().position(|name| *name == wanted)?);
        if index.table == "xattr"
            && let Some(Value::Integer(ino)) = column("ino")
            && let Some(Value::Blob(name)) = column("name")
        {
            self.xattr_names.entry(ino.cast_unsigned()).or_default().push(name.clone());
        }
    }
}

/// Calls `take` with each row that can be read. Returns whether those are all that the tree had.
fn each_row(
    file: &dyn File,
    tree: &Tree,
    remains: &Remains,
    mut take: impl FnMut(Vec<Value>) -> Result<()>,
) -> Result<bool> {
    let mut is_whole = !remains.may_lack_rows;
    for number in &remains.pages {
        let Some(page) = TreePage::read(file, *number) else {
            is_whole = false;
            continue;
        };
        for cell in page.cells {
            match cell.row(file).filter(|row| tree.fits(row)) {
                Some(row) => take(Tree::values(row))?,
                None => is_whole = false,
            }
        }
    }
    Ok(is_whole)
}

/// Copies a table, or an index that has all the table's columns. Returns whether it was whole.
fn copy_tree(file: &dyn File, tree: &Tree, remains: &Remains, new: &Connection) -> Result<bool> {
    let names = tree.column_names();
    let places = vec!["?"; names.len()].join(", ");
    let sql = format!("INSERT OR IGNORE INTO {} ({}) VALUES ({places})", tree.table, names.join(", "));
    let mut insert = new.prepare(&sql)?;
    each_row(file, tree, remains, |values| {
        insert.execute(params_from_iter(values))?;
        Ok(())
    })
}

/// Notes the rows of an index that its table lacks. Returns whether the index was whole.
fn compare_index(file: &dyn File, index: &Tree, remains: &Remains, new: &Connection, gaps: &mut Gaps) -> Result<bool> {
    let conditions: Vec<String> = index.column_names().iter().map(|name| format!("{name} = ?")).collect();
    let sql = format!("SELECT 1 FROM {} WHERE {}", index.table, conditions.join(" AND "));
    let mut find = new.prepare(&sql)?;
    each_row(file, index, remains, |values| {
        if !find.exists(params_from_iter(&values))? {
            gaps.add(index, &values);
        }
        Ok(())
    })
}

/// Fills `new`, which has the schema and nothing else, from `file`.
pub(super) fn copy_rows(file: &dyn File, new: &Connection) -> Result<Gaps> {
    let trees = Tree::all(new)?;
    let all_remains = find_remains(file, &trees);
    let mut gaps = Gaps::default();
    gaps.uncertain_tables.extend(trees.iter().map(|tree| tree.table.clone()));

    let transaction = new.unchecked_transaction()?;
    new.execute("DELETE FROM counter", [])?;
    for (tree, remains) in trees.iter().zip(&all_remains) {
        let is_whole = match tree.has_whole_rows {
            true => copy_tree(file, tree, remains, new)?,
            false => compare_index(file, tree, remains, new, &mut gaps)?,
        };
        if is_whole {
            gaps.uncertain_tables.remove(&tree.table);
        }
    }

    let added = new.execute("INSERT INTO counter SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM counter)", [])?;
    gaps.is_counter_lost = added > 0;
    transaction.commit()?;
    Ok(gaps)
}
