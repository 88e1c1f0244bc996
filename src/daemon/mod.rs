//! A mounted pool's life: mount, serve, and commit everything at the end.

mod alerts;
mod inherited;
mod launcher;
mod logger;
mod options;
mod process;
mod system;
mod watchdog;

use std::io::Write;
use std::os::fd::AsFd;
use std::path::Path;

use std::sync::Arc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub use self::inherited::withhold_descriptors;
use self::launcher::Launcher;
pub use self::logger::start_logging;
pub use self::options::Options;
pub use self::process::Process;
pub use self::system::detach_mount;
use crate::base::error::{Context, Error, Result};
use crate::base::text::{counted, show};
use crate::control::{self, Mount};
use crate::fs::Fs;
use crate::fuse;
use crate::upkeep::Upkeep;

/// Set for a daemon that is to write a byte to stdout when it is ready, and then leave its terminal.
pub const DETACH_VARIABLE: &str = "MENDFS_DETACH";

enum End {
    Unmounted(std::io::Result<()>),
    Signalled,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop).context("cannot start a thread")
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
    // Not before the mount is made: an automounter blocks whoever is outside its own process group.
    let _ = rustix::process::setsid();
    let mut starter = std::fs::File::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    logger::switch_to_syslog();
    silence_output()?;
    launcher.run(silence_output)?;
    let _ = starter.write_all(b"\n");
    Ok(())
}

fn start_threads(fs: &Arc<Fs>, upkeep: &Arc<Upkeep>, options: &Options) -> Result<()> {
    let start = |name: &str, work: fn(&Upkeep)| {
        let upkeep = upkeep.clone();
        spawn(name, move || work(&upkeep))
    };
    start("watcher", Upkeep::run_watcher)?;
    start("reporter", Upkeep::run_reporter)?;
    start("doorkeeper", Upkeep::run_doorkeeper)?;
    if !options.is_read_only() {
        let fs = fs.clone();
        spawn("committer", move || fs.run_committer())?;
        start("compactor", Upkeep::run_compactor)?;
        start("worker", Upkeep::run_worker)?;
    }
    let (fs, upkeep, cache_bytes) = (fs.clone(), upkeep.clone(), options.catalog_cache_bytes);
    spawn("warmer", move || fs.warm_catalog(cache_bytes, || !upkeep.is_closed()))
}

fn mount(
    launcher: &Launcher,
    fs: &Arc<Fs>,
    mountpoint: &Path,
    options: &Options,
) -> Result<(fuse::Mounted, fuse::LastPages)> {
    let block_device = options.on_block_device.then(|| launcher.run(system::attach_block_device)).transpose()?;
    let fuse_options = fuse::Options {
        source: options.source.clone().unwrap_or_else(|| "mendfs".to_owned()),
        access: options.access,
        flags: options.flags(),
        labels: options.labels.clone(),
        block_device,
    };
    let mounted = fuse::mount(fs.clone(), mountpoint, &fuse_options);
    if let Some(device) = fuse_options.block_device {
        launcher.run(move || system::detach_block_device(&device));
    }
    mounted.map_err(|cause| system::explain_mount_failure(mountpoint, options, &cause))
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
    let (mounted, last_pages) = mount(&launcher, fs, mountpoint, options)?;
    let own: Mount = control::mounts()
        .into_iter()
        .find(|mount| mount.mountpoint == mountpoint)
        .ok_or_else(|| Error::failed("the mount vanished at once"))?;
    system::tune(&own, fs.space().total_bytes);
    if let Err(cause) = watchdog::start(&launcher, &own.device) {
        log::debug!("if the daemon is killed, its mount may hang until umount -f: {cause}");
    }
    let _server = control::Server::start(upkeep.clone(), &own)?;
    start_threads(fs, upkeep, options)?;
    let unmounted = ended.clone();
    spawn("session", move || drop(unmounted.send(End::Unmounted(mounted.run()))))?;
    spawn("signals", move || signals.forever().for_each(|_| drop(ended.try_send(End::Signalled))))?;
    if !options.on_block_device {
        let (source, mountpoint) =
            (options.source.clone().unwrap_or_else(|| "mendfs".to_owned()), mountpoint.to_owned());
        launcher.run(move || system::register_with_umount(&source, &mountpoint, "fuse.mendfs"));
    }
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
    let alerts = alerts::Alerts::start(&process.launcher, options, fs.store().pool(), mountpoint.into())?;
    let upkeep = Arc::new(
        Upkeep::new(fs.clone(), Some(mountpoint.into()), alerts.listener()).with_remedies(options.remedies.clone()),
    );
    fs.set_habits(options.habits());
    fs.set_snapshot_folder(options.snapshot_folder.as_encoded_bytes());
    upkeep.forget_offline_disks_in_use();
    upkeep.note_drives();
    if fs.store().is_writable() {
        fs.commit()?;
    }
    if !options.salvage {
        fs.store().roster().ride_out_outages(options.outage_wait);
    }
    let status = upkeep.status();
    status.warnings().into_iter().chain(upkeep.snapshot_folder_warning()).for_each(|warning| log::warn!("{warning}"));
    if let Some(command) = status.next_command.as_ref().filter(|_| status.missing().next().is_some()) {
        let can_lose = counted(status.can_lose, "more disk");
        log::warn!("the pool is degraded and can lose {can_lose}. Put in an empty disk and run: {command}");
    }
    let served = run_mounted(process, &fs, &upkeep, mountpoint, options);
    upkeep.close();
    upkeep.report_lost_pages();
    // A mount whose daemon could not get as far as serving it must not stay.
    if served.is_err()
        && control::mounts().iter().any(|mount| mount.mountpoint == mountpoint && control::daemon_pid(mount).is_none())
    {
        let _ = detach_mount(mountpoint);
    }
    let closed = fs.close();
    alerts.finish();
    served.and(closed)
}
