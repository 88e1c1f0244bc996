//! The system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;

use memmap2::MmapMut;

const HANDLE_BYTES_MAX: usize = 128;

/// Opens a file for reading and writing, and makes it if need be.
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// A shared, writable mapping of the whole file.
pub fn map(file: &File) -> MmapMut {
    // SAFETY: the file is the test's own, and the test does not shorten it while it is mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

/// What an NFS server gives its clients for a file: a `struct file_handle`.
#[derive(Clone, Debug, PartialEq)]
#[repr(C)]
pub struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; HANDLE_BYTES_MAX],
}

impl Handle {
    pub fn of(path: &Path) -> Self {
        let file = File::open(path).unwrap();
        let mut handle = Self { length: HANDLE_BYTES_MAX as u32, kind: 0, bytes: [0; HANDLE_BYTES_MAX] };
        let (place, mut mount) = ((&raw mut handle).cast(), 0);
        // SAFETY: the handle has the room that it states, and the path is a C string.
        let status = unsafe {
            libc::name_to_handle_at(file.as_raw_fd(), c"".as_ptr(), place, &raw mut mount, libc::AT_EMPTY_PATH)
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        handle
    }

    pub fn open(&self, mountpoint: &Path) -> io::Result<File> {
        let (mount, mut handle, flags) = (File::open(mountpoint)?, self.clone(), libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the handle is one that the kernel filled in.
        match unsafe { libc::open_by_handle_at(mount.as_raw_fd(), (&raw mut handle).cast(), flags) } {
            -1 => Err(io::Error::last_os_error()),
            // SAFETY: the descriptor is new and has no other owner.
            descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
        }
    }
}

/// Sets a lock on a range without waiting. It belongs to the open file, so one process can hold two that clash.
pub fn lock_range(file: &File, kind: i32, start: i64, length: i64) -> io::Result<()> {
    let lock = libc::flock { l_type: kind as i16, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: this command takes a pointer to a `flock`.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
