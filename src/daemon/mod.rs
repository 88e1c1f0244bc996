//! A mounted pool's life: mount, serve, and commit everything at the end.

mod alerts;
mod launcher;
mod logger;
mod options;
mod process;
mod watchdog;

use std::io::Write;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustix::mount::UnmountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::launcher::Launcher;
pub use self::logger::start_logging;
pub use self::options::Options;
pub use self::process::Process;
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::text::{counted, show};
use crate::control::{self, Mount};
use crate::fs::Fs;
use crate::fuse;
use crate::upkeep::{Spare, Upkeep};

/// Set for a daemon that is to write a byte to stdout when it is ready, and then leave its terminal.
pub const DETACH_VARIABLE: &str = "MENDFS_DETACH";
/// Enough to keep several disks busy. Only root may set it.
const READAHEAD_KIB: &str = "8192";

enum End {
    Unmounted(std::io::Result<()>),
    Signalled,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop).context("cannot start a thread")
}

/// Takes a mount away even if it is in use.
pub fn detach_mount(mountpoint: &Path) -> Result<()> {
    let doing = format!("cannot unmount {}", show(mountpoint));
    match rustix::mount::unmount(mountpoint, UnmountFlags::DETACH) {
        Err(Errno::PERM) => {
            let output =
                Command::new("fusermount3").args(["-u", "-z", "--"]).arg(mountpoint).output().context(&doing)?;
            if output.status.success() {
                Ok(())
            } else {
                Err(String::from_utf8_lossy(output.stderr.trim_ascii())).context(doing)
            }
        }
        other => other.context(doing),
    }
}

fn explain_mount_failure(mountpoint: &Path, options: &Options, cause: &std::io::Error) -> Error {
    let cause = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    let advice = match device.map_err(|error| error.kind()) {
        Err(std::io::ErrorKind::NotFound) => "Load the module with modprobe fuse, or pass /dev/fuse into the container",
        Err(_) => "Allow this user to read and write /dev/fuse",
        Ok(_) if Command::new("fusermount3").arg("-V").output().is_err() => {
            "Install fusermount3 (package fuse3), or mount as root"
        }
        Ok(_) if options.access != fuser::SessionACL::Owner && cause.contains("allow_") => {
            "Add the line user_allow_other to /etc/fuse.conf"
        }
        Ok(_) if cause.contains("Operation not permitted") => {
            "Make fusermount3 setuid root, or in a container allow mounts (CAP_SYS_ADMIN)"
        }
        Ok(_) => "Use a mountpoint that you own, or mount as root",
    };
    Error::failed(format!("cannot mount on {}: {cause}. {advice}", show(mountpoint)))
}

/// Points the calling thread's stdout and stderr at nothing.
fn silence_output() -> std::io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stderr(&null)?;
    Ok(rustix::stdio::dup2_stdout(&null)?)
}

fn announce_ready(launcher: &Launcher) -> std::io::Result<()> {
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    if std::env::var_os(DETACH_VARIABLE).is_none() {
        return Ok(());
    }
    let mut starter = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    logger::switch_to_syslog();
    silence_output()?;
    launcher.run(silence_output)?;
    let _ = starter.write_all(b"\n");
    Ok(())
}

fn start_threads(fs: &Arc<Fs>, upkeep: &Arc<Upkeep>, options: &Options) -> Result<()> {
    let (fs, watcher, doorkeeper, worker) = (fs.clone(), upkeep.clone(), upkeep.clone(), upkeep.clone());
    spawn("watcher", move || watcher.run_watcher())?;
    spawn("doorkeeper", move || doorkeeper.run_doorkeeper())?;
    if !options.read_only {
        let spare = options.spare.clone().map(|path| Spare { path, wait: options.spare_wait });
        let compactor = upkeep.clone();
        spawn("compactor", move || compactor.run_compactor())?;
        spawn("committer", move || fs.run_committer())?;
        spawn("worker", move || worker.run_worker(spare))?;
    }
    Ok(())
}

/// Ends a mount that programs may still be using, even if it has been unmounted lazily.
fn leave(launcher: &Launcher, own: &Mount, last_pages: &fuse::LastPages) -> Result<()> {
    let is_attached = || control::mounts().contains(own);
    if is_attached() {
        // This sends changed pages in long runs, where `save` would fetch them one by one.
        let _ = std::fs::File::open(&own.mountpoint).map(rustix::fs::syncfs);
    }
    let saved = last_pages.save();
    let mountpoint = own.mountpoint.clone();
    let detached = if is_attached() { launcher.run(move || detach_mount(&mountpoint)) } else { Ok(()) };
    saved.and(detached)
}

fn run_mounted(
    process: Process,
    fs: &Arc<Fs>,
    upkeep: &Arc<Upkeep>,
    mountpoint: &Path,
    options: &Options,
) -> Result<()> {
    let (ended, end) = flume::bounded(2);
    let Process { launcher, mut signals } = process;
    for signal in [SIGTERM, SIGINT, SIGHUP] {
        signals.add_signal(signal).context("cannot catch signals")?;
    }
    let source = options.source.clone().unwrap_or_else(|| "mendfs".to_owned());
    let fuse_options =
        fuse::Options { source, access: options.access, flags: options.flags(), synchronous: options.synchronous() };
    let mounted = fuse::mount(fs.clone(), mountpoint, &fuse_options);
    let (mounted, last_pages) = mounted.map_err(|cause| explain_mount_failure(mountpoint, options, &cause))?;
    let own: Mount = control::mounts()
        .into_iter()
        .find(|mount| mount.mountpoint == mountpoint)
        .ok_or_else(|| Error::failed("the mount vanished at once"))?;
    let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", own.device), READAHEAD_KIB);
    if let Err(cause) = watchdog::start(&launcher, &own.device) {
        log::debug!("if the daemon is killed, its mount may hang until umount -f: {cause}");
    }
    let _server = control::Server::start(upkeep.clone(), &own)?;
    start_threads(fs, upkeep, options)?;
    let unmounted = ended.clone();
    spawn("session", move || drop(unmounted.send(End::Unmounted(mounted.run()))))?;
    spawn("signals", move || signals.forever().for_each(|_| drop(ended.try_send(End::Signalled))))?;
    announce_ready(&launcher).context("cannot leave the terminal")?;
    log::info!("pool {} is mounted on {}", fs.store().pool(), show(mountpoint));

    let end = end.recv().unwrap_or(End::Signalled);
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
    upkeep.close();
    match end {
        End::Unmounted(result) => result.map(|()| fs.forget_all()).context("the connection to the kernel broke"),
        End::Signalled => leave(&launcher, &own, &last_pages),
    }
}

/// Serves the pool on `mountpoint`, which is canonical, until it is unmounted or the process is told to end.
pub fn serve(process: Process, fs: Fs, mountpoint: &Path, options: &Options) -> Result<()> {
    let fs = Arc::new(fs);
    let alerts =
        alerts::Alerts::start(&process.launcher, options.on_event.clone(), fs.store().pool(), mountpoint.into())?;
    let upkeep = Arc::new(Upkeep::new(fs.clone(), Some(mountpoint.into()), alerts.listener()));
    let status = upkeep.status();
    status.warnings().iter().for_each(|warning| log::warn!("{warning}"));
    if let Some(command) = status.next_command.as_ref().filter(|_| status.missing().next().is_some()) {
        let can_lose = counted(status.can_lose, "more disk");
        log::warn!("the pool is degraded and can lose {can_lose}. Put in an empty disk and run: {command}");
    }
    let served = run_mounted(process, &fs, &upkeep, mountpoint, options);
    upkeep.close();
    let closed = fs.close();
    alerts.finish();
    served.and(closed)
}
