//! Inodes, and the list of those that have no name left.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{Catalog, Ino, number, record};
use crate::base::error::Result;
use crate::base::frame;

/// As in a `timespec`: the nanoseconds count forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    /// Of fixed width, so that a new time does not change a record's size and move it.
    #[serde(with = "postcard::fixint::le")]
    pub nanoseconds: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        const BILLION: i128 = 1_000_000_000;
        let total = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
        Self { seconds: total.div_euclid(BILLION) as i64, nanoseconds: total.rem_euclid(BILLION) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// The order of the fields is part of the disk format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    #[serde(skip)]
    pub ino: Ino,
    /// Tells this inode from one that had its number and was lost in a crash.
    pub generation: u64,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    /// The bytes that are not holes.
    pub allocated_bytes: u64,
    /// The contents are in packs and chunks rather than in pieces.
    pub chunked: bool,
    pub has_xattrs: bool,
    /// Of a directory: the one that holds it.
    pub parent: Ino,
    /// Of a directory: its newest entry's position in listings.
    pub last_cookie: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
}

impl Inode {
    /// The `S_IFMT` bits of the mode.
    pub fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub fn is_file(&self) -> bool {
        self.kind() == libc::S_IFREG
    }
}

impl Catalog {
    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.one("SELECT record FROM inode WHERE ino = ?1", [ino.cast_signed()], |row| {
            Ok(Inode { ino, ..record(row, 0)? })
        })
    }

    /// The first inode from `ino` on.
    pub fn next_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let sql = "SELECT ino, record FROM inode WHERE ino >= ?1 ORDER BY ino LIMIT 1";
        self.one(sql, [ino.cast_signed()], |row| Ok(Inode { ino: number(row, 0)?, ..record(row, 1)? }))
    }

    pub fn insert_inode(&self, inode: &Inode) -> Result<()> {
        self.count_held_bytes(inode.ino, Some(inode))?;
        self.execute("INSERT INTO inode VALUES (?1, ?2)", (inode.ino.cast_signed(), frame::encode(inode))).map(drop)
    }

    pub fn update_inode(&self, inode: &Inode) -> Result<()> {
        self.count_held_bytes(inode.ino, Some(inode))?;
        self.execute("UPDATE inode SET record = ?2 WHERE ino = ?1", (inode.ino.cast_signed(), frame::encode(inode)))
            .map(drop)
    }

    pub fn delete_inode(&self, ino: Ino) -> Result<()> {
        self.count_held_bytes(ino, None)?;
        self.execute("DELETE FROM inode WHERE ino = ?1", [ino.cast_signed()])?;
        self.set_orphan(ino, false)
    }

    pub fn set_orphan(&self, ino: Ino, is_orphan: bool) -> Result<()> {
        let sql =
            if is_orphan { "INSERT OR IGNORE INTO orphan VALUES (?1)" } else { "DELETE FROM orphan WHERE ino = ?1" };
        self.execute(sql, [ino.cast_signed()]).map(drop)
    }

    pub fn next_orphan(&self, after: Ino) -> Result<Option<Ino>> {
        self.one("SELECT ino FROM orphan WHERE ino > ?1 ORDER BY ino LIMIT 1", [after.cast_signed()], |row| {
            number(row, 0)
        })
    }

    pub fn is_orphan(&self, ino: Ino) -> Result<bool> {
        Ok(self.one("SELECT 1 FROM orphan WHERE ino = ?1", [ino.cast_signed()], |_| Ok(()))?.is_some())
    }
}
