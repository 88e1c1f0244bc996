//! The options after `-o`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use fuser::{MountOption, SessionACL};

use crate::base::error::{Error, Result};
use crate::base::text::show;
use crate::disk::Settings;
use crate::fuse::Synchronous;

const SPARE_WAIT_DEFAULT: Duration = Duration::from_secs(600);
/// For mount(8) and systemd, or what mendfs does anyway.
const IGNORED: [&str; 26] = [
    "",
    "iversion",
    "noiversion",
    "nomand",
    "silent",
    "nonempty",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "_netdev",
    "default_permissions",
    "atime",
    "noatime",
    "nodiratime",
    "relatime",
    "norelatime",
    "lazytime",
    "nolazytime",
    "acl",
    "user_xattr",
];

#[derive(Clone, Debug)]
pub struct Options {
    pub read_only: bool,
    /// Serve whatever can be read of a pool that has lost too much. It implies `read_only`.
    pub salvage: bool,
    pub access: SessionACL,
    suid: bool,
    devices: bool,
    exec: bool,
    sync: bool,
    dirsync: bool,
    pub source: Option<String>,
    pub on_event: Option<PathBuf>,
    pub spare: Option<PathBuf>,
    pub spare_wait: Duration,
    pub disk_timeout: Duration,
}

fn seconds(name: &str, value: &OsStr, least: u32) -> Result<Duration> {
    let number = value.to_str().and_then(|text| text.parse::<u32>().ok()).filter(|number| *number >= least);
    let wrong = || Error::usage(format!("{name}={} is not a number of seconds. Write it like {name}=60", show(value)));
    number.map(|number| Duration::from_secs(number.into())).ok_or_else(wrong)
}

impl Options {
    /// Later options override earlier ones. With `sloppy`, unknown ones are passed over.
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        let mut options = Self {
            read_only: false,
            salvage: false,
            access: SessionACL::Owner,
            suid: is_root,
            devices: is_root,
            exec: true,
            sync: false,
            dirsync: false,
            source: None,
            on_event: None,
            spare: None,
            spare_wait: SPARE_WAIT_DEFAULT,
            disk_timeout: Settings::TIMEOUT_DEFAULT,
        };
        for option in lists.iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
        {
            let mut parts = option.splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
            let (name, value) = (parts.next().and_then(OsStr::to_str).unwrap_or("?"), parts.next());
            if !options.set(name, value)? && !sloppy {
                return Err(Error::usage(format!(
                    "unknown mount option '{}'. mendfs mount --help lists the options",
                    show(OsStr::from_bytes(option))
                )));
            }
        }
        options.read_only |= options.salvage;
        Ok(options)
    }

    /// Returns whether the option is known.
    fn set(&mut self, name: &str, value: Option<&OsStr>) -> Result<bool> {
        match (name, value) {
            ("ro" | "rw", None) => self.read_only = name == "ro",
            ("salvage", None) => self.salvage = true,
            ("suid" | "nosuid", None) => self.suid = name == "suid",
            ("dev" | "nodev", None) => self.devices = name == "dev",
            ("exec" | "noexec", None) => self.exec = name == "exec",
            ("sync" | "async", None) => self.sync = name == "sync",
            ("dirsync", None) => self.dirsync = true,
            ("allow_other", None) => self.access = SessionACL::All,
            ("allow_root", None) => self.access = SessionACL::RootAndOwner,
            ("fsname" | "on_event" | "spare" | "spare_wait" | "disk_timeout", _)
                if value.is_none_or(OsStr::is_empty) =>
            {
                return Err(Error::usage(format!("the mount option {name} needs a value. Write it like {name}=...")));
            }
            ("fsname", Some(value)) => self.source = Some(value.to_string_lossy().into_owned()),
            ("on_event", Some(value)) => self.on_event = Some(value.into()),
            ("spare", Some(value)) => self.spare = Some(value.into()),
            ("spare_wait", Some(value)) => self.spare_wait = seconds(name, value, 0)?,
            ("disk_timeout", Some(value)) => self.disk_timeout = seconds(name, value, 1)?,
            ("remount", None) => {
                return Err(Error::usage("a pool cannot be remounted in place. Unmount it and mount it again"));
            }
            _ => {
                return Ok(IGNORED.contains(&name) || name == "comment" || name.to_ascii_lowercase().starts_with("x-"));
            }
        }
        Ok(true)
    }

    pub fn synchronous(&self) -> Synchronous {
        match (self.sync, self.dirsync) {
            (true, _) => Synchronous::Everything,
            (false, true) => Synchronous::Names,
            (false, false) => Synchronous::Nothing,
        }
    }

    pub fn flags(&self) -> Vec<MountOption> {
        let chosen = [
            (self.read_only, MountOption::RO),
            (self.suid, MountOption::Suid),
            (self.devices, MountOption::Dev),
            (!self.exec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
            (true, MountOption::NoAtime),
        ];
        chosen.into_iter().filter_map(|(is_on, flag)| is_on.then_some(flag)).collect()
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
        assert!(!options.read_only && options.flags().contains(&MountOption::NoExec));
        assert_eq!(
            (options.access, options.spare, options.spare_wait.as_secs()),
            (SessionACL::All, Some("/a=b".into()), 5)
        );
    }

    #[test]
    fn salvage_is_read_only_whatever_follows() {
        let options = parse("salvage,rw").unwrap();
        assert!(options.salvage && options.read_only);
    }

    #[test]
    fn names_the_option_that_is_wrong() {
        for wrong in ["alow_other", "ro=1", "spare", "spare=", "disk_timeout=0", "spare_wait=soon"] {
            assert!(parse(wrong).unwrap_err().to_string().contains(wrong));
        }
    }
}
