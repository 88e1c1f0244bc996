//! Translates between `fuser` and `fs`, and makes the mount.

mod adapter;
mod convert;
mod mapped;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, Session, SessionACL};

use crate::fs::Fs;

/// Reads and writes block their thread, and the rest should not wait for them.
const THREADS: usize = 16;

pub struct Options {
    /// What `df` and `findmnt` show as the source.
    pub source: String,
    pub access: SessionACL,
    pub flags: Vec<MountOption>,
}

pub struct Mounted(Session<adapter::Adapter>);

pub fn mount(fs: Arc<Fs>, mountpoint: &Path, options: &Options) -> io::Result<Mounted> {
    let mut config = Config::default();
    // fuser passes `Subtype` to fusermount3 only; as a plain option the kernel takes it too.
    let own = [
        MountOption::FSName(options.source.clone()),
        MountOption::CUSTOM("subtype=mendfs".into()),
        MountOption::DefaultPermissions,
    ];
    config.mount_options = own.into_iter().chain(options.flags.iter().cloned()).collect();
    (config.acl, config.n_threads) = (options.access, Some(THREADS));
    let (mapped, queue) = mapped::channel();
    let session = Session::new(adapter::Adapter::new(fs.clone(), mapped), mountpoint, &config)?;
    queue.serve(fs, session.notifier())?;
    Ok(Mounted(session))
}

impl Mounted {
    /// Answers the kernel until the filesystem is unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
