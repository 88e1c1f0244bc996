//! The b-trees that the schema calls for, and what the rows of each look like.
//!
//! All of it is asked of an empty catalog, so a new table needs no code here.

use rusqlite::Connection;
use rusqlite::types::Value;

use super::page::Row;
use crate::base::error::Result;
use crate::base::frame;
use crate::catalog::file::PageNumber;
use crate::catalog::{Inode, is_holder};
use crate::format::epoch_of;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stored {
    Integer,
    Blob,
    /// The column is another name for the rowid, and a null is stored in its place.
    Rowid,
}

#[derive(Clone)]
struct Column {
    name: String,
    stored: Stored,
}

/// A table or an index.
pub struct Tree {
    pub name: String,
    pub table: String,
    /// Where an empty catalog has its root.
    pub usual_root: PageNumber,
    pub has_rowids: bool,
    /// Whether its rows have every column of the table.
    pub has_whole_rows: bool,
    /// In the order in which they are stored.
    columns: Vec<Column>,
}

fn columns_of_table(schema: &Connection, table: &str) -> Result<Vec<Column>> {
    let sql =
        "SELECT name, type = 'BLOB', pk AND NOT (SELECT wr FROM pragma_table_list(?1)) FROM pragma_table_info(?1)";
    let column = |row: &rusqlite::Row| {
        let stored = match (row.get(1)?, row.get(2)?) {
            (true, _) => Stored::Blob,
            (false, true) => Stored::Rowid,
            (false, false) => Stored::Integer,
        };
        Ok(Column { name: row.get(0)?, stored })
    };
    Ok(schema.prepare(sql)?.query_map([table], column)?.collect::<rusqlite::Result<_>>()?)
}

/// The columns of an index or of a table without rowids. Any other table gives none.
fn columns_of_key(schema: &Connection, tree: &str, of_table: &[Column]) -> Result<Vec<Column>> {
    let column = |row: &rusqlite::Row| {
        let name: String = row.get(0)?;
        let is_blob = of_table.iter().any(|column| column.name == name && column.stored == Stored::Blob);
        Ok(Column { name, stored: if is_blob { Stored::Blob } else { Stored::Integer } })
    };
    let sql = "SELECT coalesce(name, 'rowid') FROM pragma_index_xinfo(?1) ORDER BY seqno";
    Ok(schema.prepare(sql)?.query_map([tree], column)?.collect::<rusqlite::Result<_>>()?)
}

fn is_inode_record(row: &Row) -> bool {
    let [_, Value::Blob(record)] = &row.values[..] else { return false };
    frame::decode::<Inode>(record).is_some_and(|inode| inode.kind() != 0 && frame::encode(&inode) == *record)
}

impl Tree {
    /// The tables, and then the indexes.
    pub fn all(schema: &Connection) -> Result<Vec<Self>> {
        let sql = "SELECT name, tbl_name, rootpage FROM sqlite_schema WHERE rootpage > 0 ORDER BY type DESC, rootpage";
        let mut statement = schema.prepare(sql)?;
        let mut trees = Vec::new();
        for listed in statement.query_map([], |row| <(String, String, PageNumber)>::try_from(row))? {
            let (name, table, usual_root) = listed?;
            let of_table = columns_of_table(schema, &table)?;
            let of_key = columns_of_key(schema, &name, &of_table)?;

            let has_rowids = of_key.is_empty();
            let columns = if has_rowids { of_table.clone() } else { of_key };
            let has_whole_rows = of_table.iter().all(|wanted| columns.iter().any(|own| own.name == wanted.name));
            trees.push(Self { name, table, usual_root, has_rowids, has_whole_rows, columns });
        }
        Ok(trees)
    }

    /// Whether the row could be one of this tree's.
    pub fn fits(&self, row: &Row) -> bool {
        let is_of_its_type = |(column, value): (&Column, &Value)| {
            matches!(
                (column.stored, value),
                (Stored::Integer, Value::Integer(_)) | (Stored::Blob, Value::Blob(_)) | (Stored::Rowid, Value::Null)
            )
        };
        let has_its_shape = row.rowid.is_some() == self.has_rowids
            && row.values.len() == self.columns.len()
            && self.columns.iter().zip(&row.values).all(is_of_its_type);
        has_its_shape && self.has_likely_values(row)
    }

    /// Tells apart the trees that have one shape, such as inodes from pieces, or extents from their index.
    fn has_likely_values(&self, row: &Row) -> bool {
        let value_of = |name: &str| match self.columns.iter().zip(&row.values).find(|(column, _)| column.name == name) {
            Some((_, Value::Integer(value))) => value.cast_unsigned(),
            _ => 0,
        };
        match self.table.as_str() {
            "inode" => is_inode_record(row),
            "extent" => epoch_of(value_of("chunk")) > 0,
            "version" => value_of("ino") < value_of("snapshot"),
            "hole" => is_holder(value_of("ino")),
            _ => true,
        }
    }

    /// The names of the values that `values` gives.
    pub fn column_names(&self) -> Vec<&str> {
        let stored = self.columns.iter().filter(|column| column.stored != Stored::Rowid);
        let rowid = self.has_rowids.then_some("rowid");
        stored.map(|column| column.name.as_str()).chain(rowid).collect()
    }

    /// The values of a row that fits.
    pub fn values(row: Row) -> Vec<Value> {
        let stored = row.values.into_iter().filter(|value| *value != Value::Null);
        stored.chain(row.rowid.map(Value::Integer)).collect()
    }

    #[cfg(test)]
    pub fn has_shape_of(&self, other: &Self) -> bool {
        let types = |tree: &Self| tree.columns.iter().map(|column| column.stored).collect::<Vec<_>>();
        self.has_rowids == other.has_rowids && types(self) == types(other)
    }
}
