//! Lets SQLite keep its database in a `File`.
//!
//! SQLite opens only its main file here, since its journal and temporary tables stay
//! in memory. Locks and syncs do nothing: one connection owns the file, and the
//! store's commit is the atomic one.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use super::file::File;
use crate::base::error::{Error, Result};

/// What a failed read returns. After `SQLITE_IOERR` or `SQLITE_CORRUPT` SQLite would
/// give up its cache or refuse writes; after this only the one statement fails.
pub const UNREADABLE: c_int = ffi::SQLITE_PERM;

#[repr(C)]
struct Handle {
    base: sqlite3_file,
    file: *const Arc<dyn File>,
}

/// A registered VFS. It must outlive every connection that uses it.
pub struct Vfs {
    /// From `Box::into_raw`, because SQLite links it into a list and changes it.
    raw: *mut sqlite3_vfs,
    name: CString,
    /// SQLite has room for only a thin pointer, so it gets one to the inner `Arc`.
    _file: Arc<Arc<dyn File>>,
}

// SAFETY: only SQLite uses `raw` until the drop, under its own mutex, and a `File` is `Sync`.
unsafe impl Send for Vfs {}

impl Vfs {
    pub fn register(file: Arc<dyn File>) -> Result<Self> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("mendfs-{}", COUNT.fetch_add(1, Relaxed))).expect("the name has no NUL");
        // SAFETY: SQLite returns null or its default VFS, which lives as long as the process.
        let default = unsafe { ffi::sqlite3_vfs_find(c"unix".as_ptr()).as_ref() };
        let default = default.ok_or_else(|| Error::failed("SQLite did not start"))?;
        let file = Arc::new(file);
        let raw = Box::into_raw(Box::new(sqlite3_vfs {
            iVersion: 2,
            szOsFile: size_of::<Handle>() as c_int,
            mxPathname: 64,
            pNext: std::ptr::null_mut(),
            zName: name.as_ptr(),
            pAppData: Arc::as_ptr(&file).cast_mut().cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_path),
            xDlOpen: None,
            xDlError: None,
            xDlSym: None,
            xDlClose: None,
            xRandomness: default.xRandomness,
            xSleep: default.xSleep,
            xCurrentTime: default.xCurrentTime,
            xGetLastError: None,
            xCurrentTimeInt64: default.xCurrentTimeInt64,
            xSetSystemCall: None,
            xGetSystemCall: None,
            xNextSystemCall: None,
        }));
        // SAFETY: `raw`, the name and the file all live until the VFS is unregistered.
        unsafe { ffi::sqlite3_vfs_register(raw, 0) };
        Ok(Self { raw, name, _file: file })
    }

    pub fn name(&self) -> &CStr {
        &self.name
    }
}

impl Drop for Vfs {
    fn drop(&mut self) {
        // SAFETY: `raw` came from `Box::into_raw`, and once unregistered nothing else points to it.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.raw);
            drop(Box::from_raw(self.raw));
        }
    }
}

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: Some(nothing),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(nothing_with),
    xFileSize: Some(file_size),
    xLock: Some(nothing_with),
    xUnlock: Some(nothing_with),
    xCheckReservedLock: Some(no_other_lock),
    xFileControl: Some(no_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    _: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    flags_out: *mut c_int,
) -> c_int {
    let is_main = flags & ffi::SQLITE_OPEN_MAIN_DB != 0;
    let base = sqlite3_file { pMethods: if is_main { &METHODS } else { std::ptr::null() } };
    // SAFETY: SQLite passes our VFS, `szOsFile` aligned bytes for the file, and null or a place for the flags.
    unsafe {
        file.cast::<Handle>().write(Handle { base, file: (*vfs).pAppData.cast() });
        if !flags_out.is_null() {
            flags_out.write(flags);
        }
    }
    if is_main { ffi::SQLITE_OK } else { ffi::SQLITE_CANTOPEN }
}

unsafe extern "C" fn access(_: *mut sqlite3_vfs, _: *const c_char, _: c_int, exists: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a place for the answer.
    unsafe { exists.write(0) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn full_path(_: *mut sqlite3_vfs, _: *const c_char, _: c_int, path: *mut c_char) -> c_int {
    const PATH: &CStr = c"catalog";
    // SAFETY: SQLite passes room for `mxPathname` bytes, which is more than this.
    unsafe { path.copy_from_nonoverlapping(PATH.as_ptr(), PATH.count_bytes() + 1) };
    ffi::SQLITE_OK
}

/// # Safety
/// `handle` was set up by `open`, and its VFS is still registered.
unsafe fn file_of<'a>(handle: *mut sqlite3_file) -> &'a dyn File {
    // SAFETY: `open` put a `Handle` there, and the VFS keeps the file alive.
    unsafe { &**(*handle.cast::<Handle>()).file }
}

unsafe extern "C" fn read(handle: *mut sqlite3_file, buffer: *mut c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite passes an open file and `length` bytes of its own, which are zeroed before they are borrowed.
    let (file, bytes) = unsafe {
        buffer.cast::<u8>().write_bytes(0, length as usize);
        (file_of(handle), std::slice::from_raw_parts_mut(buffer.cast::<u8>(), length as usize))
    };
    match file.read(offset as u64, bytes) {
        Err(_) => UNREADABLE,
        Ok(()) if offset as u64 + length as u64 > file.length() => ffi::SQLITE_IOERR_SHORT_READ,
        Ok(()) => ffi::SQLITE_OK,
    }
}

fn written(result: Result<()>) -> c_int {
    result.map_or(ffi::SQLITE_IOERR_WRITE, |()| ffi::SQLITE_OK)
}

unsafe extern "C" fn write(handle: *mut sqlite3_file, buffer: *const c_void, length: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite passes an open file and `length` bytes of a page.
    let (file, bytes) = unsafe { (file_of(handle), std::slice::from_raw_parts(buffer.cast::<u8>(), length as usize)) };
    written(file.write(offset as u64, bytes))
}

unsafe extern "C" fn truncate(handle: *mut sqlite3_file, length: i64) -> c_int {
    // SAFETY: SQLite passes an open file.
    let file = unsafe { file_of(handle) };
    written(file.truncate(length as u64))
}

unsafe extern "C" fn file_size(handle: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: SQLite passes an open file and a place for the answer.
    unsafe { size.write(file_of(handle).length() as i64) };
    ffi::SQLITE_OK
}

unsafe extern "C" fn no_other_lock(_: *mut sqlite3_file, is_locked: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a place for the answer.
    unsafe { is_locked.write(0) };
    ffi::SQLITE_OK
}

extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn nothing(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn nothing_with(_: *mut sqlite3_file, _: c_int) -> c_int {
    ffi::SQLITE_OK
}

extern "C" fn no_control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    crate::code::BLOCK_BYTES as c_int
}

extern "C" fn characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}
