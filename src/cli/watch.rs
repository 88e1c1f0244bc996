//! `mendfs status --watch`: what each disk of a mounted pool is doing.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::output::{describe, table};
use super::pool::{self, Pool};
use super::status::{state_word, word};
use super::{Exit, discovery};
use crate::base::error::{Error, Result};
use crate::base::text::size;
use crate::disk::{Calls, Settings};
use crate::store::Strictness;
use crate::upkeep::Status;

const INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// The throughput, and the mean time of a call.
fn cells(before: Calls, now: Calls, seconds: f64) -> [String; 2] {
    let count = now.count.saturating_sub(before.count);
    let rate = size((now.bytes.saturating_sub(before.bytes) as f64 / seconds) as u64);
    let milliseconds = (now.seconds - before.seconds).max(0.0) * 1e3 / count as f64;
    [format!("{rate}/s"), if count == 0 { "-".to_owned() } else { format!("{milliseconds:.1} ms") }]
}

fn lines(before: &Status, now: &Status, seconds: f64) -> Vec<String> {
    let job =
        now.running.as_ref().map_or("no job is running".to_owned(), |job| format!("{}, {}", job.kind, describe(job)));
    let mut rows = vec![["DISK", "STATE", "READ", "LATENCY", "WRITE", "LATENCY"].map(String::from).to_vec()];
    for disk in &now.disks {
        let earlier = before.disks.iter().find(|earlier| earlier.slot == disk.slot).unwrap_or(disk).activity;
        let reads = cells(earlier.reads, disk.activity.reads, seconds);
        let writes = cells(earlier.writes, disk.activity.writes, seconds);
        rows.push([[disk.path.clone(), state_word(disk)], reads, writes].concat());
    }
    let title = format!("{}: {}; {job}", now.mountpoint.as_deref().unwrap_or_default(), word(now.state));
    [vec![title], table(&rows, 2), vec![String::new()]].concat()
}

/// It ends when it is interrupted, when its reader has gone, or with the mount.
pub fn watch(paths: &[PathBuf]) -> Result<Exit> {
    let mounts = match paths {
        [] => discovery::mounted_pools(),
        _ => match pool::find(paths, &[], Settings::new(false), Strictness::Salvage)? {
            Pool::Mounted(mount) => vec![mount],
            Pool::Offline(_) => Vec::new(),
        },
    };
    if mounts.is_empty() {
        return Err(Error::failed("only a mounted pool can be watched. Mount it first"));
    }
    let fetch = || mounts.iter().map(pool::status_of).collect::<Result<Vec<Status>>>();
    let (mut before, mut time) = (fetch()?, Instant::now());
    loop {
        std::thread::sleep(INTERVAL);
        let (now, seconds) = (fetch()?, time.elapsed().as_secs_f64());
        let page: Vec<String> = before.iter().zip(&now).flat_map(|(before, now)| lines(before, now, seconds)).collect();
        let clear = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
        if writeln!(std::io::stdout(), "{clear}{}", page.join("\n")).is_err() {
            return Ok(Exit::Done);
        }
        (before, time) = (now, Instant::now());
    }
}
