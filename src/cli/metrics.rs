//! A pool's status in Prometheus's text format.

use std::fmt::Write;

use super::status::word;
use crate::upkeep::{DiskState, DiskStatus, Finished, PoolState, SpareState, Status};

type Labels = Vec<(&'static str, String)>;

struct Page<'a> {
    /// The pool whose samples are being added.
    pool: &'a str,
    /// Each metric's name, and its lines. Those of all pools must stand together.
    metrics: Vec<(String, String)>,
}

impl Page<'_> {
    fn metric(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        for (labels, value) in samples {
            if self.metrics.iter().all(|(known, _)| known != name) {
                self.metrics
                    .push((name.to_owned(), format!("# HELP mendfs_{name} {help}\n# TYPE mendfs_{name} {kind}\n")));
            }
            let Some((_, text)) = self.metrics.iter_mut().find(|(known, _)| known == name) else { continue };
            let escaped = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels: String = labels.iter().map(|(name, value)| format!(",{name}=\"{}\"", escaped(value))).collect();
            let _ = writeln!(text, "mendfs_{name}{{pool=\"{}\"{labels}}} {value}", escaped(self.pool));
        }
    }

    fn plain(&mut self, name: &str, help: &str, value: u64) {
        self.metric(name, help, [(Vec::new(), value as f64)]);
    }

    fn disks(&mut self, disks: &[DiskStatus]) {
        let labels = |disk: &DiskStatus| vec![("slot", disk.slot.to_string()), ("path", disk.path.clone())];
        let states = [DiskState::Online, DiskState::Behind, DiskState::Draining, DiskState::Missing];
        let in_state = |disk: &DiskStatus| {
            states.map(|state| ([labels(disk), vec![("state", word(state))]].concat(), f64::from(disk.state == state)))
        };
        self.metric("disk_state", "1 for the state that the disk is in.", disks.iter().flat_map(in_state));
        let mut each = |name, help, value: fn(&DiskStatus) -> u64| {
            self.metric(name, help, disks.iter().map(|disk| (labels(disk), value(disk) as f64)))
        };
        each("disk_size_bytes", "The disk's size.", |disk| disk.total_bytes);
        each("disk_free_bytes", "The disk's free space.", |disk| disk.free_bytes);
        each("disk_read_errors_total", "Reads that failed.", |disk| disk.read_errors);
        each("disk_checksum_errors_total", "Blocks and files found damaged.", |disk| disk.checksum_errors);
        each("disk_failures_total", "Times that the disk dropped out.", |disk| disk.failures);
        each("disk_slow", "1 if the disk is so slow that it is read around.", |disk| {
            disk.slow_read_milliseconds.is_some().into()
        });
        each("disk_read_bytes_total", "What was read since the disk was attached.", |disk| disk.activity.reads.bytes);
        each("disk_written_bytes_total", "What was written since the disk was attached.", |disk| {
            disk.activity.writes.bytes
        });
    }

    fn finished(&mut self, jobs: [(&str, &Option<Finished>); 2]) {
        let mut each = |name, help, value: fn(&Finished) -> f64| {
            self.metric(
                name,
                help,
                jobs.iter()
                    .filter_map(|(work, last)| Some((vec![("work", (*work).to_owned())], value(last.as_ref()?)))),
            );
        };
        each("last_end_timestamp_seconds", "When the last one ended.", |last| last.time as f64);
        each("last_duration_seconds", "How long the last one took.", |last| last.seconds);
        each("last_read_bytes", "What the last one read.", |last| last.bytes_read as f64);
        each("last_transferred_bytes", "What helpers sent for the last one.", |last| last.bytes_transferred as f64);
        each("last_rebuilt_bytes", "What the last one rebuilt.", |last| last.bytes_rebuilt as f64);
        each("last_repaired_blocks", "Blocks that the last one healed.", |last| last.blocks_repaired as f64);
    }
}

pub fn render(statuses: &[Status]) -> String {
    let mut page = Page { pool: "", metrics: Vec::new() };
    statuses.iter().for_each(|status| add_pool(&mut page, status));
    page.metrics.into_iter().map(|(_, text)| text).collect()
}

fn add_pool<'a>(page: &mut Page<'a>, status: &'a Status) {
    page.pool = &status.pool;
    let info = vec![
        ("mountpoint", status.mountpoint.clone().unwrap_or_default()),
        ("code", format!("{} {}+{}", status.code, status.data, status.parity)),
        ("next_command", status.next_command.clone().unwrap_or_default()),
        ("name", status.name.clone().unwrap_or_default()),
    ];
    page.metric("pool_info", "Where and what the pool is, and what to do next.", [(info, 1.0)]);
    let states = [PoolState::Healthy, PoolState::Degraded, PoolState::DataLost, PoolState::Unavailable];
    page.metric(
        "pool_state",
        "1 for the state that the pool is in.",
        states.map(|state| (vec![("state", word(state))], f64::from(status.state == state))),
    );
    page.plain("pool_can_lose_disks", "How many more disks can be lost.", status.can_lose as u64);
    page.plain("pool_size_bytes", "What the pool can hold.", status.total_bytes);
    page.plain("pool_free_bytes", "What more the pool can hold.", status.free_bytes);
    page.plain("pool_unconverted_chunks", "Chunks that are still in another code.", status.chunks_to_convert);
    page.plain("pool_unrecoverable_files", "Files known to be lost, up to 32.", status.unrecoverable.len() as u64);
    page.plain("pool_snapshots", "How many snapshots there are.", status.snapshots as u64);
    page.plain("pool_snapshot_bytes", "What only the snapshots hold.", status.snapshot_bytes);
    page.disks(&status.disks);
    let spares = status
        .spares
        .iter()
        .map(|spare| (vec![("path", spare.path.clone())], f64::from(spare.state == SpareState::Ready)));
    page.metric("spare_ready", "1 if the spare could take a missing disk's place.", spares);
    let running = |value: fn(&crate::upkeep::Progress) -> u64| {
        status.running.iter().map(move |job| (vec![("work", job.kind.to_string())], value(job) as f64))
    };
    page.metric("running_done_bytes", "How far the running work is.", running(|job| job.bytes_done));
    page.metric("running_size_bytes", "How far the running work has to go in all.", running(|job| job.bytes_total));
    page.finished([("scrub", &status.last_scrub), ("repair", &status.last_repair)]);
}
