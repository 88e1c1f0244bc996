"""The work that is timed. Every rate includes making the work durable."""

import json
import os
import random
import time
from pathlib import Path
from typing import Any

from machine import MIB, Word, empty_caches, run

RANDOM_SECONDS = 3
SMALL_FILES = 2000


def fio(path: Path, mib: int, *options: Word) -> Any:
    common = ["--name=load", f"--filename={path}", f"--size={mib}M", "--fallocate=none", "--fadvise_hint=0"]
    return json.loads(run("fio", "--output-format=json", *common, "--invalidate=0", *options))["jobs"][0]


def write(path: Path, mib: int) -> float:
    """MiB/s"""
    done = fio(path, mib, "--rw=write", "--bs=1M", "--create_on_open=1", "--end_fsync=1")
    return float(done["write"]["bw_bytes"] / MIB)


def read(path: Path, mib: int, *options: Word) -> float:
    """MiB/s, of whatever is not cached."""
    return float(fio(path, mib, "--rw=read", "--bs=1M", *options)["read"]["bw_bytes"] / MIB)


def cold_read(path: Path, mib: int) -> float:
    empty_caches()
    return read(path, mib)


def random_writes(path: Path, mib: int, per_sync: int) -> float:
    """4 KiB writes a second."""
    timed = ["--time_based", f"--runtime={RANDOM_SECONDS}", "--norandommap"]
    done = fio(path, mib, "--rw=randwrite", "--bs=4k", f"--fsync={per_sync}", "--end_fsync=1", *timed)
    return float(done["write"]["iops"])


def small_files(root: Path) -> float:
    """Files a second, of 256 bytes to 32 KiB, a hundred to a folder."""
    generator = random.Random(1)
    contents = [generator.randbytes(round(256 * 128 ** generator.random())) for _ in range(SMALL_FILES)]
    started = time.monotonic()
    for number, content in enumerate(contents):
        parent = root / f"folder{number // 100}"
        if number % 100 == 0:
            parent.mkdir()
        (parent / str(number)).write_bytes(content)
    # syncfs does not reach a FUSE daemon, and fsync of a folder does not write btrfs's files.
    run("sync", root)
    os.sync()
    return SMALL_FILES / (time.monotonic() - started)
