#!/usr/bin/env python3
"""Grows a 4+2 pool to a million files, a fifth of them in one directory, under a limit of 1,024 descriptors.

At a tenth of the files and at all of them it remounts, times each kind of operation on random files that the kernel
has not cached, and checks every listing. It fails on a wrong answer or if the daemon reaches 512 MiB, with the
catalog's cache that a machine of 4 GiB gives it. Most times are taken once the daemon has filled that cache.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
DESCRIPTORS_MAX = 1024
MEMORY_MAX_MIB = 512
SMALL_MACHINE_CACHE = "128M"
CROWDED_SHARE = 5
FOLDER_FILES = 1000
SAMPLE_FILES = 2000
CREATORS = 3

Figures = dict[str, float]


def require(is_so: bool, otherwise: str) -> None:
    if not is_so:
        sys.exit(f"million-files: {otherwise}")


def path_of(index: int) -> str:
    """Names are scrambled, so that they do not arrive in the catalog's order."""
    folder = "crowded" if index % CROWDED_SHARE == 0 else f"folder-{index // FOLDER_FILES}"
    return f"{folder}/{index * 2654435761 % 2**32:08x}.dat"


def contents_of(index: int) -> bytes:
    return b"file %d\n" % index * (1 + index % 16)


class Pool:
    def __init__(self, mendfs: Path, scratch: Path, cache: str) -> None:
        self.mendfs, self.mountpoint, self.options = mendfs, scratch / "mnt", f"catalog_cache={cache}"
        self.disks = [scratch / f"d{index}" for index in range(6)]
        self.root = self.pid = -1
        for folder in [self.mountpoint, *self.disks]:
            folder.mkdir()
        subprocess.run([mendfs, "init", *self.disks], check=True, stdout=subprocess.DEVNULL)

    @contextlib.contextmanager
    def mounted(self, figures: Figures) -> Iterator[None]:
        started = time.perf_counter()
        command = ["mount", "--foreground", "-o", self.options]
        daemon = subprocess.Popen([self.mendfs, *command, *self.disks, self.mountpoint])
        self.pid = daemon.pid
        try:
            while not self.mountpoint.is_mount():
                require(daemon.poll() is None, "the pool did not mount")
                time.sleep(0.001)
            figures["mount, ms"] = (time.perf_counter() - started) * 1e3
            self.root = os.open(self.mountpoint, os.O_RDONLY)
            yield
            os.fsync(self.root)
            os.close(self.root)
            peak_kib = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[0]
            figures["peak memory, MiB"] = max(figures.get("peak memory, MiB", 0), int(peak_kib) / 1024)
        finally:
            daemon.terminate()
            daemon.wait()
        require(daemon.returncode == 0, f"the daemon ended with status {daemon.returncode}")

    def is_filling_cache(self) -> bool:
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                if (thread / "comm").read_text() == "warmer\n":
                    return True
        return False

    def create(self, index: int, suffix: str = "") -> None:
        file = os.open(path_of(index) + suffix, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644, dir_fd=self.root)
        os.write(file, contents_of(index))
        os.close(file)

    def stat(self, index: int) -> None:
        size = os.stat(path_of(index), dir_fd=self.root).st_size
        require(size == len(contents_of(index)), f"{path_of(index)} has the wrong size")

    def read(self, index: int) -> None:
        file = os.open(path_of(index), os.O_RDONLY, dir_fd=self.root)
        require(os.read(file, 4096) == contents_of(index), f"{path_of(index)} has the wrong contents")
        os.close(file)

    def rename(self, index: int) -> None:
        os.rename(path_of(index) + ".new", path_of(index) + ".old", src_dir_fd=self.root, dst_dir_fd=self.root)

    def unlink(self, index: int) -> None:
        os.unlink(path_of(index) + ".old", dir_fd=self.root)

    def create_all(self, indexes: range) -> None:
        for index in indexes:
            self.create(index)

    def grow(self, new: range) -> None:
        """Several processes keep the daemon busy, where one would mostly wait for it to wake."""
        (self.mountpoint / "crowded").mkdir(exist_ok=True)
        for folder in range(new.start // FOLDER_FILES, new[-1] // FOLDER_FILES + 1):
            (self.mountpoint / f"folder-{folder}").mkdir(exist_ok=True)
        parts = [new[len(new) * part // CREATORS : len(new) * (part + 1) // CREATORS] for part in range(CREATORS)]
        with ProcessPoolExecutor(CREATORS, multiprocessing.get_context("fork")) as creators:
            list(creators.map(self.create_all, parts))
        os.fsync(self.root)

    def names(self) -> list[str]:
        return [f"{folder.name}/{name}" for folder in self.mountpoint.iterdir() for name in os.listdir(folder)]

    def microseconds_each(self, operation: Callable[[int], None], indexes: Sequence[int]) -> float:
        """The commit at the end is part of the time."""
        started = time.perf_counter()
        for index in indexes:
            operation(index)
        os.fsync(self.root)
        return (time.perf_counter() - started) * 1e6 / len(indexes)


def measure(pool: Pool, new: range, read_all: bool) -> Figures:
    figures: Figures = {}
    with pool.mounted(figures):
        started = time.perf_counter()
        pool.grow(new)
        figures[f"create by {CREATORS} processes, µs"] = (time.perf_counter() - started) * 1e6 / len(new)
    chosen = random.Random(1).sample(range(new.stop), 4 * SAMPLE_FILES)
    to_stat_first, to_stat, to_read, to_change = (chosen[part::4] for part in range(4))
    with pool.mounted(figures):
        figures["stat just after mounting, µs"] = pool.microseconds_each(pool.stat, to_stat_first)
        while pool.is_filling_cache():
            time.sleep(0.1)
        figures["stat, µs"] = pool.microseconds_each(pool.stat, to_stat)
        figures["open and read, µs"] = pool.microseconds_each(pool.read, to_read)
        figures["create, µs"] = pool.microseconds_each(lambda index: pool.create(index, ".new"), to_change)
        figures["rename, µs"] = pool.microseconds_each(pool.rename, to_change)
        figures["unlink, µs"] = pool.microseconds_each(pool.unlink, to_change)
        started = time.perf_counter()
        names = pool.names()
        figures["list, µs an entry"] = (time.perf_counter() - started) * 1e6 / len(names)
        require(sorted(names) == sorted(map(path_of, range(new.stop))), "the listings are wrong")
        if read_all:
            figures["read in order, µs"] = pool.microseconds_each(pool.read, range(new.stop))
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000, help="how many in the end (default: a million)")
    parser.add_argument("--read-all", action="store_true", help="check the contents of every file, not of a sample")
    parser.add_argument("--mendfs", type=Path, help="a built binary (default: make a release build)")
    parser.add_argument("--cache", default=SMALL_MACHINE_CACHE, help="the option catalog_cache (default: %(default)s)")
    arguments = parser.parse_args()
    few, many = arguments.files // 10, arguments.files
    if few < 4 * SAMPLE_FILES:
        parser.error(f"--files must be at least {40 * SAMPLE_FILES}")
    if not arguments.mendfs:
        subprocess.run(["cargo", "build", "--release", "--locked", "--quiet"], cwd=PROJECT, check=True)
    resource.setrlimit(resource.RLIMIT_NOFILE, (DESCRIPTORS_MAX, DESCRIPTORS_MAX))
    with tempfile.TemporaryDirectory(prefix="mendfs-million-") as scratch:
        pool = Pool(arguments.mendfs or PROJECT / "target/release/mendfs", Path(scratch), arguments.cache)
        small, large = (measure(pool, new, arguments.read_all) for new in [range(few), range(few, many)])
    print(f"| | {few:,} files | {many:,} files | ratio |\n|---|---|---|---|")
    for name, figure in small.items():
        print(f"| {name} | {figure:.1f} | {large[name]:.1f} | {large[name] / figure:.2f} |")
    if arguments.cache == SMALL_MACHINE_CACHE:
        require(large["peak memory, MiB"] < MEMORY_MAX_MIB, f"the daemon took {MEMORY_MAX_MIB} MiB or more")


if __name__ == "__main__":
    main()
