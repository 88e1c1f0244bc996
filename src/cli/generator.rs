//! The systemd generator, which puts each pool between its disks and the ordinary services.
//!
//! Neither a unit file nor an fstab line can say this by default. A pool's disks are known only from its
//! source, and one that has a disk on the network must not come first: the network waits for those services.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Exit;
use super::config::Config;
use super::paths::split_list;
use crate::base::error::{Context, Error, Result};
use crate::base::mount_table::unescape;
use crate::base::text::show;

const NETWORK_KINDS: &str =
    "afs ceph cifs davfs glusterfs ncp ncpfs nfs nfs4 gfs gfs2 lustre ocfs2 orangefs smb3 smbfs sshfs";
/// Filesystems that hold no disk of a pool that is found by its name.
const DISKLESS_KINDS: &str = "swap tmpfs proc none overlay mendfs mergerfs";

/// One line of fstab.
struct Line {
    source: PathBuf,
    mountpoint: PathBuf,
    /// Without `fuse.`
    kind: String,
    options: Vec<String>,
}

impl Line {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).map(unescape);
        let source = fields.next().filter(|source| !source.as_bytes().starts_with(b"#"))?.into();
        let mountpoint = Path::new(&fields.next()?).components().collect();
        let kind = fields.next()?.to_string_lossy().trim_start_matches("fuse.").to_owned();
        let options = fields.next().unwrap_or_default().to_string_lossy().split(',').map(String::from).collect();
        Some(Self { source, mountpoint, kind, options })
    }

    fn has(&self, option: &str) -> bool {
        self.options.iter().any(|own| own == option)
    }

    fn is_on_network(&self) -> bool {
        self.has("_netdev") || NETWORK_KINDS.split(' ').any(|kind| kind == self.kind)
    }

    /// Whether a directory that `pattern` matches may lie on this mount.
    fn may_hold(&self, pattern: &Path) -> bool {
        let matches = |(own, wanted): (std::path::Component, std::path::Component)| {
            let glob = glob::Pattern::new(&wanted.as_os_str().to_string_lossy());
            own == wanted || glob.is_ok_and(|glob| glob.matches(&own.as_os_str().to_string_lossy()))
        };
        self.mountpoint.components().count() <= pattern.components().count()
            && self.mountpoint.components().zip(pattern.components()).all(matches)
    }
}

/// A path as `systemd-escape --path` spells it.
fn escape(path: &Path) -> String {
    let mut name = String::new();
    for (index, byte) in path.strip_prefix("/").unwrap_or(path).as_os_str().as_bytes().iter().enumerate() {
        match byte {
            b'/' => name.push('-'),
            b'.' if index > 0 => name.push('.'),
            _ if byte.is_ascii_alphanumeric() || b":_".contains(byte) => name.push(char::from(*byte)),
            _ => drop(write!(name, "\\x{byte:02x}")),
        }
    }
    if name.is_empty() { "-".to_owned() } else { name }
}

struct Pool {
    unit: String,
    /// Escaped.
    mountpoint: String,
    disks: Vec<PathBuf>,
    /// Its owner has said when it is to be mounted.
    is_late: bool,
}

impl Pool {
    fn needs(&self, line: &Line) -> bool {
        let is_by_name = self.disks.iter().any(|word| word.as_os_str().as_bytes().starts_with(b"NAME="));
        let own = escape(&line.mountpoint);
        if own == self.mountpoint || own.starts_with(&format!("{}-", self.mountpoint)) || !line.mountpoint.is_absolute()
        {
            return false;
        }
        let says_so = line
            .options
            .iter()
            .filter_map(|option| option.strip_prefix("x-systemd.before="))
            .any(|before| before == self.unit || escape(before.as_ref()) == self.mountpoint);
        let is_local_disk = !line.is_on_network()
            && DISKLESS_KINDS.split(' ').all(|kind| kind != line.kind)
            && !line.has("bind")
            && !line.has("loop");
        says_so
            || (is_by_name && is_local_disk)
            || self.disks.iter().flat_map(|word| split_list(word)).any(|pattern| line.may_hold(pattern))
    }

    fn drop_in(&self, fstab: &[Line]) -> String {
        let disks: Vec<&Line> = fstab.iter().filter(|line| self.needs(line)).collect();
        let mut text = "# Made by mendfs-generator.\n[Unit]\n".to_owned();
        for line in &disks {
            let _ = writeln!(text, "After={}.mount", escape(&line.mountpoint));
        }
        let is_on_network = disks.iter().any(|line| line.is_on_network());
        if self.unit.ends_with(".service") && is_on_network {
            text += "After=basic.target remote-fs.target\n";
        } else if !is_on_network && !self.is_late {
            text += "After=systemd-journald.socket\nBefore=basic.target\n";
        }
        text
    }
}

fn pools_of_fstab(fstab: &[Line]) -> impl Iterator<Item = Pool> {
    fstab.iter().filter(|line| line.kind == "mendfs").map(|line| {
        let has_own_order = line
            .options
            .iter()
            .any(|option| option.starts_with("x-systemd.after=") || option.starts_with("x-systemd.requires="));
        let is_late = has_own_order || line.has("_netdev");
        let mountpoint = escape(&line.mountpoint);
        Pool { unit: format!("{mountpoint}.mount"), mountpoint, disks: vec![line.source.clone()], is_late }
    })
}

fn pools_of_services(folder: &Path) -> impl Iterator<Item = Pool> {
    folder.read_dir().into_iter().flatten().flatten().filter_map(|entry| {
        let mountpoint = entry.file_name().to_str()?.strip_suffix(".conf")?.to_owned();
        let disks = Config::read(&entry.path()).ok()?.disks;
        Some(Pool { unit: format!("mendfs@{mountpoint}.service"), mountpoint, disks, is_late: false })
    })
}

/// systemd gives three folders, of which the first is for ordinary units.
pub fn generate(folders: &[OsString]) -> Result<Exit> {
    let output = Path::new(
        folders.first().ok_or_else(|| Error::usage("systemd runs this program. Use systemctl daemon-reload"))?,
    );
    let fstab_path = PathBuf::from(std::env::var_os("SYSTEMD_FSTAB").unwrap_or("/etc/fstab".into()));
    let fstab: Vec<Line> =
        std::fs::read(&fstab_path).unwrap_or_default().split(|byte| *byte == b'\n').filter_map(Line::parse).collect();
    for pool in pools_of_fstab(&fstab).chain(pools_of_services(&fstab_path.with_file_name("mendfs"))) {
        let folder = output.join(format!("{}.d", pool.unit));
        let written = std::fs::create_dir_all(&folder)
            .and_then(|()| std::fs::write(folder.join("10-mendfs.conf"), pool.drop_in(&fstab)));
        written.context(format_args!("cannot write to {}", show(&folder)))?;
    }
    Ok(Exit::Done)
}
