//! What mount(8), containers and the kernel expect of a filesystem.

mod containers;
mod options;
mod programs;
