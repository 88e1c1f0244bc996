//! The kernel's table of mounts. Reading it never touches a mount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    pub id: u64,
    /// `major:minor`. Unlike `st_dev`, it is the same for all subvolumes of a btrfs.
    pub device: String,
    /// The folder of the filesystem that the mount shows.
    pub root: PathBuf,
    pub mountpoint: PathBuf,
    /// Those of this one mount, such as `nosuid`.
    pub flags: String,
    pub kind: String,
    pub source: OsString,
    /// Those of the filesystem.
    pub options: String,
}

/// The kernel writes space, tab, newline and backslash as three octal digits.
pub fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes)
}

impl MountEntry {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let separator = fields.iter().skip(6).position(|field| *field == b"-")? + 6;
        let [kind, source, options] = fields[separator + 1..] else { return None };
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        Some(Self {
            id: text(fields[0]).parse().ok()?,
            device: text(fields[2]),
            root: unescape(fields[3]).into(),
            mountpoint: unescape(fields[4]).into(),
            flags: text(fields[5]),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }
}

/// The mounts that `process`, a number or `self`, sees. The latest is first.
pub fn mounts_of(process: &str) -> Vec<MountEntry> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo")).unwrap_or_default();
    table.split(|byte| *byte == b'\n').rev().filter_map(MountEntry::parse).collect()
}

/// The mount through which `file` was opened.
pub fn mount_of(file: &std::fs::File) -> Option<MountEntry> {
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(file);
    let facts = std::fs::read_to_string(format!("/proc/thread-self/fdinfo/{descriptor}")).ok()?;
    let id: u64 = facts.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())?;
    mounts_of("self").into_iter().find(|mount| mount.id == id)
}
