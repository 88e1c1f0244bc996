//! Asking a descriptor for the errors that closing it would report. The standard library throws them away.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::IntoRawFd;

/// A network filesystem sends and waits for a descriptor's writes whenever a copy of it is closed.
/// On a local one this does nothing.
pub fn flush(file: &File) -> io::Result<()> {
    let copy = file.try_clone()?.into_raw_fd();
    // SAFETY: the copy has no other owner, and Linux closes it even if the call fails.
    let status = unsafe { libc::close(copy) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
