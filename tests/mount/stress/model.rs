//! What a worker's files hold, and what they may hold after a kill.

use std::collections::BTreeMap;

use super::change::{Change, written_bytes};

pub type Name = u8;
pub type Files = BTreeMap<Name, Vec<u8>>;

#[derive(Default)]
pub struct Model {
    /// As of the last fsync that returned.
    synced: Files,
    /// The changes that were begun since.
    unsynced: Vec<Change>,
    current: Files,
}

fn grow(file: &mut Vec<u8>, length: usize) {
    file.resize(length.max(file.len()), 0);
}

fn apply(files: &mut Files, change: &Change) {
    match change {
        Change::Create(name) => {
            files.insert(*name, Vec::new());
        }
        Change::Write { name, range, seed } => {
            let file = files.get_mut(name).unwrap();
            grow(file, range.end);
            file[range.clone()].copy_from_slice(&written_bytes(*seed, range.len()));
        }
        Change::Append { name, length, seed } => files.get_mut(name).unwrap().extend(written_bytes(*seed, *length)),
        Change::Truncate { name, length } => files.get_mut(name).unwrap().resize(*length, 0),
        Change::Punch { name, range } => {
            let file = files.get_mut(name).unwrap();
            let within = range.start.min(file.len())..range.end.min(file.len());
            file[within].fill(0);
        }
        Change::Allocate { keeps_size: true, .. } => {}
        Change::Allocate { name, range, .. } => grow(files.get_mut(name).unwrap(), range.end),
        Change::Rename { from, to } => {
            let file = files.remove(from).unwrap();
            files.insert(*to, file);
        }
        Change::Delete(name) => {
            files.remove(name);
        }
    }
}

/// Whether `found` is `before` with a part of a change that is made in several steps.
fn is_partly_changed(found: &Files, before: &Files, change: &Change) -> bool {
    let (Change::Write { name, .. } | Change::Append { name, .. } | Change::Punch { name, .. }) = change else {
        return false;
    };
    let is_same_but_for_it = found.keys().eq(before.keys())
        && found.iter().all(|(other, contents)| other == name || *contents == before[other]);
    if !is_same_but_for_it {
        return false;
    }
    let mut after = Files::from([(*name, before[name].clone())]);
    apply(&mut after, change);
    let (found, old, new) = (&found[name], &before[name], &after[name]);
    let is_old_or_new = |at: usize| found[at] == new[at] || found[at] == old.get(at).copied().unwrap_or(0);
    (old.len()..=new.len()).contains(&found.len()) && (0..found.len()).all(is_old_or_new)
}

/// A line for each file that is not as expected.
fn differences(found: &Files, expected: &Files) -> String {
    let mut lines = String::new();
    for name in Name::MIN..=Name::MAX {
        let (found, expected) = (found.get(&name), expected.get(&name));
        if found != expected {
            let first = found.zip(expected).and_then(|(found, expected)| first_difference(found, expected));
            let (length, expected) = (found.map(Vec::len), expected.map(Vec::len));
            lines += &format!("  {name}: length {length:?} for {expected:?}, first other byte at {first:?}\n");
        }
    }
    lines
}

pub fn first_difference(found: &[u8], expected: &[u8]) -> Option<usize> {
    found.iter().zip(expected).position(|(found, expected)| found != expected)
}

impl Model {
    pub fn of(files: Files) -> Self {
        Self { synced: files.clone(), unsynced: Vec::new(), current: files }
    }

    pub fn files(&self) -> &Files {
        &self.current
    }

    /// To be called before the change is made, since one that fails in a kill may still take effect.
    pub fn begin(&mut self, change: &Change) {
        apply(&mut self.current, change);
        self.unsynced.push(change.clone());
    }

    pub fn note_sync(&mut self) {
        for change in self.unsynced.drain(..) {
            apply(&mut self.synced, &change);
        }
    }

    /// Checks that the files are as they were at one moment since the last fsync.
    pub fn check_after_kill(&self, found: &Files) -> Result<(), String> {
        let mut files = self.synced.clone();
        for change in &self.unsynced {
            if *found == files || is_partly_changed(found, &files, change) {
                return Ok(());
            }
            apply(&mut files, change);
        }
        if *found == files {
            return Ok(());
        }
        Err(format!(
            "against the last fsync:\n{}against the last change:\n{}the changes between: {:?}",
            differences(found, &self.synced),
            differences(found, &files),
            self.unsynced
        ))
    }
}

#[test]
fn the_model_refuses_lost_and_foreign_bytes() {
    let mut model = Model::of(Files::from([(0, vec![0; 4])]));
    model.begin(&Change::Write { name: 0, range: 0..2, seed: 1 });
    model.note_sync();
    model.begin(&Change::Write { name: 0, range: 2..6, seed: 2 });
    let written = model.files()[&0].clone();
    let allows = |contents: &[u8]| model.check_after_kill(&Files::from([(0, contents.to_vec())])).is_ok();
    assert!(allows(&written) && allows(&written[..5]) && allows(&[written[0], written[1], 0, 0]));
    assert!(!allows(&[0; 4]) && !allows(&written[..3]) && !allows(&[written[0], written[1], written[2] ^ 1, 0]));
    assert!(model.check_after_kill(&Files::new()).is_err());
}
