//! The helper that umount(8) runs.
//!
//! The kernel does not wait for a FUSE daemon, so without this `umount` returns before
//! the last commit, and a shutdown finds the pool's disks still busy.

use std::process::Command;
use std::time::{Duration, Instant};

use super::Exit;
use super::arguments::UnmountHelper;
use super::holders::processes_with;
use super::paths::canonical;
use crate::base::error::{Context, Result};
use crate::base::text::show;
use crate::control;

/// Less than the 90 seconds that systemd gives a mount unit.
const EXIT_WAIT: Duration = Duration::from_secs(80);
/// After this long, it looks whether a container is what keeps the daemon alive.
const LOOK_WAIT: Duration = Duration::from_secs(2);

/// A process that has ended has no program, even before its parent has collected it.
fn is_running(pid: u32) -> bool {
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok()
}

pub fn unmount(arguments: &UnmountHelper) -> Result<Exit> {
    let mountpoint = canonical(&arguments.mountpoint);
    let (own, others): (Vec<_>, Vec<_>) =
        control::mounts().into_iter().partition(|mount| mount.mountpoint == mountpoint);
    // A daemon lives on for as long as it has a bind mount or open files.
    let daemon = own
        .first()
        .filter(|own| !arguments.lazy && others.iter().all(|other| other.device != own.device))
        .and_then(control::daemon_pid);
    let flags = [(arguments.lazy, "-l"), (arguments.force, "-f")];
    let status = Command::new("/bin/umount")
        .args(["-i", "-c"])
        .args(flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)))
        .arg(&mountpoint)
        .status()
        .context("cannot run /bin/umount")?;
    if !status.success() {
        return Ok(Exit::Failed);
    }
    let started = Instant::now();
    let mut has_looked = false;
    while daemon.is_some_and(is_running) {
        if started.elapsed() > EXIT_WAIT {
            log::warn!("the daemon of {} is still running", show(&mountpoint));
            break;
        }
        if started.elapsed() > LOOK_WAIT && !std::mem::replace(&mut has_looked, true) {
            let processes = own.first().map(|own| processes_with(&own.device)).unwrap_or_default();
            if !processes.is_empty() {
                log::warn!("the pool stays mounted in the mount namespace of {}", processes.join(", "));
                break;
            }
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(Exit::Done)
}
