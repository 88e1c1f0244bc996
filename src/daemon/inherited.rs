//! Keeping the descriptors of whoever started a mount out of its daemon, which outlives them.
#![allow(unsafe_code)]

/// Has every descriptor but the first three closed when this process starts another program.
pub fn withhold_descriptors() {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let descriptors = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<i32>().ok());
    for descriptor in descriptors.filter(|descriptor| *descriptor > 2) {
        // SAFETY: the call takes no pointer and closes nothing, and it fails harmlessly if the descriptor has gone.
        unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}
