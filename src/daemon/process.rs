//! What a process must do to become a daemon before it opens any disk.

use signal_hook::iterator::Signals;

use super::launcher::Launcher;
use crate::base::error::{Context, Result};

pub struct Process {
    pub(super) launcher: Launcher,
    /// It catches none yet, so that a mount that is slow to start can be interrupted.
    pub(super) signals: Signals,
}

impl Process {
    pub fn prepare() -> Result<Self> {
        // A handler writes to a pipe on whichever thread it runs, so the launcher must have that pipe too.
        let signals = Signals::new::<_, i32>([]).context("cannot catch signals")?;
        let launcher = Launcher::start().context("cannot start a thread")?;
        // Writing pages back waits for this process, so the kernel must not make it wait for that in turn when memory
        // is short. Threads inherit the mark from here on; the launcher and its programs do not have it.
        // It takes CAP_SYS_RESOURCE and Linux 5.6.
        let _ = rustix::process::configure_io_flusher_behavior(true);
        Ok(Self { launcher, signals })
    }
}
