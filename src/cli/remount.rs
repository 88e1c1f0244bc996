//! `-o remount`: changing the flags of a mount, and telling its daemon.

use std::ffi::OsString;
use std::path::Path;

use super::paths::canonical;
use super::{Exit, pool};
use crate::base::error::{Errno, Error, Result};
use crate::base::mount_table::mounts_of;
use crate::base::text::show;
use crate::control::{self, Action};
use crate::daemon::Options;
use crate::fuse;

/// The options that a mount has now, as far as a remount can change them.
pub fn present_options(mountpoint: &Path) -> OsString {
    let mountpoint = canonical(mountpoint);
    let Some(mount) = mounts_of("self").into_iter().find(|mount| mount.mountpoint == mountpoint) else {
        return OsString::new();
    };
    let of_filesystem = mount.options.split(',').filter(|option| ["sync", "dirsync"].contains(option));
    // The kernel shows strictatime by showing neither of the others.
    let options: Vec<&str> = ["strictatime"]
        .into_iter()
        .chain(mount.flags.split(','))
        .chain(of_filesystem)
        .filter(|option| *option != "idmapped")
        .collect();
    options.join(",").into()
}

pub fn remount(mountpoint: &Path, options: &Options) -> Result<Exit> {
    let mountpoint = canonical(mountpoint);
    let shown = show(&mountpoint);
    let Some(mount) = control::mounts().into_iter().find(|mount| mount.mountpoint == mountpoint) else {
        return Err(Error::failed(format!("no pool is mounted on {shown}. Mount it without remount")));
    };
    let tell_daemon = || pool::call(&mount, &Action::Remount(options.habits()).into(), Vec::new(), &mut |_| true);
    let tell_kernel = || {
        fuse::remount(&mountpoint, options.flags()).map_err(|cause| {
            let advice = match Errno::from_io_error(&cause) {
                Some(Errno::BUSY) => "Close the files that are open for writing; fuser -vm shows who has them",
                _ => "Only root may remount",
            };
            Error::failed(format!("cannot remount {shown}: {cause}. {advice}"))
        })
    };
    if options.is_read_only() {
        tell_kernel()?;
        tell_daemon()?;
    } else {
        tell_daemon()?;
        tell_kernel()?;
    }
    Ok(Exit::Done)
}
