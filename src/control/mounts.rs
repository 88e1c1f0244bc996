//! The mounted pools, from the kernel's table. Reading it never touches a mount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub mountpoint: PathBuf,
    /// `major:minor`, which names the daemon's socket and the mount's readahead setting.
    pub device: String,
    /// Who mounted it.
    pub uid: u32,
}

/// The kernel writes space, tab, newline and backslash as three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    bytes
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let separator = fields.iter().skip(6).position(|field| *field == b"-")? + 6;
    let [b"fuse.mendfs", _, options] = fields[separator + 1..] else { return None };
    let uid =
        str::from_utf8(options).ok()?.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
    let device = str::from_utf8(fields[2]).ok()?.to_owned();
    Some(Mount { mountpoint: OsString::from_vec(unescape(fields[4])).into(), device, uid })
}

/// The latest first.
pub fn mounts() -> Vec<Mount> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|byte| *byte == b'\n').rev().filter_map(parse).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escaped_paths_and_skips_other_filesystems() {
        let line = br"40 1 0:44 / /srv/my\040pool\134x rw shared:1 - fuse.mendfs /a:/b rw,user_id=1000,group_id=5";
        assert_eq!(parse(line), Some(Mount { mountpoint: r"/srv/my pool\x".into(), device: "0:44".into(), uid: 1000 }));
        assert_eq!(parse(b"40 1 0:44 / /srv rw - fuse.sshfs a:/b rw,user_id=0"), None);
        assert_eq!(parse(b""), None);
    }
}
