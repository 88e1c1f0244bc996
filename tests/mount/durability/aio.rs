//! Writing through the kernel's AIO calls, which the standard library lacks.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// The kernel's `struct iocb`, on a little-endian machine.
#[derive(Default)]
#[repr(C)]
struct Request {
    tag: u64,
    key: u32,
    write_flags: i32,
    operation: u16,
    priority: i16,
    descriptor: i32,
    address: u64,
    length: u64,
    offset: u64,
    unused: [u64; 2],
}

/// The kernel's `struct io_event`.
#[derive(Default)]
#[repr(C)]
struct Completion {
    tags: [u64; 2],
    result: i64,
    unused: i64,
}

const WRITE: u16 = 1;

pub struct Aio(libc::c_ulong);

impl Aio {
    pub fn new() -> Self {
        let mut context = 0;
        // SAFETY: the kernel writes one number to `context`.
        let status = unsafe { libc::syscall(libc::SYS_io_setup, 1_usize, &raw mut context) };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        Self(context)
    }

    /// Submits one write with flags such as `RWF_DSYNC`, and waits until it has completed.
    pub fn write(&self, file: &File, offset: usize, bytes: &[u8], write_flags: i32) {
        let request = Request {
            write_flags,
            operation: WRITE,
            descriptor: file.as_raw_fd(),
            address: bytes.as_ptr().expose_provenance() as u64,
            length: bytes.len() as u64,
            offset: offset as u64,
            ..Request::default()
        };
        let requests = [&raw const request];
        // SAFETY: the kernel only reads the request and the bytes, and both outlive the wait below.
        let submitted = unsafe { libc::syscall(libc::SYS_io_submit, self.0, 1_usize, requests.as_ptr()) };
        assert_eq!(submitted, 1, "{}", io::Error::last_os_error());
        let mut completion = Completion::default();
        // SAFETY: there is room for the one completion that is asked for, and a null timeout means none.
        let completed =
            unsafe { libc::syscall(libc::SYS_io_getevents, self.0, 1_usize, 1_usize, &raw mut completion, 0_usize) };
        assert_eq!((completed, completion.result), (1, bytes.len() as i64));
    }
}

impl Drop for Aio {
    fn drop(&mut self) {
        // SAFETY: the call takes no pointer, and the context is not used again.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.0) };
    }
}
