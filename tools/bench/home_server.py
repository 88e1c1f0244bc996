"""A home server's work on modelled hard disks. Each function is one round, as in speed.py."""

import os
import random
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from hard_disks import DISK_MIB_PER_SECOND, SLOWDOWN, SYSTEMS, Btrfs, HardDisks, Mendfs, System
from healing_chart import Curve, draw
from machine import MIB, Failure, run, scratch
from speed import Figures
from systems import DISKS

Files = list[tuple[str, int]]

SIZES = random.Random(2)
NOISE = random.Random(1).randbytes(MIB)
FILM_BYTES = 256 * MIB
PHOTOS = [(f"photos/{number // 50}/{number}", SIZES.randrange(MIB, 3 * MIB)) for number in range(250)]
PAPERS = [(f"papers/{n // 500}/{n // 20}/{n}", int(2 ** SIZES.uniform(8, 17))) for n in range(20000)]


def films(count: int) -> Files:
    return [(f"films/{number}", FILM_BYTES) for number in range(count)]


def mib(files: Files) -> float:
    return sum(size for _, size in files) / MIB


def write(top: Path, files: Files) -> None:
    for name, size in files:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        with open(top / name, "wb", buffering=0) as file:
            file.writelines(NOISE[: size - offset] for offset in range(0, size, MIB))
    # syncfs does not reach a FUSE daemon, and fsync of a folder does not write the others' files.
    run("sync", top)
    os.sync()


def read(top: Path, files: Files) -> None:
    for name, size in files:
        with open(top / name, "rb", buffering=0) as file:
            if sum(map(len, iter(partial(file.read, 256 << 10), b""))) != size:
                raise Failure(f"{name} is short")


def overwrite(film: Path, count: int, per_sync: int) -> None:
    places = random.Random(count)
    with open(film, "r+b", buffering=0) as file:
        for number in range(1, count + 1):
            os.pwrite(file.fileno(), NOISE[:4096], places.randrange(0, FILM_BYTES, 4096))
            if number % per_sync == 0:
                os.fsync(file.fileno())


def peek(film: Path, count: int) -> None:
    with open(film, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for _ in range(count):
            os.pread(file.fileno(), 64 << 10, random.randrange(0, FILM_BYTES, 64 << 10))


def together(jobs: Sequence[Callable[[], None]]) -> None:
    with ThreadPoolExecutor(len(jobs)) as threads:
        for future in [threads.submit(job) for job in jobs]:
            future.result()


def race_one(system: System, disks: HardDisks) -> dict[str, float]:
    top, rates, large = system.path, {}, films(4)

    def measure(name: str, amount: float, work: Callable[[], object]) -> None:
        system.remount()
        rates[name] = amount / disks.seconds(work)
        print(f"  {name}: {rates[name]:.0f}", file=sys.stderr, flush=True)

    def mount_and_find() -> None:
        # mendfs starts to read its catalog as soon as it is mounted.
        system.remount()
        run("find", top / "papers", "-size", "+1G")

    measure("large write, MiB/s", mib(large), lambda: write(top, large))
    measure("cold read, MiB/s", mib(large), lambda: read(top, large))
    measure("four readers, MiB/s", mib(large), lambda: together([partial(read, top, [film]) for film in large]))
    seekers = [partial(peek, top / name, 100) for name, _ in large * 2]
    measure("random 64 KiB reads/s, eight threads", 800, lambda: together(seekers))
    measure("2 MiB photos written/s", len(PHOTOS), lambda: write(top, PHOTOS))
    measure("photos read/s", len(PHOTOS), lambda: read(top, PHOTOS))
    write(top, PAPERS)
    measure("mount and cold find, files/s", len(PAPERS), mount_and_find)
    measure("small files read/s", 2000, lambda: read(top, PAPERS[:2000]))
    measure("random 4 KiB writes/s", 1024, lambda: overwrite(top / large[0][0], 1024, 1024))
    measure("synced 4 KiB writes/s", 100, lambda: overwrite(top / large[1][0], 100, 1))
    if isinstance(system, Mendfs):
        measure("scrub, MiB of files/s", mib(large + PHOTOS + PAPERS), system.scrub)
    if isinstance(system, Mendfs | Btrfs):
        system.lose_disk()
        measure("repair, MiB of files/s", mib(large + PHOTOS + PAPERS), system.repair)
    return rates


def race(names: list[str]) -> Figures:
    figures: Figures = {}
    for name in names or SYSTEMS:
        print(name, file=sys.stderr)
        with scratch() as (root, stack):
            disks = HardDisks(root, stack, DISKS + 1)
            figures |= {(row, name): rate for row, rate in race_one(SYSTEMS[name](disks), disks).items()}
    return figures


def disk_times(count: int, code: str, rebuild: Callable[[Mendfs], None]) -> float:
    """The time to regain protection, as a multiple of writing the dead disk's contents to one disk."""
    with scratch() as (root, stack):
        disks = HardDisks(root, stack, count + 1)
        system = Mendfs(disks, "--code", code, "--chunk-size", "64M", count=count)
        write(system.path, films(2 * count))
        held_mib = int(run("du", "-sm", system.lost / "shards").split()[0])
        system.lose_disk()
        return disks.seconds(lambda: rebuild(system)) * DISK_MIB_PER_SECOND / held_mib


def healing(words: list[str]) -> Figures:
    counts = [int(word) for word in words or ["8", "12", "16"]]

    def into_free_space(code: str, shards_read: int) -> Curve:
        measured = {count: disk_times(count, code, Mendfs.heal) for count in counts}
        return Curve(f"into free space, {code}", measured, {count: (shards_read + 1) / (count - 1) for count in counts})

    onto_disk = {count: disk_times(count, "diagonal", Mendfs.repair) for count in counts}
    curves = [Curve("onto a new disk", onto_disk, dict.fromkeys(counts, 1.0))]
    curves += [into_free_space("diagonal", 5), into_free_space("transfer", 3)]
    draw(curves)
    return {
        (f"{count} disks", f"{curve.name}, % of a disk-time"): 100 * curve.measured[count]
        for count in counts
        for curve in curves
    }


def read_during_repair(system: Mendfs, files: Files) -> float:
    """Seconds, on disks of full speed."""
    with ThreadPoolExecutor() as threads:
        repair, started = threads.submit(system.repair), time.monotonic()
        read(system.path, files)
        seconds = (time.monotonic() - started) / SLOWDOWN
        if repair.done():
            raise Failure("the repair ended before the reading did")
        run("mendfs", "cancel", system.path)
    return seconds


def repair_at(gib: int) -> Figures:
    with scratch() as (root, stack):
        disks, files, row = HardDisks(root, stack, DISKS + 1), films(4 * gib), f"{gib} GiB"
        system, sample = Mendfs(disks), files[-(gib // 2 + 1) :]
        write(system.path, files)
        figures = {(row, "healthy read, MiB/s"): mib(sample) / disks.seconds(lambda: read(system.path, sample))}
        system.lose_disk()
        figures[row, "repair, MiB of files/s"] = mib(files) / disks.seconds(system.repair)
        system.lose_disk()
        seconds: list[float] = []
        disks.seconds(lambda: seconds.append(read_during_repair(system, sample)))
        figures[row, "read during a repair, MiB/s"] = mib(sample) / seconds[0]
    return figures


def repair_growth(sizes: list[str]) -> Figures:
    return {key: rate for gib in map(int, sizes or ["1", "10"]) for key, rate in repair_at(gib).items()}
