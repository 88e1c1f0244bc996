//! Listing a directory, in a way that ends whatever is done to the directory meanwhile.
//!
//! A listing shows no entry that is newer than its start. There is no request to open a directory,
//! so the offset that the kernel hands back carries both how far the listing is and where it ends.

use super::names::{LAST_DOT_COOKIE, as_directory};
use super::snapshots::{shown_entries, shown_inode};
use super::{Entry, Fs, Ino};
use crate::base::error::Result;

const STEP: u32 = 64;
/// Offsets of this form fit 31 bits, as old programs need.
const NARROW_BITS: u32 = 15;
const WIDE_BITS: u32 = 30;
const WIDE: u64 = 1 << 61;
/// A directory that has had more entries than the wide form can count gets plain cookies.
const PLAIN: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Position {
    cookie: u64,
    last_cookie: u64,
}

impl Position {
    fn offset(self) -> u64 {
        match self.last_cookie {
            last if last >> NARROW_BITS == 0 => last << NARROW_BITS | self.cookie,
            last if last >> WIDE_BITS == 0 => WIDE | last << WIDE_BITS | self.cookie,
            _ => PLAIN | self.cookie,
        }
    }

    fn at(offset: u64) -> Self {
        if offset & PLAIN != 0 {
            return Self { cookie: offset & !PLAIN, last_cookie: u64::MAX };
        }
        let bits = if offset & WIDE == 0 { NARROW_BITS } else { WIDE_BITS };
        let last_cookie = (offset & !WIDE) >> bits;
        // A bare cookie is what an NFS client may have kept from an older release.
        Self { cookie: offset % (1 << bits), last_cookie: if last_cookie == 0 { u64::MAX } else { last_cookie } }
    }
}

impl Fs {
    /// The next few entries after `offset`, `.` and `..` first; none at the end. Each has the next offset as its cookie.
    pub fn list(&self, ino: Ino, offset: u64) -> Result<Vec<Entry>> {
        self.look(|catalog| {
            let directory = as_directory(shown_inode(catalog, ino)?)?;
            let start = Position { cookie: 0, last_cookie: directory.last_cookie.max(LAST_DOT_COOKIE) };
            let Position { cookie: after, last_cookie } = if offset == 0 { start } else { Position::at(offset) };
            let dot = |name: &[u8], ino, cookie| Entry { name: name.to_vec(), ino, kind: libc::S_IFDIR, cookie };
            let mut entries = vec![dot(b".", ino, 1), dot(b"..", directory.parent, LAST_DOT_COOKIE)];
            entries.retain(|entry| entry.cookie > after);
            entries.extend(shown_entries(catalog, ino, after, STEP)?);
            entries.retain(|entry| entry.cookie <= last_cookie);
            for entry in &mut entries {
                entry.cookie = Position { cookie: entry.cookie, last_cookie }.offset();
            }
            Ok(entries)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_leads_back_to_its_position() {
        for last_cookie in [2, 32_767, 32_768, (1 << 30) - 1, u64::MAX] {
            for cookie in [1, 2, last_cookie.min(1 << 40)] {
                let position = Position { cookie, last_cookie };
                assert_eq!(Position::at(position.offset()), position);
                assert!(position.offset() >> if last_cookie < 32_768 { 31 } else { 63 } == 0);
            }
        }
    }
}
