//! What a mount needs of the system beside the mount itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;

use super::Options;
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::text::show;
use crate::control::Mount;

/// The daemon reads ahead by itself. More here would only make each touch of a mapped file dearer.
const READAHEAD_KIB: &str = "512";
/// So much may wait in mapped pages. It is lost if the pool turns out full, before the program can be told.
const DIRTY_BYTES_MAX: u64 = 256 << 20;
const DIRTY_SHARE_DIVISOR: u64 = 16;

/// Runs a program, and returns what it printed.
fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let doing = format!("cannot run {}", show(command.get_program()));
    let output = command.output().context(doing)?;
    if output.status.success() {
        Ok(output.stdout.trim_ascii().to_vec())
    } else {
        Err(Error::failed(String::from_utf8_lossy(output.stderr.trim_ascii()).into_owned()))
    }
}

/// Takes a mount away even if it is in use.
pub fn detach_mount(mountpoint: &Path) -> Result<()> {
    let doing = format!("cannot unmount {}", show(mountpoint));
    match rustix::mount::unmount(mountpoint, UnmountFlags::DETACH) {
        Err(Errno::PERM) => {
            output_of(Command::new("fusermount3").args(["-u", "-z", "--"]).arg(mountpoint)).map(drop).context(doing)
        }
        other => other.context(doing),
    }
}

/// Only root may, and the mount works without.
pub(super) fn tune(mount: &Mount, pool_bytes: u64) {
    let dirty_bytes = (pool_bytes / DIRTY_SHARE_DIVISOR).clamp(1 << 20, DIRTY_BYTES_MAX).to_string();
    for name in [mount.device.clone(), format!("{}-fuseblk", mount.device)] {
        let _ = std::fs::write(format!("/sys/class/bdi/{name}/read_ahead_kb"), READAHEAD_KIB);
        let _ = std::fs::write(format!("/sys/class/bdi/{name}/max_bytes"), &dirty_bytes);
    }
}

/// Given an absolute path, umount(8) asks the kernel only for the type `fuse`, and so misses the helper that waits
/// for the last commit. It looks further for a mount that is in its own table, so the mount is entered there.
pub(super) fn register_with_umount(source: &str, mountpoint: &Path, kind: &str) {
    let has_helper =
        ["/sbin", "/usr/sbin"].iter().any(|folder| Path::new(folder).join(format!("umount.{kind}")).exists());
    if has_helper && rustix::process::geteuid().is_root() {
        let mut command = Command::new("/bin/mount");
        command.args([
            "--fake",
            "--internal-only",
            "--no-canonicalize",
            "-t",
            kind,
            "-o",
            "x-mendfs.wait",
            "--source",
            source,
            "--target",
        ]);
        if let Err(error) = output_of(command.arg(mountpoint)) {
            log::warn!("umount may return before the last commit: {error}");
        }
    }
}

/// An empty loop device, which nothing is ever read from or written to.
pub(super) fn attach_block_device() -> Result<PathBuf> {
    let doing = "the option blkdev needs root and a loop device";
    let file = PathBuf::from(format!("/run/mendfs-{}.blkdev", std::process::id()));
    std::fs::File::create_new(&file).and_then(|file| file.set_len(1 << 20)).context(doing)?;
    let device = output_of(Command::new("losetup").args(["--find", "--show"]).arg(&file));
    let _ = std::fs::remove_file(&file);
    Ok(OsStr::from_bytes(&device.context(doing)?).into())
}

/// The device goes when its mount has.
pub(super) fn detach_block_device(device: &Path) {
    if let Err(error) = output_of(Command::new("losetup").arg("--detach").arg(device)) {
        log::warn!("{} stays attached: {error}", show(device));
    }
}

pub(super) fn explain_mount_failure(mountpoint: &Path, options: &Options, cause: &std::io::Error) -> Error {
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
