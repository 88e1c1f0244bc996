//! The changes that a worker makes: choosing one, and making it on the mount.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};

use super::model::{Files, Name};
use crate::harness::random_bytes;

const NAMES: Name = 24;

#[derive(Clone, Debug)]
pub enum Change {
    Create(Name),
    Write { name: Name, range: Range<usize>, seed: u64 },
    Append { name: Name, length: usize, seed: u64 },
    Truncate { name: Name, length: usize },
    Punch { name: Name, range: Range<usize> },
    Allocate { name: Name, range: Range<usize>, keeps_size: bool },
    Rename { from: Name, to: Name },
    Delete(Name),
}

/// What a write holds. It has no zeros, so that none of it can pass for a hole.
pub fn written_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = random_bytes(seed, length);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    bytes
}

/// From 1 to `most`, with each power of two as likely as the next.
pub fn any_length(random: &mut Rng, most: usize) -> usize {
    let bits = random.u32(..=most.ilog2() + 1);
    random.usize(1..=most.min(1 << bits))
}

/// A range below `limit` that starts within a file of this length or, at times, leaves a hole after it.
fn any_range(random: &mut Rng, file_length: usize, limit: usize) -> Range<usize> {
    let start = match random.u8(..8) {
        0 => 0,
        1 => file_length + any_length(random, limit),
        2 | 3 => random.usize(..=file_length) / 4096 * 4096,
        _ => random.usize(..=file_length),
    };
    let start = start.min(limit - 1);
    start..start + any_length(random, limit - start)
}

fn allocate(file: &File, flags: FallocateFlags, range: &Range<usize>) -> io::Result<()> {
    Ok(fallocate(file, flags, range.start as u64, range.len() as u64)?)
}

impl Change {
    /// No file grows beyond `file_bytes_max`, and half of the names are kept for far smaller ones.
    pub fn choose(random: &mut Rng, files: &Files, file_bytes_max: usize) -> Self {
        let name = random.u8(..NAMES);
        let Some(length) = files.get(&name).map(Vec::len) else { return Self::Create(name) };
        let limit = if name < NAMES / 2 { file_bytes_max } else { file_bytes_max / 32 };
        let (range, seed) = (any_range(random, length, limit), random.u64(..));
        match random.u8(..20) {
            0..4 if length < limit => Self::Append { name, length: any_length(random, limit - length), seed },
            4 => Self::Write { name, range: 0..random.usize(1..=limit), seed },
            5 => Self::Truncate { name, length: 0 },
            6 | 7 => Self::Truncate { name, length: range.start },
            8 | 9 => Self::Punch { name, range },
            10 => Self::Allocate { name, range, keeps_size: random.bool() },
            11 => Self::Rename { from: name, to: random.u8(..NAMES) },
            12 | 13 => Self::Delete(name),
            _ => Self::Write { name, range, seed },
        }
    }

    pub fn make(&self, folder: &Path) -> io::Result<()> {
        let path = |name: &Name| folder.join(name.to_string());
        let open = |name| File::options().write(true).open(path(name));
        match self {
            Self::Create(name) => File::create_new(path(name)).map(drop),
            Self::Write { name, range, seed } => {
                open(name)?.write_all_at(&written_bytes(*seed, range.len()), range.start as u64)
            }
            Self::Append { name, length, seed } => {
                File::options().append(true).open(path(name))?.write_all(&written_bytes(*seed, *length))
            }
            Self::Truncate { name, length } => open(name)?.set_len(*length as u64),
            Self::Punch { name, range } => {
                allocate(&open(name)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range)
            }
            Self::Allocate { name, range, keeps_size } => {
                let flags = if *keeps_size { FallocateFlags::KEEP_SIZE } else { FallocateFlags::empty() };
                allocate(&open(name)?, flags, range)
            }
            Self::Rename { from, to } => fs::rename(path(from), path(to)),
            Self::Delete(name) => fs::remove_file(path(name)),
        }
    }
}
