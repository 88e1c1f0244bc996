//! Running the operator's program for each event, one after the other, with the
//! details in its environment and never on a command line.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use flume::Sender;

use super::Options;
use super::launcher::Launcher;
use crate::base::error::{Context, Result};
use crate::base::id::Id;
use crate::base::text::show;
use crate::upkeep::{Event, Listener};

const QUEUE_LENGTH_MAX: usize = 256;
const RUN_TIME_MAX: Duration = Duration::from_secs(60);
/// How long the daemon's exit waits for alerts that are still queued.
const EXIT_WAIT: Duration = Duration::from_secs(5);

pub struct Alerts {
    /// `None` ends the thread.
    queue: Sender<Option<Event>>,
    thread: JoinHandle<()>,
}

fn run(
    program: &Path,
    variables: &[(OsString, OsString)],
    pool: Id,
    mountpoint: &Path,
    event: &Event,
) -> std::io::Result<()> {
    let mut child = Command::new(program)
        .envs(variables.iter().cloned())
        .env("MENDFS_EVENT", event.name())
        .env("MENDFS_MESSAGE", event.message())
        .env("MENDFS_POOL", pool.to_string())
        .env("MENDFS_MOUNTPOINT", mountpoint)
        .envs(event.details().into_iter().map(|(name, value)| (format!("MENDFS_{name}"), value)))
        .env_remove("NOTIFY_SOCKET")
        .env_remove(super::DETACH_VARIABLE)
        .stdin(Stdio::null())
        .spawn()?;
    let started = Instant::now();
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(std::io::Error::other(status.to_string())),
            None if started.elapsed() > RUN_TIME_MAX => child.kill()?,
            None => {}
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

impl Alerts {
    pub fn start(launcher: &Launcher, options: &Options, pool: Id, mountpoint: PathBuf) -> Result<Self> {
        let (program, variables) = (options.on_event.clone(), options.event_variables.clone());
        let (queue, events) = flume::bounded::<Option<Event>>(QUEUE_LENGTH_MAX);
        let deliver = move || {
            while let Ok(Some(event)) = events.recv() {
                if let Some(program) = &program
                    && let Err(cause) = run(program, &variables, pool, &mountpoint, &event)
                {
                    log::error!("{} failed for the event {}: {cause}", show(program), event.name());
                }
            }
        };
        let thread = launcher.run(|| std::thread::Builder::new().name("alerts".into()).spawn(deliver));
        let thread = thread.context("cannot start a thread")?;
        Ok(Self { queue, thread })
    }

    pub fn listener(&self) -> Listener {
        let queue = self.queue.clone();
        Box::new(move |event| {
            if queue.try_send(Some(event)).is_err_and(|error| matches!(error, flume::TrySendError::Full(_))) {
                log::error!("an alert was dropped, as the on_event program cannot keep up");
            }
        })
    }

    pub fn finish(self) {
        let deadline = Instant::now() + EXIT_WAIT;
        let _ = self.queue.send_deadline(None, deadline);
        while !self.thread.is_finished() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
