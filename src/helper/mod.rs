//! Repair helpers on other hosts, spoken to over a command's stdin and stdout.
//!
//! The rebuilder sends a `Hello` and the helper a verdict on it. After that each
//! `Request` gets one `Header` followed by its payload, in order, and several may be
//! under way. All but the payloads are frames. Neither side trusts the other's lengths.

mod client;
mod server;

use std::ffi::OsString;
use std::io::{self, Read};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::client::{Link, Remotes};
pub use self::server::serve;
use crate::base::frame::{Frame, FrameError, HEAD_BYTES};
use crate::base::ranges::Ranges;
use crate::format::Identity;

pub const MESSAGE: Frame = Frame { magic: b"mendfsHP", version: 2, body_bytes_max: 256 << 10 };

#[derive(Serialize, Deserialize)]
struct Hello {
    /// The backing directory on the helper's host.
    path: OsString,
    identity: Identity,
}

/// The helper's answer to `Hello`.
type Verdict = Result<(), String>;

#[derive(Serialize, Deserialize)]
struct Header {
    /// The payload's length and CRC-32; `None` if the shard is missing or is another version.
    payload: Option<(u32, u32)>,
    bad: Ranges,
    bytes_read: u32,
}

fn garbage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it sent something that is not the helper protocol")
}

fn receive<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<T> {
    let mut bytes = vec![0; HEAD_BYTES];
    input.read_exact(&mut bytes)?;
    bytes.resize(MESSAGE.length(&bytes).ok_or_else(garbage)?, 0);
    input.read_exact(&mut bytes[HEAD_BYTES..])?;
    MESSAGE.open(&bytes).map_err(|error| match error {
        FrameError::Damaged => garbage(),
        FrameError::Version(version) => io::Error::other(format!(
            "it speaks version {version} of the helper protocol, not {}; install the same mendfs on both hosts",
            MESSAGE.version
        )),
    })
}
