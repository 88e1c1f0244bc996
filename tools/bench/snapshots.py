"""What snapshots cost: making one in pools of two sizes, and the live files' speed under a thousand of them."""

import os
import random
import statistics
import time
from pathlib import Path

import loads
from machine import MIB, empty_caches, folder, run, scratch, seconds_for
from speed import FILE_MIB, Figures
from systems import Pool

SAMPLES = 21
FOLDER_FILES = 1000


def synced_write_seconds(path: Path) -> float:
    with open(path, "ab", buffering=0) as file:
        file.write(b"x")
        started = time.monotonic()
        os.fsync(file.fileno())
        return time.monotonic() - started


def creating(counts: list[str]) -> Figures:
    """The commands are timed whole, with the start of a process."""
    figures: Figures = {}
    for count in map(int, counts or ["100", "1000000"]):
        with scratch() as (root, stack):
            pool = Pool(root, stack)
            for number in range(count):
                os.mknod(folder(pool.path / str(number // FOLDER_FILES)) / str(number))
            run("sync", pool.path)
            empty_caches()
            samples: dict[str, list[float]] = {"fsync": [], "mendfs status": [], "mendfs snapshot create": []}
            for number in range(SAMPLES):
                samples["fsync"].append(synced_write_seconds(pool.path / "0/0"))
                samples["mendfs status"].append(seconds_for("mendfs", "status", pool.path))
                samples["mendfs snapshot create"].append(seconds_for("mendfs", "snapshot", "create", number, pool.path))
            figures |= {(f"{count:,} files", f"{what}, µs"): 1e6 * statistics.median(samples[what]) for what in samples}
    return figures


def age(pool: Pool, hours: int, takes_snapshots: bool) -> None:
    """Each hour changes a block of the large file and adds a small one."""
    places = random.Random(3)
    with open(pool.path / "large", "r+b", buffering=0) as large:
        for hour in range(hours):
            os.pwrite(large.fileno(), places.randbytes(4096), places.randrange(0, FILE_MIB * MIB, 4096))
            (pool.path / f"note{hour}").write_bytes(places.randbytes(3000))
            if takes_snapshots:
                run("mendfs", "snapshot", "create", hour, pool.path)
            else:
                os.fsync(large.fileno())


def living(counts: list[str]) -> Figures:
    figures: Figures = {}
    for count in map(int, counts or ["0", "1000"]):
        with scratch() as (root, stack):
            pool, row = Pool(root, stack), f"{count:,} snapshots"
            large = pool.path / "large"
            loads.write(large, FILE_MIB)
            age(pool, count or 1000, count > 0)
            empty_caches()
            figures[row, "write, MiB/s"] = loads.write(pool.path / "new", FILE_MIB)
            figures[row, "cold read, MiB/s"] = loads.cold_read(large, FILE_MIB)
            figures[row, "synced 4 KiB writes/s"] = loads.random_writes(large, FILE_MIB, 1)
            figures[row, "random 4 KiB writes/s"] = loads.random_writes(large, FILE_MIB, 1024)
            figures[row, "cold read after those, MiB/s"] = loads.cold_read(large, FILE_MIB)
            figures[row, "small files/s"] = loads.small_files(pool.path)
    return figures
