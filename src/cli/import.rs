//! `mendfs import`.

use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use super::Exit;
use super::arguments::Import;
use super::output::{Meter, say, say_json};
use super::paths::{self, canonical};
use super::pool::{self, Pool};
use crate::base::error::{Error, Result};
use crate::base::mount_table::{mount_of, mounts_of};
use crate::base::text::{counted, show, size};
use crate::control::Mount;
use crate::disk::Settings;
use crate::import::{self, ImportReport, Order};
use crate::store::Strictness;
use crate::upkeep::{JobKind, Progress};

const SHOW_INTERVAL: Duration = Duration::from_millis(100);

fn find_mount(word: &Path) -> Result<Mount> {
    let words = [word.to_owned()];
    match pool::find(&words, &[], Settings::new(false), Strictness::Salvage) {
        Ok(Pool::Mounted(mount)) if paths::pool_name(&words).is_some() || mount.mountpoint == canonical(word) => {
            Ok(mount)
        }
        _ => Err(Error::usage(format!(
            "{} is not the mountpoint of a pool. Mount the pool and name it last; --to names a folder in it",
            show(word)
        ))),
    }
}

fn find_target(mount: &Mount, folder: Option<&Path>) -> Result<PathBuf> {
    let folder = folder.unwrap_or(Path::new(""));
    let within = folder.strip_prefix(&mount.mountpoint).or(folder.strip_prefix("/")).unwrap_or(folder);
    let target = canonical(&mount.mountpoint.join(within));
    let is_other_mount = |place: &Path| {
        place != mount.mountpoint
            && place.starts_with(&mount.mountpoint)
            && (target.starts_with(place) || place.starts_with(&target))
    };
    if let Some(other) = mounts_of("self").iter().find(|other| is_other_mount(&other.mountpoint)) {
        return Err(Error::usage(format!(
            "another filesystem is mounted on {}. Unmount it, or choose another folder with --to",
            show(&other.mountpoint)
        )));
    }
    if !target.starts_with(&mount.mountpoint) || target.components().any(|part| part == Component::ParentDir) {
        return Err(Error::usage(format!("--to {} leads out of the pool. Name a folder within it", show(folder))));
    }
    Ok(target)
}

fn check_source(source: &Path, others: &[PathBuf], mount: &Mount, moves: bool) -> Result<()> {
    let wrong = |fault: String| Err(Error::usage(format!("{} {fault}", show(source))));
    let folder = match source.read_dir().and_then(|_| std::fs::File::open(source)) {
        Ok(folder) => folder,
        Err(cause) => return wrong(format!("cannot be read: {cause}. Name a directory")),
    };
    if let Some(outer) = others.iter().find(|other| *other != source && source.starts_with(other))
        && mount_of(&folder).is_none_or(|own| outer.starts_with(own.mountpoint))
    {
        return wrong(format!("lies within {}. Name only one of them", show(outer)));
    }
    if source
        .ancestors()
        .skip(1)
        .any(|place| place.join("label.0").exists() && source.starts_with(place.join("shards")))
    {
        return wrong("is a part of a pool's disk. Name the directories of the old files".to_owned());
    }
    match mount_of(&folder) {
        Some(own) if own.device == mount.device => wrong("lies in the pool itself. Use mv".to_owned()),
        Some(own) if moves && ["fuse.mergerfs", "fuse.unionfs", "overlay"].contains(&own.kind.as_str()) => wrong(
            "is a union of other directories, which hides files and how full each disk is. Name its branches"
                .to_owned(),
        ),
        _ => Ok(()),
    }
}

fn print(report: &ImportReport, order: &Order) {
    report.skipped.iter().for_each(|skipped| say(format_args!("skipped: {}: {}", skipped.path, skipped.reason)));
    report.left.iter().for_each(|left| say(format_args!("left in place: {}: {}", left.path, left.reason)));
    let files = format!("{}, {}", counted(report.files as usize, "file"), size(report.bytes));
    if !report.fits {
        say(format_args!(
            "{files}, will not fit: {} is lacking. Add a disk or delete files",
            size(report.bytes_lacking)
        ));
    } else if report.dry_run {
        say(format_args!("{files}, will fit; {} would be left in place", report.left.len()));
    } else {
        let deleted = if order.moves {
            format!(", and deleted {}", counted(report.files_deleted as usize, "original"))
        } else {
            String::new()
        };
        say(format_args!("copied {files}, to {} in {:.1} s{deleted}", show(&order.target), report.seconds));
    }
}

pub fn import(arguments: &Import) -> Result<Exit> {
    let mut words = arguments.from.clone();
    let last = arguments.mountpoint.clone().or_else(|| words.pop()).filter(|_| !words.is_empty());
    let mount =
        find_mount(&last.ok_or_else(|| {
            Error::usage("the <MOUNTPOINT> is needed after the directories. See mendfs import --help")
        })?)?;
    let sources = paths::directories(&words)?;
    sources.iter().try_for_each(|source| check_source(source, &sources, &mount, arguments.moves))?;
    let target = find_target(&mount, arguments.to.as_deref())?;
    let order = Order { mount, sources, target, moves: arguments.moves, is_dry_run: arguments.dry_run };

    let (mut meter, started) = (Meter::new(), Instant::now());
    let (mut copying_since, mut shown) = (started, started);
    let mut follow = |bytes_done: u64, bytes_total: u64| loop {
        if bytes_done == 0 {
            copying_since = Instant::now();
        }
        let seconds = copying_since.elapsed().as_secs_f64();
        if shown.elapsed() >= SHOW_INTERVAL {
            shown = Instant::now();
            if !meter.show(&Progress { kind: JobKind::Import, bytes_done, bytes_total, seconds }) {
                return Err(Error::failed("interrupted. Run the command again to go on from there"));
            }
        }
        let early_seconds = arguments.rate.map_or(0.0, |rate| bytes_done as f64 / rate as f64 - seconds);
        if early_seconds <= 0.0 {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs_f64(early_seconds.min(SHOW_INTERVAL.as_secs_f64())));
    };
    let mut report = import::import(&order, &mut follow)?;
    report.seconds = started.elapsed().as_secs_f64();
    drop(meter);
    if arguments.json {
        say_json(&report);
    } else {
        print(&report, &order);
    }
    Ok(if report.fits && (report.dry_run || report.left.is_empty()) { Exit::Done } else { Exit::Failed })
}
