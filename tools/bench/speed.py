"""The timed benchmarks. Each function is one round, and returns its figures by row and column."""

import statistics
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import loads
from machine import MIB, Disk, Failure, empty_caches, folder, loop_device, run, scratch, seconds_for, wait_until
from systems import DISK_MIB, DISKS, SYSTEMS, Btrfs, Pool

Figures = dict[tuple[str, str], float]

FILE_MIB = 512
REPAIR_MIB = 2048
THROTTLE_MIB_PER_SECOND = 20


def workloads(names: list[str]) -> Figures:
    figures: Figures = {}
    for name in names or SYSTEMS:
        try:
            with scratch() as (root, stack):
                top = SYSTEMS[name](root, stack)
                empty_caches()
                figures[name, "write, MiB/s"] = loads.write(top / "large", FILE_MIB)
                figures[name, "cold read, MiB/s"] = loads.cold_read(top / "large", FILE_MIB)
                figures[name, "random 4 KiB writes/s"] = loads.random_writes(top / "large", FILE_MIB, 1024)
                figures[name, "synced 4 KiB writes/s"] = loads.random_writes(top / "large", FILE_MIB, 1)
                figures[name, "small files/s"] = loads.small_files(top)
        except (Failure, OSError) as error:
            if name.startswith("mendfs"):
                raise
            print(f"{name} failed in one round: {error}", file=sys.stderr)
    return figures


def btrfs_repair() -> Figures:
    with scratch() as (root, stack):
        btrfs = Btrfs(root, stack)
        loads.write(btrfs.path / "large", REPAIR_MIB)
        btrfs.lose_last_device()
        new = loop_device(stack, root / "new.img", DISK_MIB)
        empty_caches()
        seconds = seconds_for("btrfs", "replace", "start", "-B", "-K", DISKS, new, btrfs.path)
        return {("btrfs", "repair, ms per GiB of files"): seconds * 1000 * 1024 / REPAIR_MIB}


def lose_disk(pool: Pool) -> None:
    pool.wipe(0)
    wait_until("the loss is noticed", lambda: "missing" in run("mendfs", "status", pool.path, check=False))
    empty_caches()


def read_during_repair(pool: Pool, large: Path) -> float:
    lose_disk(pool)
    with ThreadPoolExecutor() as threads:
        repair = threads.submit(pool.repair, 0)
        rate = loads.read(large, REPAIR_MIB // 2)
        if repair.done():
            raise Failure(f"the repair ended before the reading did: {repair.result()}")
        repair.result()
    return rate


def repair(codes: list[str]) -> Figures:
    figures = btrfs_repair()
    for code in codes or ["diagonal", "transfer"]:
        with scratch() as (root, stack):
            pool, row = Pool(root, stack, "--code", code), f"mendfs {code}"
            large = pool.path / "large"
            loads.write(large, REPAIR_MIB)
            lose_disk(pool)
            seconds = seconds_for(*pool.repair_command(0))
            figures[row, "repair, ms per GiB of files"] = seconds * 1000 * 1024 / REPAIR_MIB
            figures[row, "healthy read, MiB/s"] = loads.cold_read(large, REPAIR_MIB)
            figures[row, "read during repair, MiB/s"] = read_during_repair(pool, large)
            pool.unmount()
            pool.mount(absent=2)
            figures[row, "read with two disks gone, MiB/s"] = loads.cold_read(large, REPAIR_MIB)
    return figures


def slowest_listing_ms(work: Future[Any], folders: list[Path]) -> float:
    """Lists folders that the kernel has not cached, one after the other, while `work` runs."""
    times: list[float] = []
    while folders and not work.done():
        times.append(seconds_for("ls", "-l", folders.pop()))
        time.sleep(0.1)
    return 1000 * max(times)


def parallel(codes: list[str]) -> Figures:
    figures: Figures = {}
    for code in codes or ["diagonal"]:
        with scratch() as (root, stack), ThreadPoolExecutor() as threads:
            disks = [Disk(stack, root / f"disk{index}", DISK_MIB) for index in range(DISKS)]
            pool, row = Pool(root, stack, "--code", code, disks=[disk.path for disk in disks]), f"mendfs {code}"
            folders = [folder(pool.path / f"folder{number}") for number in range(200)]
            for path in (parent / f"file{number}" for parent in folders for number in range(10)):
                path.touch()
            run("sync", pool.path)
            for disk in disks:
                disk.throttle(stack, THROTTLE_MIB_PER_SECOND * MIB)
            for name, load in (("write", loads.write), ("read", loads.read)):
                empty_caches()
                run("ls", "-l", root)
                work = threads.submit(load, pool.path / "large", REPAIR_MIB)
                figures[row, f"slowest ls during {name}, ms"] = slowest_listing_ms(work, folders[:])
                figures[row, f"{name}, % of k disks"] = 100 * work.result() / (4 * THROTTLE_MIB_PER_SECOND)
            lose_disk(pool)
            started = time.monotonic()
            rate = pool.repair(0)["bytes_rebuilt"] / MIB / (time.monotonic() - started)
            figures[row, "repair, % of one disk"] = 100 * rate / THROTTLE_MIB_PER_SECOND
    return figures


def growth(sizes: list[str]) -> Figures:
    figures: Figures = {}
    for gib in map(int, sizes or ["2", "20"]):
        with scratch() as (root, stack):
            pool, row = Pool(root, stack), f"{gib} GiB"
            files = [pool.path / f"large{number}" for number in range(gib)]
            empty_caches()
            figures[row, "write, MiB/s"] = statistics.harmonic_mean([loads.write(path, 1024) for path in files])
            figures[row, "read, MiB/s"] = statistics.harmonic_mean([loads.cold_read(path, 1024) for path in files])
            lose_disk(pool)
            figures[row, "repair, MiB of files/s"] = gib * 1024 / seconds_for(*pool.repair_command(0))
            figures[row, "peak memory, MiB"] = pool.peak_memory_mib()
    return figures
