//! The commands. Results go to stdout; warnings, progress and errors to stderr.

mod arguments;
mod config;
mod discovery;
mod extract;
mod generator;
mod holders;
mod import;
mod init;
mod jobs;
mod manuals;
mod metrics;
mod mount;
mod output;
mod paths;
mod plan;
mod pool;
mod records;
mod remote;
mod remount;
mod snapshot;
mod status;
mod unlock;
mod unmount;
mod watch;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;
use log::LevelFilter;

use self::arguments::{Arguments, MountHelper, UnmountHelper, Verb};
use self::paths::canonical;
use crate::base::error::{Context, Error, Kind, Result};
use crate::control::Action;
use crate::daemon::start_logging;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Degraded = 3,
    DataLost = 4,
}

impl Exit {
    fn for_error(error: &Error) -> Self {
        match error.kind {
            Kind::Usage => Self::Usage,
            Kind::Unavailable => Self::DataLost,
            Kind::Failed | Kind::Posix(_) => Self::Failed,
        }
    }
}

/// Parses the command line, and turns clap's paragraphs about a mistake into one line.
fn parse<T: Parser>(words: &[OsString]) -> Result<T> {
    T::try_parse_from(words).map_err(|error| {
        if matches!(
            error.kind(),
            ErrorKind::DisplayHelp | ErrorKind::DisplayVersion | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        ) {
            error.exit();
        }
        let text = error.render().to_string();
        let lines =
            text.lines().map(str::trim).take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
        let lines: Vec<&str> = lines.filter(|line| !line.is_empty() && !line.starts_with("tip: to pass")).collect();
        let verb =
            words.get(1).and_then(|word| word.to_str()).filter(|word| <Verb as clap::Subcommand>::has_subcommand(word));
        let cause = lines.join(" ").replacen("error: ", "", 1).replace(" tip:", ";").replace(">...", ">");
        Error::usage(format!("{cause}. See mendfs {}--help", verb.map(|verb| format!("{verb} ")).unwrap_or_default()))
    })
}

fn is_called(words: &[OsString], prefix: &[u8]) -> bool {
    words.first().and_then(|word| Path::new(word).file_name()).is_some_and(|name| name.as_bytes().starts_with(prefix))
}

/// mount(8) runs `mount.fuse.mendfs SOURCE MOUNTPOINT -o ...`, or without that link `mendfs` with the same words.
fn is_mount_helper(words: &[OsString]) -> bool {
    is_called(words, b"mount.")
        || matches!(words, [_, source, _, flag, _] if [&b"/"[..], b"NAME="].iter().any(|start| source.as_bytes().starts_with(start)) && flag == "-o")
}

fn dispatch(words: &[OsString]) -> Result<Exit> {
    if is_mount_helper(words) {
        return mount::from_fstab(parse::<MountHelper>(words)?);
    } else if is_called(words, b"umount.") {
        return unmount::unmount(&parse::<UnmountHelper>(words)?);
    } else if is_called(words, b"mendfs-generator") {
        return generator::generate(&words[1..]);
    } else if words.get(1).is_some_and(|verb| verb == "umount" || verb == "unmount") {
        return Err(Error::usage("a pool is unmounted like any filesystem. Run: umount MOUNTPOINT"));
    }
    match parse::<Arguments>(words)?.verb {
        Verb::Init(arguments) => init::init(&arguments),
        Verb::Mount(arguments) => mount::mount(&arguments),
        Verb::Status(arguments) => status::status(&arguments),
        Verb::Snapshot(verb) => snapshot::snapshot(&verb),
        Verb::Repair(arguments) => jobs::repair(&arguments),
        Verb::Scrub(arguments) => jobs::scrub(&arguments),
        Verb::Add(arguments) => jobs::add(&arguments),
        Verb::Remove(arguments) => jobs::remove(&arguments),
        Verb::Convert(arguments) => jobs::convert(&arguments),
        Verb::Offline(arguments) => jobs::act(Action::Offline(canonical(&arguments.disk).into()), &arguments.pool),
        Verb::Online(arguments) => jobs::act(Action::Online(canonical(&arguments.disk).into()), &arguments.pool),
        Verb::Cancel(pool) => jobs::act(Action::Cancel, &pool),
        Verb::Clear(arguments) => {
            jobs::act(Action::Clear(arguments.disk.map(|disk| canonical(&disk).into())), &arguments.pool)
        }
        Verb::Rename(arguments) => jobs::act(Action::Rename(arguments.name), &arguments.pool),
        Verb::History(pool) => records::history(&pool),
        Verb::List { json } => records::list(json),
        Verb::Import(arguments) => import::import(&arguments),
        Verb::Extract(arguments) => extract::extract(&arguments),
        Verb::Unlock { directories } => unlock::unlock(&directories),
        Verb::Plan(arguments) => plan::plan(&arguments),
        Verb::Manuals { directory } => manuals::write(&directory).map(|()| Exit::Done),
        Verb::Helper(_) if std::io::stdin().is_terminal() => {
            Err(Error::usage("a helper is started by repair or scrub, over ssh with no terminal. See their --helper"))
        }
        Verb::Helper(arguments) => {
            let output = std::fs::File::from(rustix::io::dup(std::io::stdout()).context("cannot use stdout")?);
            crate::helper::serve(std::io::stdin(), output, &arguments.restrict_to)
                .context("helper")
                .map(|()| Exit::Done)
        }
    }
}

/// fuser ends only the thread that panicked, which would leave a mount that hangs.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
}

pub fn run() -> ExitCode {
    abort_on_panic();
    start_logging(LevelFilter::Warn);
    let exit = dispatch(&std::env::args_os().collect::<Vec<_>>()).unwrap_or_else(|error| {
        log::error!("{error}");
        Exit::for_error(&error)
    });
    ExitCode::from(exit as u8)
}
