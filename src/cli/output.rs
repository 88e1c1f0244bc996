//! Printing results and progress.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::Exit;
use crate::base::text::size;
use crate::upkeep::Progress;

/// Without a terminal, progress is a line this often.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// A reader that has gone, as after `| head`, is no error.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub fn say_json(value: &impl Serialize) {
    say(serde_json::to_string_pretty(value).expect("reports are plain data"));
}

/// Prints a report either way, and gives the exit code for its lost files.
pub fn report(json: bool, value: &impl Serialize, lines: Vec<String>, unrecoverable: &[String]) -> Exit {
    if json {
        say_json(value);
    } else {
        lines.into_iter().for_each(say);
        unrecoverable.iter().for_each(|path| say(format_args!("unrecoverable: {path}")));
    }
    if unrecoverable.is_empty() { Exit::Done } else { Exit::DataLost }
}

/// Lays out rows as columns. The first `left` are flush left, the rest flush right.
pub fn table(rows: &[Vec<String>], left: usize) -> Vec<String> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let cell = |(column, text): (usize, &String)| {
        if column < left { format!("  {text:<0$}", width(column)) } else { format!("  {text:>0$}", width(column)) }
    };
    rows.iter().map(|row| row.iter().enumerate().map(cell).collect::<String>().trim_end().to_owned()).collect()
}

pub fn describe(progress: &Progress) -> String {
    let rate = progress.bytes_done as f64 / progress.seconds.max(1e-3);
    let left = Duration::try_from_secs_f64(progress.bytes_total.saturating_sub(progress.bytes_done) as f64 / rate);
    let left = left.map(|left| format!(", {:#} left", HumanDuration(left))).unwrap_or_default();
    format!("{} of {} at {}/s{left}", size(progress.bytes_done), size(progress.bytes_total), size(rate as u64))
}

/// Shows progress on stderr, and notices when the user wants to stop.
pub struct Meter {
    bar: ProgressBar,
    last_line: Option<Instant>,
    is_interrupted: Arc<AtomicBool>,
}

impl Meter {
    pub fn new() -> Self {
        let is_interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // A second signal ends the process at once.
            let _ =
                signal_hook::flag::register_conditional_shutdown(signal, Exit::Failed as i32, is_interrupted.clone());
            let _ = signal_hook::flag::register(signal, is_interrupted.clone());
        }
        // The bar gets whatever room the words leave.
        let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {msg}").expect("the template is valid");
        Self { bar: ProgressBar::new(1).with_style(style.progress_chars("=> ")), last_line: None, is_interrupted }
    }

    /// Returns whether to go on.
    pub fn show(&mut self, progress: &Progress) -> bool {
        let is_due = self
            .last_line
            .map_or(progress.seconds >= 1.0 && progress.bytes_done > 0, |last| last.elapsed() >= LINE_INTERVAL);
        if std::io::stderr().is_terminal() {
            self.bar.set_prefix(progress.kind.to_string());
            self.bar.set_message(describe(progress));
            self.bar.set_length(progress.bytes_total.max(1));
            self.bar.set_position(progress.bytes_done);
        } else if is_due {
            let _ = writeln!(std::io::stderr(), "{}: {}", progress.kind, describe(progress));
            self.last_line = Some(Instant::now());
        }
        !self.is_interrupted.load(Relaxed)
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
