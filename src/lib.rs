//! mendfs, a FUSE filesystem with parity over several backing directories.
//!
//! The command line is the interface; this library exists to hold it. Each layer uses
//! only those below it: `cli`; `daemon` and `import`; `control` and `fuse`; `helper`; `upkeep`; `fs`;
//! `catalog`; `store`; `disk`; `format`; `code`; `gf` and `base`.

mod base;
mod catalog;
mod cli;
mod code;
mod control;
mod daemon;
mod disk;
mod format;
mod fs;
mod fuse;
#[cfg(fuzzing)]
pub mod fuzz;
mod gf;
mod helper;
mod import;
#[cfg(test)]
mod sim;
mod store;
mod upkeep;

/// Runs the `mendfs` command with this process's arguments.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
