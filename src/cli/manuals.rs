//! `mendfs manuals`: man pages and shell completions, made from the command line's definition.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::arguments::Arguments;
use crate::base::error::{Context, Result};
use crate::base::text::show;

pub fn write(directory: &Path) -> Result<()> {
    let doing = format!("cannot write to {}", show(directory));
    std::fs::create_dir_all(directory).context(&doing)?;
    clap_mangen::generate_to(Arguments::command(), directory).context(&doing)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut Arguments::command(), "mendfs", directory).context(&doing)?;
    }
    Ok(())
}
