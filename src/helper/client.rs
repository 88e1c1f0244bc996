//! The rebuilder's end. A helper that fails in any way is given up for good, and its
//! disk is then read through its directory.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use flume::Sender;
use serde::{Deserialize, Serialize};

use super::{Header, Hello, MESSAGE, Verdict, garbage, receive};
use crate::base::buffer::Buffer;
use crate::base::error::{Context, Error, Result};
use crate::base::text::show;
use crate::format::Slot;
use crate::store::{Answer, Helpers, Reply, Request, Store};

/// Which disk a helper stands beside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Link {
    /// The backing directory as the pool knows it.
    pub directory: OsString,
    pub host: String,
    /// The same directory on that host.
    pub path: OsString,
    /// How long the helper may stay silent.
    pub timeout_seconds: u32,
}

struct Expected {
    payload_bytes: usize,
    blocks_max: u32,
    reply: Sender<Reply>,
}

struct Connection {
    name: String,
    stream: UnixStream,
    failure: OnceLock<String>,
}

struct Remote {
    connection: Arc<Connection>,
    expected: Sender<Expected>,
}

#[derive(Default)]
pub struct Remotes {
    by_slot: BTreeMap<Slot, Remote>,
    unused: Vec<String>,
}

fn read_reply(input: &mut impl Read, expected: &Expected) -> io::Result<Reply> {
    let Header { payload, bad, bytes_read } = receive(input)?;
    if bad.end() > expected.blocks_max || payload.is_some_and(|(length, _)| length as usize != expected.payload_bytes) {
        return Err(garbage());
    }
    let mut read_payload = |(_, sum): (u32, u32)| {
        let mut sent = Buffer::dirty(expected.payload_bytes);
        input.read_exact(&mut sent)?;
        if crc32fast::hash(&sent) == sum { Ok(sent) } else { Err(garbage()) }
    };
    Ok(Reply { sent: payload.map(&mut read_payload).transpose()?, bad, bytes_read: bytes_read.into() })
}

impl Connection {
    fn fail(&self, cause: &io::Error) {
        self.failure.get_or_init(|| {
            let cause = match cause.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => "it stopped answering".to_owned(),
                io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset => {
                    "it ended".to_owned()
                }
                _ => cause.to_string(),
            };
            let message = format!("{} failed: {cause}; going on through the directory", self.name);
            log::info!("{message}");
            message
        });
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    fn follow(&self, expected: impl Iterator<Item = Expected>) -> io::Result<()> {
        receive::<Verdict>(&mut &self.stream)?
            .map_err(|reason| io::Error::other(show(reason.chars().take(300).collect::<String>())))?;
        for expected in expected {
            let _ = expected.reply.send(read_reply(&mut &self.stream, &expected)?);
        }
        Ok(())
    }
}

impl Remotes {
    /// Greets a helper at the other end of each stream.
    pub fn connect(store: &Store, links: Vec<(Link, UnixStream)>) -> Result<Self> {
        let (mut remotes, config) = (Self::default(), store.config());
        for (link, stream) in links {
            let (directory, name) = (
                PathBuf::from(&link.directory),
                format!("the helper for {} on {}", show(&link.directory), show(&link.host)),
            );
            let Some((slot, _)) = config.members().find(|(_, member)| member.path() == directory) else {
                return Err(Error::usage(format!(
                    "--helper names {}, which is not a disk of this pool. See mendfs status",
                    show(&directory)
                )));
            };
            let Some(disk) = store.roster().disk(slot) else {
                remotes.unused.push(format!("{name} is not used, as that disk is missing"));
                continue;
            };
            let timeout = Some(Duration::from_secs(link.timeout_seconds.max(1).into()));
            stream.set_read_timeout(timeout).and(stream.set_write_timeout(timeout)).context(&name)?;
            let connection = Arc::new(Connection { name, stream, failure: OnceLock::new() });
            // If the helper has gone already, its last words are still worth reading.
            let _ =
                (&connection.stream).write_all(&MESSAGE.seal(&Hello { path: link.path, identity: disk.identity() }));
            let (expected, queue) = flume::unbounded();
            let follower = connection.clone();
            let follow = move || {
                follower.follow(queue.iter()).unwrap_or_else(|cause| follower.fail(&cause));
                // Whoever still waits must find the answer dropped.
                queue.iter().for_each(drop);
            };
            std::thread::Builder::new().name("helper".into()).spawn(follow).context("cannot start a thread")?;
            remotes.by_slot.insert(slot, Remote { connection, expected });
        }
        Ok(remotes)
    }

    /// What went wrong, a line for each helper.
    pub fn errors(&self) -> Vec<String> {
        let failures = self.by_slot.values().filter_map(|remote| remote.connection.failure.get().cloned());
        self.unused.iter().cloned().chain(failures).collect()
    }
}

impl Drop for Remotes {
    fn drop(&mut self) {
        for remote in self.by_slot.values() {
            let _ = remote.connection.failure.set(String::new());
            let _ = remote.connection.stream.shutdown(Shutdown::Both);
        }
    }
}

impl Helpers for Remotes {
    fn ask(&self, slot: Slot, request: &Request) -> Option<Answer> {
        let Remote { connection, expected } =
            self.by_slot.get(&slot).filter(|remote| remote.connection.failure.get().is_none())?;
        let (reply, answer) = flume::bounded(1);
        expected
            .send(Expected { payload_bytes: request.reply_bytes()?, blocks_max: request.shard.blocks_max(), reply })
            .ok()?;
        if (&connection.stream).write_all(&MESSAGE.seal(request)).is_err() {
            // The follower finds out why.
            let _ = connection.stream.shutdown(Shutdown::Read);
        }
        Some(Box::new(move || answer.recv().ok()))
    }
}
