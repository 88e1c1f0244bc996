//! `mendfs extract`.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use super::Exit;
use super::arguments::Extract;
use super::output::{Meter, report};
use super::paths::canonical;
use super::pool::{self, Pool};
use crate::base::error::{Context, Error, Result};
use crate::base::text::{counted, show, size};
use crate::disk::Settings;
use crate::fs::{Fs, ROOT};
use crate::store::{Store, Strictness};
use crate::upkeep::{self, JobKind, Progress, check_empty};

/// Whatever is left of the files in a store that was opened for salvage.
pub fn salvage(store: Arc<Store>) -> Result<Fs> {
    if let Some(problem) = store.stopped() {
        // The store's own advice is to do what is being done.
        let problem = problem.to_string();
        let cause = problem.rsplit_once(". ").map_or(problem.as_str(), |(cause, _advice)| cause);
        log::warn!("using what can be read, which may not be the latest state: {cause}");
    }
    Fs::salvage(store)
}

pub fn extract(arguments: &Extract) -> Result<Exit> {
    let to = canonical(&arguments.to);
    let store = match pool::find(&arguments.pool.paths, &[], Settings::new(false), Strictness::Salvage)? {
        Pool::Offline(store) => store,
        Pool::Mounted(mount) => {
            return Err(Error::failed(format!(
                "the pool is mounted on {}. Copy from there, or unmount it",
                show(mount.mountpoint)
            )));
        }
    };
    if let Some(site) = store.roster().sites().iter().find(|site| to.starts_with(site.path())) {
        return Err(Error::usage(format!(
            "{} lies within the backing directory {}. Choose a place outside",
            show(&to),
            show(site.path())
        )));
    }
    if to.symlink_metadata().is_ok() {
        check_empty(&to, false)?;
    }
    let fs = salvage(store)?;
    let top = arguments.snapshot.as_deref().map_or(Ok(ROOT), |name| fs.snapshot_root(name))?;
    std::fs::create_dir_all(&to).context(format_args!("cannot make {}", show(&to)))?;
    let (meter, started) = (RefCell::new(Meter::new()), Instant::now());
    let bytes_total = fs.chunks(0).map(|listed| listed.chunk.allocated_bytes()).sum();
    let done = upkeep::extract(&fs, top, &to, arguments.partial, |bytes_done| {
        let progress =
            Progress { kind: JobKind::Extract, bytes_done, bytes_total, seconds: started.elapsed().as_secs_f64() };
        meter
            .borrow_mut()
            .show(&progress)
            .then_some(())
            .ok_or_else(|| Error::failed("interrupted. Empty the target before you run it again"))
    })?;
    drop(meter);
    if let [first, others @ ..] = &done.warnings[..] {
        log::warn!("{first} (and {} more; --json lists them)", others.len());
    }
    let line = format!("copied {}, {}, to {}", counted(done.files as usize, "file"), size(done.bytes), show(&to));
    Ok(report(arguments.pool.json, &done, vec![line], &done.unrecoverable))
}
