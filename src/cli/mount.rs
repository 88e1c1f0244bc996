//! `mendfs mount`, and the same from an fstab line.
//!
//! To go into the background, the command starts itself again and waits for that
//! process to say that the mount is ready.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::Exit;
use super::arguments::{Mount, MountHelper};
use super::config::Config;
use super::extract::salvage;
use super::paths::{self, canonical};
use super::pool::{self, Pool};
use super::remount::{present_options, remount};
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::patience::answers;
use crate::base::text::show;
use crate::control;
use crate::daemon::{self, DETACH_VARIABLE, Options};
use crate::disk::Settings;
use crate::fs::Fs;
use crate::store::Strictness;
use crate::upkeep::check_empty;

fn not_a_mountpoint(path: &Path) -> Error {
    Error::usage(format!(
        "{} is a disk of a pool, not a mountpoint. The order is: mendfs mount DIR... MOUNTPOINT",
        show(path)
    ))
}

fn check_places(directories: &[PathBuf], mountpoint: &Path, options: &Options) -> Result<()> {
    let own = show(mountpoint);
    let entries = std::fs::read_dir(mountpoint)
        .map_err(|cause| Error::failed(format!("cannot mount on {own}: {cause}. Name an empty directory last")))?;
    let names: Vec<_> = entries.flatten().take(64).map(|entry| entry.file_name()).collect();
    if names.iter().any(|name| name == "label.0") {
        return Err(not_a_mountpoint(mountpoint));
    }
    for directory in directories.iter().chain(&options.remedies.spare) {
        if mountpoint.starts_with(directory) {
            return Err(Error::usage(format!(
                "the mountpoint {own} lies within the backing directory {}. Choose one outside",
                show(directory)
            )));
        } else if directory.starts_with(mountpoint) {
            return Err(Error::usage(format!(
                "the backing directory {} lies within the mountpoint {own}. Choose another mountpoint",
                show(directory)
            )));
        }
    }
    if let Some(program) = &options.on_event
        && (program.is_dir() || rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_err())
    {
        return Err(Error::usage(format!(
            "on_event={} is not a program that can be run. Give its full path",
            show(program)
        )));
    }
    if let Some(name) = names.first() {
        log::warn!(
            "the mountpoint {own} is not empty: it holds {}, which the pool hides while it is mounted",
            show(name)
        );
    }
    // A spare that is unusable is no reason to keep a machine from booting.
    if let Some(spare) = &options.remedies.spare
        && answers(spare)
        && let Err(error) = check_empty(spare, true)
    {
        log::warn!("the spare is of no use as it is: {error}");
    }
    Ok(())
}

/// Clears away what a killed daemon left on the mountpoint. Returns whether a live pool is there.
fn clear_dead_mounts(mountpoint: &Path) -> Result<bool> {
    while control::mounts().iter().any(|mount| mount.mountpoint == mountpoint) {
        if !matches!(rustix::fs::statvfs(mountpoint), Err(Errno::NOTCONN | Errno::CONNABORTED)) {
            return Ok(true);
        }
        daemon::detach_mount(mountpoint)?;
    }
    Ok(false)
}

fn start_in_background() -> Result<Exit> {
    let (mut words, doing) = (std::env::args_os(), "cannot start the daemon");
    let mut command = Command::new(std::env::current_exe().context(doing)?);
    command
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .env(DETACH_VARIABLE, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    daemon::withhold_descriptors();
    let mut child = command.spawn().context(doing)?;
    if child.stdout.take().is_some_and(|mut ready| ready.read_exact(&mut [0]).is_ok()) {
        return Ok(Exit::Done);
    }
    let status = child.wait().context(doing)?;
    let exits = [Exit::Failed, Exit::Usage, Exit::DataLost];
    exits
        .into_iter()
        .find(|exit| status.code() == Some(*exit as i32))
        .ok_or_else(|| Error::failed(format!("{doing}: {status}")))
}

fn run(paths: &[PathBuf], mountpoint: &Path, mut options: Options, foreground: bool) -> Result<Exit> {
    let is_detaching = std::env::var_os(DETACH_VARIABLE).is_some();
    if !foreground && !is_detaching {
        return start_in_background();
    }

    let mountpoint = canonical(mountpoint);
    let already = |place: &Path| {
        Error::failed(format!("the pool is already mounted on {}. Use that, or unmount it first", show(place)))
    };
    let mut directories = paths::directories(paths)?;
    if clear_dead_mounts(&mountpoint)? {
        let other = Error::failed(format!(
            "another pool is mounted on {}. Unmount it, or choose another mountpoint",
            show(&mountpoint)
        ));
        return Err(pool::holder(&directories).map_or(other, |mount| already(&mount.mountpoint)));
    }
    // mount -a knows a mounted line by its source.
    if let [source] = paths {
        options.source.get_or_insert_with(|| source.to_string_lossy().into_owned());
    }
    options.remedies.spare = options.remedies.spare.as_deref().map(canonical);
    options.on_event =
        options.on_event.as_deref().map(|program| std::path::absolute(program).unwrap_or_else(|_| program.into()));
    check_places(&directories, &mountpoint, &options)?;
    // A spare that has been used is one of the disks now.
    directories.extend(
        options
            .remedies
            .spare
            .clone()
            .filter(|spare| !directories.contains(spare) && (!answers(spare) || check_empty(spare, false).is_err())),
    );
    std::env::set_current_dir("/").context("cannot leave the working directory")?;
    let process = daemon::Process::prepare()?;
    let settings = Settings { timeout: options.disk_timeout, ..Settings::new(!options.is_read_only()) };
    let strictness = if options.salvage { Strictness::Salvage } else { Strictness::Whole };
    match pool::open(&directories, settings, strictness)? {
        Pool::Mounted(mount) => Err(already(&mount.mountpoint)),
        // The last directory was taken for the mountpoint, and is that of a disk that did not come up.
        Pool::Offline(store) if store.config().members().any(|(_, member)| member.path() == mountpoint) => {
            store.close().and(Err(not_a_mountpoint(&mountpoint)))
        }
        Pool::Offline(store) => {
            log::set_max_level(log::LevelFilter::Info);
            let fs = if options.salvage { salvage(store)? } else { Fs::open(store)? };
            daemon::serve(process, fs, &mountpoint, &options).map(|()| Exit::Done)
        }
    }
}

pub fn mount(arguments: &Mount) -> Result<Exit> {
    let Some((mountpoint, named)) = arguments.paths.split_last() else { unreachable!("the paths are required") };
    if Options::parse(&arguments.options, false)?.is_remount {
        let lists = [vec![present_options(mountpoint)], arguments.options.clone()].concat();
        return remount(mountpoint, &Options::parse(&lists, false)?);
    }
    let config = match (&arguments.config, named) {
        (Some(file), []) => Config::read(file)?,
        (None, [_, ..]) => Config { disks: named.to_vec(), ..Config::default() },
        (Some(_), _) => return Err(Error::usage("--config names the directories. Give only the mountpoint beside it")),
        (None, []) => {
            return Err(Error::usage("the directories and the <MOUNTPOINT> are both needed. See mendfs mount --help"));
        }
    };
    let mut options = Options::parse(&[vec![config.options], arguments.options.clone()].concat(), false)?;
    options.event_variables = config.variables;
    if std::env::var_os(DETACH_VARIABLE).is_none() {
        config.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }
    run(&config.disks, mountpoint, options, arguments.foreground)
}

pub fn from_fstab(arguments: MountHelper) -> Result<Exit> {
    let (options, paths) = (Options::parse(&arguments.options, arguments.sloppy)?, [arguments.source]);
    if options.is_remount {
        return if arguments.fake { Ok(Exit::Done) } else { remount(&arguments.mountpoint, &options) };
    }
    let is_mounted = pool::holder(&paths::directories(&paths)?)
        .is_some_and(|mount| mount.mountpoint == canonical(&arguments.mountpoint));
    if arguments.fake || is_mounted { Ok(Exit::Done) } else { run(&paths, &arguments.mountpoint, options, false) }
}
