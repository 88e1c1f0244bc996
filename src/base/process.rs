//! Naming a process so that another, later or elsewhere, can tell whether it still runs.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::text::show;

/// What cannot be found out is left empty or zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    host: String,
    /// Outlasts a reboot and a new host name.
    machine_id: String,
    boot_id: String,
    pid_namespace: u64,
    pid: u32,
    /// In clock ticks since the boot. It tells the process from a later one with its number.
    start_time: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Running,
    Ended,
    /// It is on another machine, or in another container.
    Unknown,
}

fn first_line(path: &str) -> String {
    std::fs::read_to_string(path).unwrap_or_default().lines().next().unwrap_or_default().to_owned()
}

/// `None` if there is no such process, or only its zombie.
fn start_time(pid: u32) -> Option<u64> {
    let status = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The name before it may hold anything.
    let after_name = status.rsplit(|byte| *byte == b')').next()?;
    let fields: Vec<&str> = str::from_utf8(after_name).ok()?.split_whitespace().collect();
    if fields.first() == Some(&"Z") {
        return None;
    }
    fields.get(19)?.parse().ok()
}

impl Process {
    pub fn this() -> &'static Self {
        static THIS: LazyLock<Process> = LazyLock::new(|| Process {
            host: first_line("/proc/sys/kernel/hostname"),
            machine_id: first_line("/etc/machine-id"),
            boot_id: first_line("/proc/sys/kernel/random/boot_id"),
            pid_namespace: std::fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino()),
            pid: std::process::id(),
            start_time: start_time(std::process::id()).unwrap_or(0),
        });
        &THIS
    }

    /// As far as this process can tell.
    pub fn life(&self) -> Life {
        let this = Self::this();
        if self.boot_id != this.boot_id {
            // Cloned machines may share either of the two, and seldom both.
            let is_same_machine = self.machine_id == this.machine_id && self.host == this.host;
            return if is_same_machine { Life::Ended } else { Life::Unknown };
        }
        if self.pid_namespace != this.pid_namespace || self.boot_id.is_empty() {
            return Life::Unknown;
        }
        // A process that opens a pool again has let go of it before.
        let is_running = self != this && start_time(self.pid) == Some(self.start_time);
        if is_running { Life::Running } else { Life::Ended }
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host: String = self.host.chars().take(64).collect();
        write!(formatter, "process {} on the host {}", self.pid, show(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_running_from_ended_and_out_of_sight() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let other = Process { pid: child.id(), start_time: start_time(child.id()).unwrap(), ..Process::this().clone() };
        assert_eq!(other.life(), Life::Running);
        assert_eq!(Process { start_time: 1, ..other.clone() }.life(), Life::Ended);
        assert_eq!(Process { pid_namespace: 1, ..other.clone() }.life(), Life::Unknown);

        let before_reboot = Process { boot_id: "earlier".into(), ..other.clone() };
        assert_eq!(before_reboot.life(), Life::Ended);
        assert_eq!(Process { host: "elsewhere".into(), ..before_reboot }.life(), Life::Unknown);

        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!(other.life(), Life::Ended);
    }
}
