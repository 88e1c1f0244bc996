"""The programs that write while the power goes.

Each takes numbered steps whose bytes follow from the number, and a step that was cut
short can be taken again. So the count of finished steps says what a pool must hold.
"""

import os
import random
import sqlite3
from contextlib import closing
from pathlib import Path

MIB = 1 << 20
BLOCK_BYTES = 4096


class Loss(Exception):
    """The pool does not hold what it must."""


def require(condition: bool, what: str) -> None:
    if not condition:
        raise Loss(what)


def noise(seed: int, length: int) -> bytes:
    return random.Random(seed).randbytes(length)


def read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


def is_mix(found: bytes, old: bytes, new: bytes) -> bool:
    """Whether each byte is the old or the new one. Past its end, the old contents are zeros."""
    old = old.ljust(len(new), b"\0")
    for start in range(0, len(found), BLOCK_BYTES):
        block, *choices = (contents[start : start + BLOCK_BYTES] for contents in (found, old, new))
        if block not in choices and not all(byte in pair for byte, *pair in zip(block, *choices)):
            return False
    return len(found) <= len(new)


def write_synced(path: Path, offset: int, contents: bytes) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT), "wb") as file:
        file.seek(offset)
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


class Load:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.done = 0

    def step(self, number: int) -> None:
        raise NotImplementedError

    def verify(self) -> None:
        raise NotImplementedError


class Database(Load):
    """SQLite with a rollback journal. Each transaction replaces one row."""

    MODE = "delete"
    ROWS = 200
    connection: sqlite3.Connection | None = None

    def connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.folder / f"{self.MODE}.db")
        connection.executescript(
            f"""PRAGMA synchronous = EXTRA; PRAGMA journal_mode = {self.MODE}; PRAGMA wal_autocheckpoint = 40;
            CREATE TABLE IF NOT EXISTS item (id INTEGER PRIMARY KEY, step INTEGER UNIQUE, body BLOB)"""
        )
        return connection

    def row(self, number: int) -> tuple[int, int, bytes]:
        return number % self.ROWS, number, noise(number, number * 7919 % 20_000)

    def step(self, number: int) -> None:
        self.connection = self.connection or self.connect()
        with self.connection:
            self.connection.execute("REPLACE INTO item VALUES (?, ?, ?)", self.row(number))

    def verify(self) -> None:
        with closing(self.connect()) as connection:
            require(connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)], f"{self.MODE}.db is corrupt")
            rows = connection.execute("SELECT * FROM item ORDER BY step").fetchall()
        count = rows[-1][1] + 1 if rows else 0
        require(count - self.done in (0, 1), f"{self.MODE}.db has {count} of {self.done} transactions")
        expected = [self.row(number) for number in range(max(count - self.ROWS, 0), count)]
        require(rows == expected, f"{self.MODE}.db has wrong rows")


class WalDatabase(Database):
    MODE = "wal"


class Replacer(Load):
    """Writes a file of up to 2 MiB, syncs it, and renames it over an older one."""

    FILES = 6

    def contents(self, number: int) -> bytes:
        return noise(number, number * 611_953 % (1 << 11 + number % 11)) if number >= 0 else b""

    def step(self, number: int) -> None:
        draft = self.folder / "draft"
        draft.unlink(missing_ok=True)
        write_synced(draft, 0, self.contents(number))
        draft.rename(self.folder / f"file-{number % self.FILES}")
        folder = os.open(self.folder, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)

    def verify(self) -> None:
        for number in range(self.done - self.FILES, self.done):
            allowed = [number, self.done] if number + self.FILES == self.done else [number]
            found = read(self.folder / f"file-{number % self.FILES}")
            require(found in map(self.contents, allowed), f"the file of step {number} is old or wrong")


class Patcher(Load):
    """Overwrites ranges of any length and alignment in a sparse file."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.model, self.modelled = bytearray(5 * MIB), 0

    def patch(self, number: int) -> tuple[int, bytes]:
        length = 1 + number * 611_953 % (1 << 8 + number % 12)
        return number * 2_750_159 % (len(self.model) - length), noise(number, length)

    def apply(self, contents: bytearray, number: int) -> bytearray:
        offset, patch = self.patch(number)
        contents[offset : offset + len(patch)] = patch
        return contents

    def step(self, number: int) -> None:
        write_synced(self.folder / "patched", *self.patch(number))

    def verify(self) -> None:
        for number in range(self.modelled, self.done):
            self.apply(self.model, number)
        self.modelled = self.done
        found = read(self.folder / "patched").ljust(len(self.model), b"\0")
        following = self.apply(self.model.copy(), self.done)
        require(is_mix(found, bytes(self.model), bytes(following)), "an overwrite is lost or wrong")


class Appender(Load):
    """Appends records to a log, which it rotates."""

    RECORDS = 100
    RECORD_BYTES = 3001

    def step(self, number: int) -> None:
        log, index = divmod(number, self.RECORDS)
        (self.folder / f"log-{log - 2}").unlink(missing_ok=True)
        write_synced(self.folder / f"log-{log}", index * self.RECORD_BYTES, noise(number, self.RECORD_BYTES))

    def verify(self) -> None:
        for log in range(max(self.done // self.RECORDS - 1, 0), self.done // self.RECORDS + 1):
            numbers = range(log * self.RECORDS, min((log + 1) * self.RECORDS, self.done + 1))
            records = [noise(number, self.RECORD_BYTES) for number in numbers]
            synced, found = b"".join(records[: self.done - numbers.start]), read(self.folder / f"log-{log}")
            require(found.startswith(synced) and is_mix(found, synced, b"".join(records)), f"log-{log} is wrong")


class Streamer(Load):
    """Copies large files and never syncs them. They may be short or have holes, but hold nothing else."""

    CONTENTS = (noise(0, 5 * MIB + 123), noise(1, 5 * MIB + 123))

    def step(self, number: int) -> None:
        (self.folder / f"stream-{number % 2}").write_bytes(self.CONTENTS[number % 2])

    def verify(self) -> None:
        for index, contents in enumerate(self.CONTENTS):
            require(is_mix(read(self.folder / f"stream-{index}"), b"", contents), f"stream-{index} has foreign bytes")


LOADS = [Database, WalDatabase, Replacer, Patcher, Appender, Streamer]
