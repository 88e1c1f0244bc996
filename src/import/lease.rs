//! Finding out whether any program has a file open for writing.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

/// The number of `F_SETSIG`, which the libc crate lacks for this target.
const SET_SIGNAL: libc::c_int = 10;

/// The kernel gives a read lease only if none has. Where it gives no leases, the answer is no.
pub fn has_writer(file: &File) -> bool {
    // SAFETY: these commands take no pointer, and `file` keeps the descriptor open.
    let control = |command, argument: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    // A writer that comes just now raises a signal, which by default would end this process.
    control(SET_SIGNAL, libc::SIGURG);
    if control(libc::F_SETLEASE, libc::F_RDLCK) == 0 {
        control(libc::F_SETLEASE, libc::F_UNLCK);
        return false;
    }
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)
}
