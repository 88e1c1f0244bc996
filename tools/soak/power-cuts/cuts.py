"""Power cuts on loop devices; tools/soak/power-cuts.sh runs this.

Six ext4 filesystems hold one 4+2 pool of each code, and the pools take turns. A cut kills
the daemon and shuts the filesystems down, which drops what they had not synced. The pool
then recovers without two of its disks and is verified. Those two either come back as the
cut left them or are emptied and rebuilt, so the next cut finds a pool with a history.
"""

import argparse
import fcntl
import json
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable
from ctypes import c_long
from pathlib import Path

from loads import LOADS, Load, Streamer, require

CODES = ["diagonal", "transfer", "rs"]
DISKS = 6
TIMEOUT_SECONDS = 120
# The call that `xfs_io -c shutdown` makes, with its flags to flush the filesystem's own journal or not.
SHUTDOWN, FLUSH_JOURNAL, FLUSH_NOTHING = 0x8004587D, 1, 2


def run(*words: str | Path) -> str:
    result = subprocess.run(words, capture_output=True, text=True, timeout=TIMEOUT_SECONDS, check=False)
    require(result.returncode == 0, f"{result}")
    return result.stdout


def wait_until(what: str, is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not is_so():
        require(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.005)


class Device:
    def __init__(self, path: Path) -> None:
        self.path, self.image = path, path.with_suffix(".img")
        path.mkdir()
        run("mkfs.ext4", "-q", "-b", "4096", self.image, "128M")
        run("mount", "-o", "loop", self.image, path)

    def cut_power(self, chance: random.Random) -> None:
        """A disk may happen to have written all of its cache, its metadata alone, or nothing."""
        folder = os.open(self.path, os.O_RDONLY)
        device = os.fstat(folder).st_dev
        # On a plain directory the call would stop the machine's own filesystem.
        backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
        require(backing.exists() and backing.read_text() == f"{self.image}\n", f"{self.path} is not our loop mount")
        if chance.random() < 0.2:
            run("sync", "--file-system", self.path)
        fcntl.ioctl(folder, SHUTDOWN, struct.pack("I", chance.choice([FLUSH_JOURNAL, FLUSH_NOTHING])))
        os.close(folder)

    def restore_power(self) -> None:
        run("umount", self.path)
        run("mount", "-o", "loop", self.image, self.path)


def work(load: Load, done: c_long, is_cut: c_long) -> None:
    try:
        while True:
            load.step(done.value)
            # A real cut would stop the program too. SQLite, running on, reports a commit as done
            # without syncing the directory if it can no longer open it.
            if is_cut.value:
                return
            done.value += 1
    except (OSError, sqlite3.Error):
        if not is_cut.value:
            raise


class Pool:
    daemon: "subprocess.Popen[bytes] | None" = None

    def __init__(self, mendfs: Path, code: str, devices: list[Device], top: Path) -> None:
        self.mendfs, self.code, self.mountpoint, self.log = mendfs, code, top / code, top / f"{code}.log"
        self.disks = [device.path / code for device in devices]
        for folder in [self.mountpoint, *self.disks]:
            folder.mkdir()
        run(mendfs, "init", "--code", code, "--chunk-size", "2M", *self.disks)
        self.loads = [kind(self.mountpoint) for kind in LOADS]

    def mount(self, disks: list[Path]) -> None:
        with self.log.open("wb") as log:
            daemon = subprocess.Popen([self.mendfs, "mount", "--foreground", *disks, self.mountpoint], stderr=log)
        self.daemon = daemon
        wait_until("it is mounted", lambda: " is mounted on " in self.log.read_text() or daemon.poll() is not None)
        require(daemon.poll() is None, "the pool does not mount")

    def unmount(self) -> None:
        run("umount", self.mountpoint)
        require(self.daemon is not None and self.daemon.wait(TIMEOUT_SECONDS) == 0, "the daemon failed")

    def kill(self) -> None:
        if self.daemon:
            self.daemon.kill()

    def cut_under_load(self, devices: list[Device], chance: random.Random) -> None:
        self.mount(self.disks)
        context = multiprocessing.get_context("fork")
        counts = [context.RawValue(c_long, load.done) for load in self.loads]
        is_cut = context.RawValue(c_long, 0)
        workers = [context.Process(target=work, args=(*pair, is_cut), daemon=True) for pair in zip(self.loads, counts)]
        for worker in workers:
            worker.start()
        wait_until("all are at work", lambda: all(count.value > load.done for load, count in zip(self.loads, counts)))
        time.sleep(chance.uniform(0, 1))
        require(all(worker.is_alive() for worker in workers), "a program failed before the cut")
        is_cut.value = 1
        self.kill()
        for device in chance.sample(devices, DISKS):
            device.cut_power(chance)
        for worker, load, count in zip(workers, self.loads, counts):
            worker.kill()
            worker.join()
            load.done = count.value
        require(self.daemon is not None and self.daemon.wait(TIMEOUT_SECONDS) < 0, "the daemon ended before the cut")
        run("umount", "--lazy", self.mountpoint)
        for device in devices:
            device.restore_power()

    def verify(self, disks: list[Path]) -> None:
        self.mount(disks)
        for load in self.loads:
            load.verify()
        self.unmount()

    def lose_two_disks(self, chance: random.Random) -> str:
        lost, are_dead = chance.sample(self.disks, 2), chance.random() < 0.5
        self.verify([disk for disk in self.disks if disk not in lost])
        for disk in lost if are_dead else []:
            shutil.rmtree(disk)
            disk.mkdir()
        run(self.mendfs, "repair", *(f"--onto={disk}" for disk in lost), *self.disks)
        run(self.mendfs, "status", *self.disks)
        report = json.loads(run(self.mendfs, "scrub", "--json", *self.disks))
        require(report["blocks_repaired"] == 0, f"a scrub found damage: {report}")
        return f"{lost[0].parent.name} and {lost[1].parent.name} {'rebuilt' if are_dead else 'came back'}"


def soak(mendfs: Path, top: Path, cuts: int, chance: random.Random) -> None:
    devices = [Device(top / f"disk{index}") for index in range(DISKS)]
    pools = [Pool(mendfs, code, devices, top) for code in CODES]
    for cut in range(cuts):
        pool = pools[cut % len(pools)]
        try:
            pool.cut_under_load(devices, chance)
            print(f"cut {cut + 1}, {pool.code}: verified; {pool.lose_two_disks(chance)}", flush=True)
        except BaseException:
            print(f"cut {cut + 1}, {pool.code}: FAILED; the daemon's log:\n{pool.log.read_text()}", flush=True)
            pool.kill()
            raise
    for pool in pools:
        pool.verify(pool.disks)
    synced = sum(load.done for pool in pools for load in pool.loads if not isinstance(load, Streamer))
    print(f"{cuts} power cuts, {synced} synced steps, none lost")


def main() -> None:
    parser = argparse.ArgumentParser(description="Power cuts on loop devices.")
    parser.add_argument("--mendfs", type=Path, required=True)
    parser.add_argument("--cuts", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1, help="picks the waits, the flushes and the disks to lose")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="mendfs-power-cuts-") as name:
        top = Path(name).resolve()
        run("mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", top)
        try:
            soak(arguments.mendfs.resolve(), top, arguments.cuts, random.Random(arguments.seed))
        finally:
            run("umount", "--lazy", top)


if __name__ == "__main__":
    main()
