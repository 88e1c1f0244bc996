//! Long runs of writes go through the kernel's cache, which makes large requests of them.
//! Left alone it would hold gigabytes back, and a sync could then be taken for a hang.
//! So each step is sent on at once, and waited for and dropped from the cache a little later.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;

use rustix::fs::{Advice, fadvise};

const STEP_BYTES: u64 = 2 << 20;
const LAG_BYTES: u64 = 16 << 20;

/// An error here may be the only report of a failed write, so the caller must not pass over it.
fn write_out(file: &File, range: Range<u64>, flags: libc::c_uint) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    match unsafe { libc::sync_file_range(file.as_raw_fd(), range.start as _, (range.end - range.start) as _, flags) } {
        0 => Ok(()),
        _ => Some(io::Error::last_os_error())
            .filter(|error| error.kind() != io::ErrorKind::Unsupported)
            .map_or(Ok(()), Err),
    }
}

/// To be called when `written` has been written as part of a long run.
pub fn follow(file: &File, written: Range<u64>) -> io::Result<()> {
    let steps = written.start / STEP_BYTES * STEP_BYTES..written.end / STEP_BYTES * STEP_BYTES;
    if steps.is_empty() {
        return Ok(());
    }
    write_out(file, steps.clone(), libc::SYNC_FILE_RANGE_WRITE)?;
    let old = steps.start.saturating_sub(LAG_BYTES)..steps.end.saturating_sub(LAG_BYTES);
    if let Some(length) = NonZeroU64::new(old.end - old.start) {
        write_out(file, old.clone(), libc::SYNC_FILE_RANGE_WAIT_BEFORE)?;
        let _ = fadvise(file, old.start, Some(length), Advice::DontNeed);
    }
    Ok(())
}

/// Sends all of the file's changes on their way, and waits for none.
pub fn start(file: &File) -> io::Result<()> {
    write_out(file, 0..0, libc::SYNC_FILE_RANGE_WRITE)
}
