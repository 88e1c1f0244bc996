//! The options after `-o`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fuser::SessionACL;
use rustix::mount::MountFlags;

use crate::base::error::{Error, Result};
use crate::base::text::{parse_size, parse_time, show};
use crate::disk::Settings;
use crate::fs::{AccessTimes, Habits, NAME_BYTES_MAX, SNAPSHOT_FOLDER, Synchronous};
use crate::upkeep::Remedies;

const SPARE_WAIT_DEFAULT: Duration = Duration::from_secs(600);
const OUTAGE_WAIT_DEFAULT: Duration = Duration::from_secs(120);

/// For mount(8) and systemd, or what mendfs does anyway.
const IGNORED: &str = "iversion noiversion mand nomand silent loud nonempty defaults auto noauto nofail user users nouser \
    owner noowner group nogroup _netdev default_permissions atime lazytime nolazytime acl user_xattr comment \
    user_id group_id subtype seclabel blksize helper uhelper";
const LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];
const WITH_VALUE: &str = "fsname on_event spare spare_wait disk_timeout outage_wait catalog_cache snapshot_dir";

/// Each flag of the kernel's, with the options that set and clear it.
const FLAGS: [(MountFlags, &str, &str); 8] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::DIRSYNC, "dirsync", "nodirsync"),
    (MountFlags::NODIRATIME, "nodiratime", "diratime"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// Options of other FUSE filesystems, and why each does not apply.
const FOREIGN: [(&str, &str); 6] = [
    ("uid gid umask fmask dmask", "every file has its own owner and mode, as on ext4; use chown and chmod"),
    (
        "use_ino inodecalc noforget remember hard_remove nfsopenhack posix_acl xattr",
        "inode numbers, deleted files, ACLs and xattrs always work as on ext4",
    ),
    (
        "category func minfreespace moveonenospc ignorepponrename link_cow branches",
        "files are striped over the disks, and mendfs picks those by their free space",
    ),
    (
        "cache direct_io kernel_cache auto_cache dropcacheonclose attr_timeout entry_timeout negative_timeout",
        "every change passes through the kernel, so its cache is always right and always on",
    ),
    (
        "big_writes max_read max_write max_readahead async_read splice_read splice_write splice_move threads readahead fuse_msg_size",
        "mendfs chooses the sizes of requests and the number of threads itself",
    ),
    ("auto_unmount lazy-umount-mountpoint", "mounting again clears what a killed daemon has left"),
];

#[derive(Clone, Debug)]
pub struct Options {
    /// Serve whatever can be read of a pool that has lost too much. It implies `ro`.
    pub salvage: bool,
    pub access: SessionACL,
    /// But for those of the access times.
    flags: MountFlags,
    access_times: AccessTimes,
    pub labels: Vec<String>,
    pub is_remount: bool,
    pub on_block_device: bool,
    pub source: Option<String>,
    pub on_event: Option<PathBuf>,
    /// Further variables for that program.
    pub event_variables: Vec<(OsString, OsString)>,
    pub remedies: Remedies,
    pub disk_timeout: Duration,
    pub outage_wait: Duration,
    pub catalog_cache_bytes: Option<u64>,
    pub snapshot_folder: OsString,
}

fn is_among(name: &str, words: &str) -> bool {
    words.split_whitespace().any(|word| word == name)
}

fn time(name: &str, value: &OsStr, least_seconds: u64) -> Result<Duration> {
    let time = value.to_str().and_then(parse_time).filter(|time| time.as_secs() >= least_seconds);
    time.ok_or_else(|| {
        Error::usage(format!(
            "{name}={} is not a time that will do. Write it like {name}=60 or {name}=10m",
            show(value)
        ))
    })
}

fn folder_name(name: &str, value: &OsStr) -> Result<OsString> {
    if Path::new(value).file_name() == Some(value) && value.len() <= NAME_BYTES_MAX {
        return Ok(value.into());
    }
    Err(Error::usage(format!("{name}={} is not one folder's name. Write it like {name}=.history", show(value))))
}

/// Cuts a list at its commas, but for those in double quotes, which an SELinux context may have.
fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let is_separator = move |byte: &u8| {
        is_quoted ^= *byte == b'"';
        *byte == b',' && !is_quoted
    };
    list.split(is_separator).map(<[u8]>::trim_ascii).filter(|option| !option.is_empty())
}

fn unknown(name: &str, option: &[u8]) -> Error {
    let option = show(OsStr::from_bytes(option));
    let family = name.split('.').next().unwrap_or(name);
    match FOREIGN.iter().find(|(names, _)| is_among(family, names)) {
        Some((_, reason)) => {
            Error::usage(format!("the mount option '{option}' does not apply to mendfs: {reason}. Leave it out"))
        }
        None => Error::usage(format!("unknown mount option '{option}'. mendfs mount --help lists the options")),
    }
}

impl Options {
    /// Later options override earlier ones. With `sloppy`, unknown ones are passed over.
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        let mut options = Self {
            salvage: false,
            access: SessionACL::Owner,
            flags: if is_root { MountFlags::empty() } else { MountFlags::NOSUID | MountFlags::NODEV },
            access_times: AccessTimes::Never,
            labels: Vec::new(),
            is_remount: false,
            on_block_device: false,
            source: None,
            on_event: None,
            event_variables: Vec::new(),
            remedies: Remedies { wait: SPARE_WAIT_DEFAULT, ..Remedies::default() },
            disk_timeout: Settings::TIMEOUT_DEFAULT,
            outage_wait: OUTAGE_WAIT_DEFAULT,
            catalog_cache_bytes: None,
            snapshot_folder: SNAPSHOT_FOLDER.into(),
        };
        for option in lists.iter().flat_map(|list| split(list.as_bytes())) {
            let mut parts = option.splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
            let (name, value) = (parts.next().and_then(OsStr::to_str).unwrap_or("?"), parts.next());
            let is_known = match value {
                _ if is_among(name, IGNORED) || name.to_ascii_lowercase().starts_with("x-") => true,
                _ if is_among(name, WITH_VALUE) && value.is_none_or(OsStr::is_empty) => {
                    return Err(Error::usage(format!(
                        "the mount option {name} needs a value. Write it like {name}=..."
                    )));
                }
                Some(value) => options.set_value(name, value)?,
                None => options.set_switch(name),
            };
            if !is_known && !sloppy {
                return Err(unknown(name, option));
            }
        }
        if options.salvage {
            options.flags |= MountFlags::RDONLY;
        }
        Ok(options)
    }

    /// Returns whether the option is known.
    fn set_switch(&mut self, name: &str) -> bool {
        if let Some((flag, set, _)) = FLAGS.iter().find(|(_, set, clear)| [*set, *clear].contains(&name)) {
            self.flags.set(*flag, name == *set);
            return true;
        }
        match name {
            "salvage" => self.salvage = true,
            "allow_other" => self.access = SessionACL::All,
            "allow_root" => self.access = SessionACL::RootAndOwner,
            "self_heal" | "noself_heal" => self.remedies.self_heal = name == "self_heal",
            "blkdev" => self.on_block_device = true,
            "remount" => self.is_remount = true,
            "noatime" | "norelatime" | "nostrictatime" => self.access_times = AccessTimes::Never,
            "relatime" => self.access_times = AccessTimes::Relative,
            "strictatime" => self.access_times = AccessTimes::Strict,
            _ => return false,
        }
        true
    }

    /// Returns whether the option is known.
    fn set_value(&mut self, name: &str, value: &OsStr) -> Result<bool> {
        match name {
            "fsname" => self.source = Some(value.to_string_lossy().into_owned()),
            "on_event" => self.on_event = Some(value.into()),
            "spare" => self.remedies.spare = Some(value.into()),
            "spare_wait" => self.remedies.wait = time(name, value, 0)?,
            "disk_timeout" => self.disk_timeout = time(name, value, 1)?,
            "outage_wait" => self.outage_wait = time(name, value, 0)?,
            "snapshot_dir" => self.snapshot_folder = folder_name(name, value)?,
            "catalog_cache" => {
                let bytes = parse_size(&value.to_string_lossy());
                self.catalog_cache_bytes =
                    Some(bytes.map_err(|advice| Error::usage(format!("{name}={}: {advice}", show(value))))?);
            }
            // Like mount(8), it drops them where the kernel would refuse them.
            _ if LABELS.contains(&name) => {
                if Path::new("/sys/fs/selinux/enforce").exists() {
                    self.labels.push(format!("{name}={}", value.to_string_lossy()));
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    pub fn habits(&self) -> Habits {
        let synchronous = match (self.flags.contains(MountFlags::SYNCHRONOUS), self.flags.contains(MountFlags::DIRSYNC))
        {
            (true, _) => Synchronous::Everything,
            (false, true) => Synchronous::Names,
            (false, false) => Synchronous::Nothing,
        };
        let skips_directory_times = self.flags.contains(MountFlags::NODIRATIME);
        Habits {
            is_read_only: self.is_read_only(),
            synchronous,
            access_times: self.access_times,
            skips_directory_times,
        }
    }

    pub fn flags(&self) -> MountFlags {
        self.flags
            | match self.access_times {
                AccessTimes::Never => MountFlags::NOATIME,
                AccessTimes::Relative => MountFlags::RELATIME,
                AccessTimes::Strict => MountFlags::STRICTATIME,
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Options> {
        Options::parse(&[text.into()], false)
    }

    #[test]
    fn takes_what_fstab_lines_hold() {
        let options =
            parse("defaults,ro,rw,nofail, noexec,x-systemd.after=/mnt/a,allow_other,,spare=/a=b,spare_wait=5").unwrap();
        assert!(!options.is_read_only() && options.flags().contains(MountFlags::NOEXEC));
        assert_eq!(
            (options.access, options.remedies.spare, options.remedies.wait.as_secs()),
            (SessionACL::All, Some("/a=b".into()), 5)
        );
    }

    #[test]
    fn takes_times_with_units_and_quoted_commas() {
        let options = parse(r#"spare_wait=10m,context="a:b:c:s0:c1,c2",disk_timeout=30s,outage_wait=1h"#).unwrap();
        assert_eq!(
            [options.remedies.wait, options.disk_timeout, options.outage_wait].map(|time| time.as_secs()),
            [600, 30, 3600]
        );
    }

    #[test]
    fn says_why_options_of_other_filesystems_do_not_apply() {
        for (option, reason) in
            [("uid=1000", "chown"), ("use_ino", "inode numbers"), ("category.create=mfs", "striped")]
        {
            assert!(parse(option).unwrap_err().to_string().contains(reason));
        }
    }

    #[test]
    fn salvage_is_read_only_whatever_follows() {
        let options = parse("salvage,rw").unwrap();
        assert!(options.salvage && options.is_read_only());
    }

    #[test]
    fn names_the_option_that_is_wrong() {
        for wrong in ["alow_other", "ro=1", "spare", "spare=", "disk_timeout=0", "spare_wait=soon"] {
            assert!(parse(wrong).unwrap_err().to_string().contains(wrong));
        }
    }
}
