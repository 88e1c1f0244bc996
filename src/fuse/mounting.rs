//! Making the mount. Root calls the kernel itself, since `fuser` knows only some of
//! its flags. Anyone else goes through `fuser` and fusermount3.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fuser::{Config, MountOption, Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{geteuid, getgid, getuid};

use super::adapter::Adapter;

/// Reads and writes block their thread, and the rest should not wait for them.
const THREADS: usize = 16;

pub struct Options {
    /// What `df` and `findmnt` show as the source.
    pub source: String,
    pub access: SessionACL,
    pub flags: MountFlags,
    /// For the kernel's security module, such as `context=...`.
    pub labels: Vec<String>,
    /// A device to mount as `fuseblk` on, which is how the kernel can be made to pass `sync` on.
    pub block_device: Option<PathBuf>,
}

fn config(options: &Options, access: SessionACL) -> Config {
    let flags = options.flags;
    let chosen = [
        (flags.contains(MountFlags::RDONLY), MountOption::RO),
        (!flags.contains(MountFlags::NOSUID), MountOption::Suid),
        (!flags.contains(MountFlags::NODEV), MountOption::Dev),
        (flags.contains(MountFlags::NOEXEC), MountOption::NoExec),
        (flags.contains(MountFlags::SYNCHRONOUS), MountOption::Sync),
        (flags.contains(MountFlags::DIRSYNC), MountOption::DirSync),
        (flags.contains(MountFlags::NOATIME), MountOption::NoAtime),
        (flags.contains(MountFlags::NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".into())),
        (true, MountOption::FSName(options.source.clone())),
        // fuser passes `Subtype` to fusermount3 only; as a plain option the kernel takes it too.
        (true, MountOption::CUSTOM("subtype=mendfs".into())),
        (true, MountOption::DefaultPermissions),
    ];
    let mut config = Config::default();
    config.mount_options = chosen.into_iter().filter_map(|(is_on, option)| is_on.then_some(option)).collect();
    config.mount_options.extend(options.labels.iter().cloned().map(MountOption::CUSTOM));
    config.acl = access;
    config.n_threads = Some(THREADS);
    config
}

fn mount_directly(mountpoint: &Path, options: &Options) -> io::Result<File> {
    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let (descriptor, user, group) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let mut data =
        format!("fd={descriptor},rootmode=40000,user_id={user},group_id={group},default_permissions,subtype=mendfs");
    if options.access != SessionACL::Owner {
        data += ",allow_other";
    }
    for label in &options.labels {
        data += &format!(",{label}");
    }
    let (source, kind) = match &options.block_device {
        Some(path) => (path.as_os_str(), "fuseblk"),
        None => (OsStr::from_bytes(options.source.as_bytes()), "fuse"),
    };
    rustix::mount::mount(source, mountpoint, kind, options.flags, CString::new(data)?.as_c_str())?;
    Ok(device)
}

pub(super) fn start_session(adapter: Adapter, mountpoint: &Path, options: &Options) -> io::Result<Session<Adapter>> {
    let mounted = if geteuid().is_root() { mount_directly(mountpoint, options) } else { Err(Errno::PERM.into()) };
    let device = match mounted {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && options.block_device.is_none() => {
            return Session::new(adapter, mountpoint, &config(options, options.access));
        }
        other => other?,
    };
    // Without allow_other the kernel keeps others out. If fuser did that too, it could not allow id-mapped mounts.
    let access = if options.access == SessionACL::Owner { SessionACL::All } else { options.access };
    let session = Session::from_fd(adapter, device.into(), access, config(options, access));
    if session.is_err() {
        let _ = rustix::mount::unmount(mountpoint, UnmountFlags::DETACH);
    }
    session
}

/// Gives a mount other flags. Only root may.
pub fn remount(mountpoint: &Path, flags: MountFlags) -> io::Result<()> {
    Ok(rustix::mount::mount_remount(mountpoint, flags, "")?)
}
