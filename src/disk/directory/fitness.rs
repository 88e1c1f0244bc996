//! Finding out whether a filesystem can hold a disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

/// Another program may take as much space during one trial, but hardly during each of so many.
const TRIALS: usize = 16;
const TRIAL_BYTES_MAX: u64 = 8 << 20;

fn free_bytes(file: &File) -> io::Result<u64> {
    let figures = rustix::fs::fstatvfs(file)?;
    Ok(figures.f_bavail.saturating_mul(figures.f_frsize))
}

/// Whether a hole in the empty file `trial` seems to take space.
fn fills_hole(trial: &File) -> io::Result<bool> {
    let free_before = free_bytes(trial)?;
    let hole_bytes = TRIAL_BYTES_MAX.min(free_before / 4);
    trial.set_len(hole_bytes)?;
    // Neither sign is enough: sshfs makes up the count of blocks, and other programs take space too.
    let seems_filled = trial.metadata()?.blocks() * 512 >= hole_bytes;
    let taken_bytes = free_before.saturating_sub(free_bytes(trial)?);
    trial.set_len(0)?;
    Ok(seems_filled && taken_bytes > hole_bytes / 4 * 3)
}

/// Fails unless holes take no space. Without holes, one scattered write takes
/// the space of all that lies before it, which cannot be promised.
pub fn check_holes(trial: &File) -> io::Result<()> {
    for _ in 0..TRIALS {
        if !fills_hole(trial)? {
            return Ok(());
        }
    }
    Err(io::Error::other(
        "its filesystem has no sparse files, as FAT and exFAT have none. Format the disk as ext4 or XFS",
    ))
}
