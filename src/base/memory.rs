//! How much memory the machine has, which the sizes of caches and queues follow.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

/// The tightest limit of this process's control group and of those above it.
fn group_limit_bytes() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit_of = |group: &std::path::Path| {
        let file = std::path::Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    std::path::Path::new(own).ancestors().filter_map(limit_of).min()
}

fn machine_bytes() -> u64 {
    let machine = rustix::system::sysinfo();
    let installed_bytes = machine.totalram as u64 * u64::from(machine.mem_unit);
    group_limit_bytes().map_or(installed_bytes, |limit| limit.min(installed_bytes))
}

/// A thirty-second of the memory, kept within `bounds`.
pub fn share_bytes(bounds: RangeInclusive<usize>) -> usize {
    static SHARE: LazyLock<u64> = LazyLock::new(|| machine_bytes() / 32);
    usize::try_from(*SHARE).unwrap_or(usize::MAX).clamp(*bounds.start(), *bounds.end())
}
