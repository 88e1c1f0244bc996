//! Which drive a directory lies on, so that its owner can tell which one to pull.
//!
//! All of it comes from what the kernel and udev remember, so no drive is woken.

use std::fmt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::mount_table::mounts_of;
use crate::base::text::show;

const TEXT_CHARACTERS_MAX: usize = 80;
/// Encryption on a logical volume on a partition is three.
const LAYERS_MAX: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Drive {
    /// What its filesystem was mounted from.
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
}

fn tidy(text: &str) -> Option<String> {
    let text = text.trim_matches(|character: char| character.is_whitespace() || character == '\0');
    (!text.is_empty()).then(|| show(text).chars().take(TEXT_CHARACTERS_MAX).collect())
}

fn text_in(file: PathBuf) -> Option<String> {
    tidy(&std::fs::read_to_string(file).ok()?)
}

/// From a block device's folder in sysfs to that of the whole drive below it.
fn whole_drive(mut folder: PathBuf) -> PathBuf {
    for _ in 0..LAYERS_MAX {
        let mut lower = folder.join("slaves").read_dir().into_iter().flatten().flatten();
        match lower.next().and_then(|entry| entry.path().canonicalize().ok()) {
            Some(only) if lower.next().is_none() => folder = only,
            _ if folder.join("partition").exists() => drop(folder.pop()),
            _ => break,
        }
    }
    folder
}

impl Drive {
    /// `directory` is canonical.
    pub fn of(directory: &Path) -> Self {
        let mounts = mounts_of("self").into_iter().rev().filter(|mount| directory.starts_with(&mount.mountpoint));
        let Some(mount) = mounts.max_by_key(|mount| mount.mountpoint.as_os_str().len()) else { return Self::default() };
        // A btrfs has a number of its own in the table.
        let node =
            Path::new(&mount.source).starts_with("/dev").then(|| std::fs::metadata(&mount.source).ok()).flatten();
        let number = node.filter(|node| node.file_type().is_block_device()).map_or(mount.device, |node| {
            format!("{}:{}", rustix::fs::major(node.rdev()), rustix::fs::minor(node.rdev()))
        });
        Self { device: tidy(&mount.source.to_string_lossy()), ..Self::numbered(Path::new("/"), &number) }
    }

    /// `root` has `sys` and `run` in it.
    fn numbered(root: &Path, number: &str) -> Self {
        let Ok(folder) = root.join("sys/dev/block").join(number).canonicalize().map(whole_drive) else {
            return Self::default();
        };
        let number = text_in(folder.join("dev")).unwrap_or_default();
        // udev asks the drive itself, where the kernel knows only the USB enclosure or a shortened name.
        let known = std::fs::read_to_string(root.join(format!("run/udev/data/b{number}"))).unwrap_or_default();
        let from_udev = |key: &str| known.lines().find_map(|line| tidy(line.strip_prefix(key)?));
        let from_kernel = |files: [&str; 2]| files.into_iter().find_map(|file| text_in(folder.join(file)));
        let from_page = || tidy(str::from_utf8(std::fs::read(folder.join("device/vpd_pg80")).ok()?.get(4..)?).ok()?);
        Self {
            device: None,
            model: from_udev("E:ID_MODEL=").or_else(|| from_kernel(["device/model", "loop/backing_file"])),
            serial: from_udev("E:ID_SERIAL_SHORT=")
                .or_else(|| from_kernel(["device/serial", "serial"]))
                .or_else(from_page),
        }
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let serial = self.serial.as_ref().map(|serial| format!("serial {serial}"));
        let parts: Vec<&str> = [&self.device, &self.model, &serial].into_iter().flatten().map(String::as_str).collect();
        formatter.write_str(&parts.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_drive_below_encryption_and_a_partition() {
        let root = tempfile::tempdir().unwrap();
        let script = r"mkdir -p sys/dev/block sys/sdb/{sdb1,device} sys/dm-0/slaves run/udev/data
            ln -s ../../dm-0 sys/dev/block/254:0; ln -s ../../sdb/sdb1 sys/dm-0/slaves/
            echo 1 > sys/sdb/sdb1/partition; echo 8:16 > sys/sdb/dev; echo 'WDC WD80EFZZ-68B  ' > sys/sdb/device/model
            printf '\0\200\0\014     WD-CA12' > sys/sdb/device/vpd_pg80";
        assert!(
            std::process::Command::new("bash").args(["-ec", script]).current_dir(&root).status().unwrap().success()
        );
        assert_eq!(Drive::numbered(root.path(), "254:0").to_string(), "WDC WD80EFZZ-68B, serial WD-CA12");
        std::fs::write(
            root.path().join("run/udev/data/b8:16"),
            "E:ID_MODEL=WDC_WD80EFZZ-68BTXN0\nE:ID_SERIAL_SHORT=X1\n",
        )
        .unwrap();
        assert_eq!(Drive::numbered(root.path(), "254:0").to_string(), "WDC_WD80EFZZ-68BTXN0, serial X1");
    }
}
