//! A small process that breaks the connection to the kernel when the daemon dies.
//!
//! The kernel does that by itself once `/dev/fuse` is closed. But a thread that asks it for mapped pages waits, beyond
//! the reach of any signal, until the other threads have taken them. If those are killed it waits for ever and keeps
//! the device open, so that the daemon never ends and the mount hangs. Only someone outside can end that wait.

use std::fs::File;
use std::io;
use std::os::fd::{IntoRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::launcher::Launcher;

/// It waits for the end of its input, and writes to the connection's `abort` file.
/// That does nothing if the connection has gone, even if another has its number by then.
const SCRIPT: &str = "trap '' TERM INT HUP; read -r line; echo 1";

/// The kernel's list of connections, mounted for this process alone. Only root may do that.
fn mount_connections() -> io::Result<OwnedFd> {
    let context = rustix::mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    rustix::mount::fsconfig_create(&context)?;
    Ok(rustix::mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

fn open_abort_file(connection: &str) -> io::Result<File> {
    let path = format!("{connection}/abort");
    if let Ok(file) = File::options().write(true).open(format!("/sys/fs/fuse/connections/{path}")) {
        return Ok(file);
    }
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(mount_connections()?, path, flags, Mode::empty())?.into())
}

fn spawn(connection: &str) -> io::Result<()> {
    let (input, lifeline) = io::pipe()?;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", SCRIPT]).env_clear().process_group(0);
    command.stdin(input).stdout(open_abort_file(connection)?).stderr(Stdio::null());
    command.spawn()?;
    // It stays open until the launcher's threads end. The thread that may be stuck is not one of them.
    let _ = lifeline.into_raw_fd();
    Ok(())
}

/// `device` is the mount's `major:minor`.
pub fn start(launcher: &Launcher, device: &str) -> io::Result<()> {
    let number = |text: &str| text.parse::<u32>().map_err(|_| io::ErrorKind::InvalidInput);
    let (major, minor) = device.split_once(':').ok_or(io::ErrorKind::InvalidInput)?;
    let connection = (number(major)? << 20 | number(minor)?).to_string();
    launcher.run(move || spawn(&connection))
}
