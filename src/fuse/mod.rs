//! Translates between `fuser` and `fs`, and makes the mount.

mod acknowledge;
mod adapter;
mod caller;
mod convert;
mod crew;
mod last_pages;
mod mapped;
mod mounting;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use fuser::{InitFlags, KernelConfig, Session};

use self::acknowledge::Acknowledge;
pub use self::last_pages::LastPages;
use self::last_pages::Writeback;
pub use self::mounting::{Options, remount};
use crate::fs::{AccessTimes, Fs, Habits};

/// `FUSE_ASYNC_DIO` is left out on purpose. With it the kernel completes an asynchronous direct write without the
/// fsync that `O_SYNC` asks for, and keeps the old pages that a reader cached while the write was on its way.
const WANTED: [InitFlags; 8] = [
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_ALLOW_IDMAP,
];
const REQUEST_BYTES_MAX: u32 = 1 << 20;
/// Readahead and writeback may take this many threads.
const BACKGROUND_REQUESTS_MAX: u16 = 10;

pub struct Mounted(Session<adapter::Adapter>);

fn negotiate(config: &mut KernelConfig, habits: Habits) {
    if habits.access_times == AccessTimes::Never {
        let _ = config.add_capabilities(InitFlags::FUSE_CACHE_SYMLINKS);
    }
    // One at a time, since a set is refused whole if the kernel lacks any of it.
    for capability in WANTED {
        let _ = config.add_capabilities(capability);
    }
    let _ = config.set_max_write(REQUEST_BYTES_MAX);
    let _ = config.set_max_background(BACKGROUND_REQUESTS_MAX);
    let _ = config.set_congestion_threshold(BACKGROUND_REQUESTS_MAX);
}

pub fn mount(fs: Arc<Fs>, mountpoint: &Path, options: &Options) -> io::Result<(Mounted, LastPages)> {
    let (mapped, queue) = mapped::channel();
    let crew = Arc::new(crew::Crew::default());
    let acknowledge = Acknowledge::new(fs.clone());
    let writeback = Arc::new(Writeback::default());
    let adapter = adapter::Adapter::new(fs.clone(), acknowledge.clone(), mapped, writeback.clone(), crew.clone());
    let session = mounting::start_session(adapter, mountpoint, options)?;
    crew.linger_at(session.as_fd().try_clone_to_owned()?);
    queue.serve(fs.clone(), acknowledge, session.notifier())?;
    let device = session.as_fd().try_clone_to_owned()?;
    let last_pages = LastPages { fs, writeback, notifier: session.notifier(), device };
    Ok((Mounted(session), last_pages))
}

impl Mounted {
    /// Answers the kernel until the filesystem is unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
