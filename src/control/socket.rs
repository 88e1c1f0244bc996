//! The control socket of a mounted pool.
//!
//! It lies in a directory that only its owner can enter, and each end checks who is
//! at the other. A caller sends one byte that carries the helpers' streams, then its
//! command as a line of JSON, and gets lines of progress until the outcome. Hanging up
//! interrupts the command.

use std::fs;
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, SendAncillaryBuffer, SendAncillaryMessage};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Command, Mount, Outcome, execute};
use crate::base::error::{Context, Errno, Error, Result};
use crate::base::text::show;
use crate::format::DISKS_MAX;
use crate::upkeep::{Progress, Upkeep};

const VERSION: u8 = 1;
const COMMAND_BYTES_MAX: u64 = 4 << 20;
const ANSWER_BYTES_MAX: u64 = 256 << 20;
const CALLERS_MAX: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(10);
/// For commands that wait for the disks in silence.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Progress(Progress),
    Done(Result<Outcome>),
}

pub fn read_message<T: DeserializeOwned>(input: &mut impl BufRead, bytes_max: u64) -> io::Result<T> {
    let mut line = Vec::new();
    match input.take(bytes_max).read_until(b'\n', &mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_slice(&line)?),
    }
}

fn write_message(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Where the sockets of a user's mounts may be, best first.
fn folders(uid: u32) -> [PathBuf; 2] {
    let usual = if uid == 0 { "/run/mendfs".into() } else { format!("/run/user/{uid}/mendfs") };
    [usual.into(), format!("/tmp/mendfs-{uid}").into()]
}

fn socket_in(folder: &Path, mount: &Mount) -> PathBuf {
    folder.join(format!("{}.sock", mount.device))
}

fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(net::sockopt::socket_peercred(stream)?.uid.as_raw())
}

pub struct Server {
    path: PathBuf,
    /// Tells our socket from that of a later mount with the same device number.
    inode: u64,
}

fn receive_streams(stream: &UnixStream) -> io::Result<(u8, Vec<UnixStream>)> {
    let (mut version, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DISKS_MAX))]);
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    net::recvmsg(stream, &mut [IoSliceMut::new(&mut version)], &mut ancillary, net::RecvFlags::CMSG_CLOEXEC)?;
    let mut streams = Vec::new();
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(descriptors) = message {
            streams.extend(descriptors.map(UnixStream::from));
        }
    }
    Ok((version[0], streams))
}

fn answer(upkeep: &Upkeep, stream: &UnixStream, owner: u32) -> io::Result<()> {
    if ![0, owner].contains(&peer_uid(stream)?) {
        return Ok(());
    }
    stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT)))?;
    let (version, streams) = receive_streams(stream)?;
    let outcome = match read_message::<Command>(&mut BufReader::new(stream), COMMAND_BYTES_MAX) {
        Ok(command) if version == VERSION => execute(upkeep, command, streams, &mut |progress| {
            write_message(stream, &Answer::Progress(progress)).is_ok()
        }),
        _ => Err(Error::failed(
            "the running daemon does not understand this command. Mount the pool again with this mendfs",
        )),
    };
    write_message(stream, &Answer::Done(outcome))
}

impl Server {
    pub fn start(upkeep: Arc<Upkeep>, mount: &Mount) -> Result<Self> {
        let owner = mount.uid;
        let is_private = |folder: &PathBuf| {
            let _ = fs::DirBuilder::new().mode(0o700).create(folder);
            fs::symlink_metadata(folder)
                .is_ok_and(|found| found.is_dir() && found.uid() == owner && found.mode() & 0o077 == 0)
        };
        let folder = folders(owner).into_iter().find(is_private);
        let no_folder = || {
            Error::failed(format!(
                "cannot make a private directory {} for the control socket. Remove what is in its way",
                show(&folders(owner)[1])
            ))
        };
        let path = socket_in(&folder.ok_or_else(no_folder)?, mount);
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path).context(format_args!("cannot listen on {}", show(&path)))?;
        let accept = move || {
            let callers = Arc::new(());
            for stream in listener.incoming() {
                let (upkeep, caller) = (upkeep.clone(), callers.clone());
                match stream {
                    Ok(stream) if Arc::strong_count(&caller) <= CALLERS_MAX => {
                        let _ = std::thread::Builder::new()
                            .name("control".into())
                            .spawn(move || (answer(&upkeep, &stream, owner), caller));
                    }
                    _ => std::thread::sleep(Duration::from_millis(50)),
                }
            }
        };
        std::thread::Builder::new().name("control".into()).spawn(accept).context("cannot start a thread")?;
        Ok(Self { inode: fs::symlink_metadata(&path).map_or(0, |found| found.ino()), path })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| found.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn send(stream: &UnixStream, command: &Command, streams: &[UnixStream]) -> io::Result<()> {
    let descriptors: Vec<BorrowedFd> = streams.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DISKS_MAX))];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() {
        ancillary.push(SendAncillaryMessage::ScmRights(&descriptors));
    }
    net::sendmsg(stream, &[IoSlice::new(&[VERSION])], &mut ancillary, net::SendFlags::NOSIGNAL)?;
    write_message(stream, command)
}

fn connect(mount: &Mount) -> Option<UnixStream> {
    let connect = |folder: &PathBuf| {
        UnixStream::connect(socket_in(folder, mount)).ok().filter(|stream| peer_uid(stream).ok() == Some(mount.uid))
    };
    folders(mount.uid).iter().find_map(connect)
}

/// The devices of the mounts of this user's daemons, whether or not this process can see those mounts.
pub fn served_devices(uid: u32) -> Vec<String> {
    let entries = folders(uid).into_iter().filter_map(|folder| folder.read_dir().ok()).flatten().flatten();
    entries.filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".sock")?.to_owned())).collect()
}

pub fn daemon_pid(mount: &Mount) -> Option<u32> {
    Some(net::sockopt::socket_peercred(connect(mount)?).ok()?.pid.as_raw_pid().cast_unsigned())
}

/// Has the daemon of `mount` carry out a command. `ECONNREFUSED` means that there is no daemon.
pub fn call(
    mount: &Mount,
    command: &Command,
    streams: Vec<UnixStream>,
    follow: &mut dyn FnMut(Progress) -> bool,
) -> Result<Outcome> {
    let mountpoint = show(&mount.mountpoint);
    if ![0, mount.uid].contains(&rustix::process::geteuid().as_raw()) {
        return Err(Error::failed(format!("only root and the user who mounted {mountpoint} may control it. Use sudo")));
    }
    let stream = connect(mount).ok_or(Errno::CONNREFUSED)?;
    let lost = format!("lost touch with the daemon of {mountpoint}");
    let timeout = if command.action.is_answered_promptly() { TIMEOUT } else { COMMIT_TIMEOUT };
    stream.set_read_timeout(Some(timeout)).and_then(|()| send(&stream, command, &streams)).context(&lost)?;
    drop(streams);
    let mut input = BufReader::new(&stream);
    loop {
        match read_message(&mut input, ANSWER_BYTES_MAX).context(&lost)? {
            Answer::Done(outcome) => return outcome,
            Answer::Progress(progress) => {
                if !follow(progress) {
                    return Err(Error::failed("interrupted. Run the command again to go on from there"));
                }
            }
        }
    }
}
