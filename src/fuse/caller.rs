//! Who made a request. The kernel leaves out the caller's further groups, and where
//! id-mapped mounts are allowed even its own ids, so they are looked up in `/proc`.

use fuser::Request;

/// The numbers on one line of the process's status.
fn numbers(request: &Request, key: &str) -> Vec<u32> {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// The id that counts for filesystems is the last of four.
fn own_id(request: &Request, given: Option<u32>, key: &str) -> Option<u32> {
    given.or_else(|| numbers(request, key).pop())
}

pub fn is_root(request: &Request) -> bool {
    own_id(request, request.uid(), "Uid:") == Some(0)
}

pub fn is_in_group(request: &Request, gid: u32) -> bool {
    own_id(request, request.gid(), "Gid:") == Some(gid) || numbers(request, "Groups:").contains(&gid)
}
