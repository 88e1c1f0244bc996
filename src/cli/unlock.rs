//! `mendfs unlock`.

use std::path::PathBuf;

use super::Exit;
use super::output::say;
use crate::base::error::{Errno, Error, Result};
use crate::disk::{Directory, Settings};
use crate::store::disown;

pub fn unlock(paths: &[PathBuf]) -> Result<Exit> {
    let sites: Vec<_> = super::paths::directories(paths)?.into_iter().map(Directory::site).collect();
    match disown(&sites, Settings::new(true)) {
        Ok(Some(owner)) => say(format_args!("the pool no longer belongs to {owner}, and can be mounted")),
        Ok(None) => say("the pool is not locked"),
        Err(error) if error.is(Errno::BUSY) => {
            return Err(Error::failed(
                "a process on this machine is using the pool. Unmount it, or wait for it to end",
            ));
        }
        Err(error) => return Err(error),
    }
    Ok(Exit::Done)
}
