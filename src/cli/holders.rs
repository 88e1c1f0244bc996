//! Saying who has a pool, when it is in use and waiting would not help.

use std::path::PathBuf;

use super::pool::holder_among;
use crate::base::error::{Error, Result};
use crate::base::mount_table::mounts_of;
use crate::base::text::{shell_word, show};
use crate::control::{self, Mount};

const PROCESSES_NAMED_MAX: usize = 4;

/// The processes that have a mount of `device`, each as its number and name.
pub fn processes_with(device: &str) -> Vec<String> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let numbers =
        entries.filter_map(|entry| entry.file_name().into_string().ok()).filter(|name| name.parse::<u32>().is_ok());
    let holding = numbers.filter(|number| mounts_of(number).iter().any(|mount| mount.device == device));
    let describe = |number: String| {
        let name = std::fs::read_to_string(format!("/proc/{number}/comm")).unwrap_or_default();
        format!("process {number} ({})", show(name.trim_end()))
    };
    holding.take(PROCESSES_NAMED_MAX).map(describe).collect()
}

/// For directories whose locks are taken, and not by a daemon that this process can ask.
pub fn check_worth_waiting(directories: &[PathBuf]) -> Result<()> {
    let is_closed = |directory: &&PathBuf| {
        crate::base::patience::answers(directory)
            && std::fs::File::open(directory.join("label.0"))
                .is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
    };
    if let Some(directory) = directories.iter().find(is_closed) {
        return Err(Error::failed(format!(
            "permission denied: {} belongs to another user, who has the pool open. Use sudo",
            shell_word(directory)
        )));
    }

    let uid = rustix::process::geteuid().as_raw();
    let served =
        control::served_devices(uid).into_iter().map(|device| Mount { mountpoint: PathBuf::new(), device, uid });
    let Some(hidden) = holder_among(served.collect(), directories) else { return Ok(()) };
    let processes = processes_with(&hidden.device);
    if processes.is_empty() || control::mounts().iter().any(|mount| mount.device == hidden.device) {
        return Ok(());
    }
    Err(Error::failed(format!(
        "the pool is still mounted in a container or another mount namespace, that of {}. Stop that, or unmount the pool there",
        processes.join(", ")
    )))
}
