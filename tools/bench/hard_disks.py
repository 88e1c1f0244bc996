"""Modelled hard disks (hdd.c), and the systems that are raced on them."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from machine import Word, empty_caches, folder, is_mounted, run, start, unmount_later, wait_until
from systems import DISKS, Pool

# The disks run this much slower than real ones, so that two cores keep up. All times are scaled back.
SLOWDOWN = 4
DISK_MIB_PER_SECOND = 171
DISK_GIB = 16
LOST = 2


class HardDisks:
    def __init__(self, root: Path, stack: ExitStack, count: int) -> None:
        self.root, self.stack, self.model = root, stack, folder(root / "model")
        run("cc", "-O2", Path(__file__).with_name("hdd.c"), "-o", root / "hdd", "-lfuse3", "-lpthread")
        start(stack, "nice", "-n", -20, root / "hdd", self.model, count, DISK_GIB)
        unmount_later(stack, self.model)
        wait_until("the disks are there", lambda: is_mounted(self.model))
        self.devices = [self.attach(index) for index in range(count)]

    def attach(self, index: int) -> Path:
        device = Path(run("losetup", "--find", "--show", "--direct-io=on", self.model / str(index)).strip())
        self.stack.callback(run, "losetup", "--detach", device, check=False)
        # As on Debian 12.
        Path(f"/sys/block/{device.name}/queue/read_ahead_kb").write_text("128")
        return device

    def ext4(self, index: int, name: str, bytes_per_inode: int = 1 << 20) -> Path:
        extras = "nodiscard,lazy_itable_init=0,lazy_journal_init=1"
        run("mkfs.ext4", "-qF", "-m", 0, "-i", bytes_per_inode, "-E", extras, self.devices[index])
        path = folder(self.root / name)
        run("mount", "-o", "noatime", self.devices[index], path)
        unmount_later(self.stack, path)
        return path

    def seconds(self, work: Callable[[], object]) -> float:
        """How long `work` would take on disks of full speed. At all other times the disks answer at once."""
        empty_caches()
        os.setxattr(self.model, "user.slow", str(SLOWDOWN).encode())
        started = time.monotonic()
        try:
            work()
            return (time.monotonic() - started) / SLOWDOWN
        finally:
            os.setxattr(self.model, "user.slow", b"0")


class System(Protocol):
    path: Path

    def remount(self) -> None:
        """Empties the caches that the system has of its own."""


class Mendfs:
    def __init__(self, disks: HardDisks, *options: Word, count: int = DISKS) -> None:
        self.disks = disks
        folders = [disks.ext4(index, f"disk{index}") for index in range(count)]
        self.pool = Pool(disks.root, disks.stack, "--data", 4, *options, disks=folders)
        self.path, self.lost = self.pool.path, folders[LOST]

    def remount(self) -> None:
        self.pool.unmount()
        self.pool.mount()

    def scrub(self) -> None:
        run("mendfs", "scrub", self.path)

    def lose_disk(self) -> None:
        """Puts the last of the hard disks in its place, empty."""
        self.pool.unmount()
        run("umount", self.lost)
        self.disks.ext4(-1, self.lost.name)
        self.pool.mount()

    def repair(self) -> None:
        run("mendfs", "repair", "--onto", self.lost, self.path)

    def heal(self) -> None:
        run("mendfs", "remove", "--disk", self.lost, self.path)


class Btrfs:
    def __init__(self, disks: HardDisks) -> None:
        self.devices, self.spare, self.options = disks.devices[:DISKS], disks.devices[-1], ["noatime"]
        self.path = folder(disks.root / "btrfs")
        run("mkfs.btrfs", "--nodiscard", "--data", "raid6", "--metadata", "raid1c3", *self.devices)
        self.mount()
        unmount_later(disks.stack, self.path)

    def mount(self) -> None:
        named = [f"device={device}" for device in self.devices]
        run("mount", "-o", ",".join(self.options + named), self.devices[0], self.path)

    def remount(self) -> None:
        run("umount", self.path)
        self.mount()

    def lose_disk(self) -> None:
        run("umount", self.path)
        lost = self.devices.pop(LOST)
        run("wipefs", "--all", lost)
        run("btrfs", "device", "scan", "--forget", lost, check=False)
        self.options.append("degraded")
        self.mount()

    def repair(self) -> None:
        run("btrfs", "replace", "start", "-BfK", LOST + 1, self.spare, self.path)


class Mergerfs:
    """Four disks without parity. Each new file goes to the emptiest."""

    def __init__(self, disks: HardDisks) -> None:
        self.branches = ":".join(str(disks.ext4(index, f"disk{index}", 1 << 16)) for index in range(4))
        self.path = folder(disks.root / "merged")
        self.mount()
        unmount_later(disks.stack, self.path)

    def mount(self) -> None:
        run("mergerfs", "-o", "cache.files=auto-full,category.create=mfs,minfreespace=1M", self.branches, self.path)

    def remount(self) -> None:
        run("umount", self.path)
        self.mount()


SYSTEMS: dict[str, Callable[[HardDisks], System]] = {
    "mendfs": Mendfs,
    "mendfs-transfer": lambda disks: Mendfs(disks, "--code", "transfer"),
    "btrfs": Btrfs,
    "mergerfs": Mergerfs,
}
