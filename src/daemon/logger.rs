//! Where log lines go: to stderr, with priorities if that is the journal, and to
//! syslog once a daemon has left its terminal.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use log::{Level, LevelFilter, Log, Metadata, Record};

static TO_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Logger;

fn to_syslog(level: Level, message: &str) -> syslog::Result<()> {
    let format = syslog::Formatter3164 {
        facility: syslog::Facility::LOG_DAEMON,
        hostname: None,
        process: "mendfs".into(),
        pid: std::process::id(),
    };
    // Lines are rare, and a connection of their own outlives a restart of the syslog daemon.
    let mut logger = syslog::unix(format)?;
    match level {
        Level::Error => logger.err(message),
        Level::Warn => logger.warning(message),
        _ => logger.info(message),
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // fuser warns of every request that a filesystem leaves to the kernel.
        metadata.target().starts_with("mendfs") || metadata.level() == Level::Error
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = record.args().to_string();
        if TO_SYSLOG.load(Relaxed) {
            let _ = to_syslog(record.level(), &message);
            return;
        }
        let prefix = match (
            std::env::var_os("JOURNAL_STREAM").is_some() && std::env::var_os("NOTIFY_SOCKET").is_some(),
            record.level(),
        ) {
            (true, Level::Error) => "<3>",
            (true, Level::Warn) => "<4>",
            (true, _) => "<6>",
            (false, Level::Warn) => "mendfs: warning: ",
            (false, _) => "mendfs: ",
        };
        let _ = std::io::stderr().write_all(format!("{prefix}{message}\n").as_bytes());
    }

    fn flush(&self) {}
}

pub fn start_logging(level: LevelFilter) {
    let _ = log::set_logger(&Logger);
    log::set_max_level(level);
}

pub(super) fn switch_to_syslog() {
    TO_SYSLOG.store(true, Relaxed);
}
