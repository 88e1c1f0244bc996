//! The mounted pools, from the kernel's table. Reading it never touches a mount.

use std::path::PathBuf;

use crate::base::mount_table::{MountEntry, mounts_of};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub mountpoint: PathBuf,
    /// `major:minor`, which names the daemon's socket and the mount's readahead setting.
    pub device: String,
    /// Who mounted it.
    pub uid: u32,
}

impl Mount {
    fn of(entry: MountEntry) -> Option<Self> {
        if !["fuse.mendfs", "fuseblk.mendfs"].contains(&entry.kind.as_str()) {
            return None;
        }
        let uid = entry.options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
        Some(Self { mountpoint: entry.mountpoint, device: entry.device, uid })
    }
}

/// The latest first.
pub fn mounts() -> Vec<Mount> {
    mounts_of("self").into_iter().filter_map(Mount::of).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &[u8]) -> Option<Mount> {
        MountEntry::parse(line).and_then(Mount::of)
    }

    #[test]
    fn reads_escaped_paths_and_skips_other_filesystems() {
        let line = br"40 1 0:44 / /srv/my\040pool\134x rw shared:1 - fuse.mendfs /a:/b rw,user_id=1000,group_id=5";
        assert_eq!(parse(line), Some(Mount { mountpoint: r"/srv/my pool\x".into(), device: "0:44".into(), uid: 1000 }));
        assert_eq!(parse(b"40 1 0:44 / /srv rw - fuse.sshfs a:/b rw,user_id=0"), None);
        assert_eq!(parse(b""), None);
    }
}
