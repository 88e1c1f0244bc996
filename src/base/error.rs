//! The one error type: an errno for programs, a sentence for people and an exit code for scripts.

use std::borrow::Cow;
use std::fmt;

pub use rustix::io::Errno;
use serde::{Deserialize, Serialize};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// An ordinary answer of a filesystem call, with its errno.
    Posix(i32),
    /// The command line makes no sense.
    Usage,
    /// The work could not be done.
    Failed,
    /// Data is lost, or too few disks are there to read it.
    Unavailable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    pub kind: Kind,
    message: Cow<'static, str>,
}

impl Error {
    fn new(kind: Kind, message: impl Into<Cow<'static, str>>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub fn usage(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Usage, message)
    }

    pub fn failed(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Failed, message)
    }

    pub fn unavailable(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Unavailable, message)
    }

    pub fn errno(&self) -> Errno {
        match self.kind {
            Kind::Posix(code) => Errno::from_raw_os_error(code),
            Kind::Usage => Errno::INVAL,
            Kind::Failed | Kind::Unavailable => Errno::IO,
        }
    }

    pub fn is(&self, errno: Errno) -> bool {
        self.kind == Kind::Posix(errno.raw_os_error())
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::new(Kind::Posix(errno.raw_os_error()), "")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Posix(code) => std::io::Error::from_raw_os_error(code).fmt(formatter),
            _ => formatter.write_str(&self.message),
        }
    }
}

impl std::error::Error for Error {}

/// Turns any error into a failure that says what was being done.
pub trait Context<T> {
    fn context(self, doing: impl fmt::Display) -> Result<T>;
}

impl<T, E: fmt::Display> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::failed(format!("{doing}: {cause}")))
    }
}
