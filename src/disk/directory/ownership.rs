//! Keeping a disk's files usable by the owner of its directory.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::process::{getegid, geteuid};

use crate::base::text::shell_word;

/// The user and group to whom root hands what it makes in a user's directory.
#[derive(Clone, Copy)]
pub struct Heir(Option<(u32, u32)>);

impl Heir {
    pub fn of(top: &File) -> io::Result<Self> {
        let metadata = top.metadata()?;
        Ok(Self((geteuid().is_root() && metadata.uid() != 0).then_some((metadata.uid(), metadata.gid()))))
    }

    pub fn hand_over(self, new: &File) {
        if let Some((user, group)) = self.0 {
            // A server that maps root to another user refuses, and has chosen the owner itself.
            let _ = std::os::unix::fs::fchown(new, Some(user), Some(group));
        }
    }
}

pub fn explain_denial(directory: &Path) -> String {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    format!("permission denied. Use sudo, or run: sudo chown -R {user}:{group} {}", shell_word(directory))
}
