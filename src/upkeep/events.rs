//! The things that an operator wants to be told about.

use super::notes::Finished;
use crate::base::text::{counted, size};

pub type Listener = Box<dyn Fn(Event) + Send + Sync>;

#[derive(Clone, Debug)]
pub enum Event {
    DiskFailed { disk: String, reason: String },
    DiskReturned { disk: String },
    RotFound { disk: String, errors: u64 },
    SpaceLow { free_bytes: u64, total_bytes: u64 },
    RepairFinished(Finished),
    ScrubFinished(Finished),
    PoolStopped { reason: String },
    PoolResumed,
    DiskSlow { disk: String, milliseconds: u64 },
    RepairFailed { reason: String },
    WriteLost { path: String, bytes: u64 },
}

impl Event {
    pub fn name(&self) -> &'static str {
        match self {
            Self::DiskFailed { .. } => "disk-failed",
            Self::DiskReturned { .. } => "disk-returned",
            Self::RotFound { .. } => "rot-found",
            Self::SpaceLow { .. } => "space-low",
            Self::RepairFinished(_) => "repair-finished",
            Self::ScrubFinished(_) => "scrub-finished",
            Self::PoolStopped { .. } => "pool-stopped",
            Self::PoolResumed => "pool-resumed",
            Self::DiskSlow { .. } => "disk-slow",
            Self::RepairFailed { .. } => "repair-failed",
            Self::WriteLost { .. } => "write-lost",
        }
    }

    pub fn message(&self) -> String {
        match self {
            Self::DiskFailed { disk, reason } => format!("disk {disk} is out of use: {reason}"),
            Self::DiskReturned { disk } => format!("disk {disk} is back"),
            Self::RotFound { disk, errors } => {
                format!("found {} on {disk}", counted(*errors as usize, "read or checksum error"))
            }
            Self::SpaceLow { free_bytes, total_bytes } => {
                format!("only {} of {} is free", size(*free_bytes), size(*total_bytes))
            }
            Self::RepairFinished(done) => format!(
                "a repair rebuilt {}; unrecoverable files: {}",
                size(done.bytes_rebuilt),
                done.unrecoverable_files
            ),
            Self::ScrubFinished(done) => format!(
                "a scrub repaired {}; unrecoverable files: {}",
                counted(done.blocks_repaired as usize, "block"),
                done.unrecoverable_files
            ),
            Self::PoolStopped { reason } => reason.clone(),
            Self::PoolResumed => "enough disks are back, and the pool goes on".to_owned(),
            Self::DiskSlow { disk, milliseconds } => {
                format!("disk {disk} takes {milliseconds} ms for a read, and is being read around")
            }
            Self::RepairFailed { reason } => format!("a repair failed: {reason}"),
            Self::WriteLost { path, bytes } => format!(
                "{} that a program wrote to {path} through mmap could not be saved, as the pool was full or unavailable",
                size(*bytes)
            ),
        }
    }

    /// Names and values.
    pub fn details(&self) -> Vec<(&'static str, String)> {
        let numbers =
            |pairs: &[(&'static str, u64)]| pairs.iter().map(|(name, value)| (*name, value.to_string())).collect();
        match self {
            Self::DiskFailed { disk, reason } => vec![("DISK", disk.clone()), ("REASON", reason.clone())],
            Self::DiskReturned { disk } => vec![("DISK", disk.clone())],
            Self::RotFound { disk, errors } => vec![("DISK", disk.clone()), ("ERRORS", errors.to_string())],
            Self::SpaceLow { free_bytes, total_bytes } => {
                numbers(&[("FREE_BYTES", *free_bytes), ("TOTAL_BYTES", *total_bytes)])
            }
            Self::RepairFinished(done) | Self::ScrubFinished(done) => numbers(&[
                ("BYTES_READ", done.bytes_read),
                ("BYTES_TRANSFERRED", done.bytes_transferred),
                ("BYTES_REBUILT", done.bytes_rebuilt),
                ("BLOCKS_REPAIRED", done.blocks_repaired),
                ("UNRECOVERABLE_FILES", done.unrecoverable_files),
            ]),
            Self::PoolStopped { reason } | Self::RepairFailed { reason } => vec![("REASON", reason.clone())],
            Self::PoolResumed => Vec::new(),
            Self::DiskSlow { disk, milliseconds } => {
                vec![("DISK", disk.clone()), ("MILLISECONDS", milliseconds.to_string())]
            }
            Self::WriteLost { path, bytes } => vec![("PATH", path.clone()), ("BYTES", bytes.to_string())],
        }
    }
}
