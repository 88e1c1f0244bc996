"""mendfs and its peers, each with four data and two parity disks in a scratch folder."""

import json
import shutil
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from machine import Word, folder, image, is_mounted, loop_device, run, start, unmount_later, wait_until

DISKS = 6
DISK_MIB = 4096


class Pool:
    """A mounted mendfs."""

    def __init__(
        self, root: Path, stack: ExitStack, *options: Word, disks: list[Path] | None = None, program: str = "mendfs"
    ) -> None:
        self.stack, self.path, self.program = stack, folder(root / "pool"), program
        self.disks = disks or [folder(root / f"disk{index}") for index in range(DISKS)]
        run(program, "init", *options, *self.disks)
        self.daemon = self.mount()

    def mount(self, absent: int = 0) -> subprocess.Popen[bytes]:
        self.daemon = start(self.stack, self.program, "mount", "--foreground", *self.disks[absent:], self.path)
        unmount_later(self.stack, self.path)
        wait_until("mendfs is mounted", lambda: is_mounted(self.path))
        self.path.stat()
        return self.daemon

    def unmount(self) -> None:
        run("umount", self.path)
        self.daemon.wait()

    def wipe(self, index: int) -> None:
        shutil.rmtree(self.disks[index] / "shards")
        for name in ("label.0", "label.1", "journal", "reserve"):
            (self.disks[index] / name).unlink(missing_ok=True)

    def repair_command(self, index: int, *options: Word) -> list[Word]:
        named = [self.path] if is_mounted(self.path) else self.disks
        return ["mendfs", "repair", "--json", "--onto", self.disks[index], *options, *named]

    def repair(self, index: int, *options: Word) -> Any:
        return json.loads(run(*self.repair_command(index, *options)))

    def peak_memory_mib(self) -> float:
        lines = Path(f"/proc/{self.daemon.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


class Btrfs:
    """raid6 for data, with three copies of the metadata, as btrfs advises."""

    def __init__(self, root: Path, stack: ExitStack) -> None:
        self.path = folder(root / "btrfs")
        self.devices = [loop_device(stack, root / f"btrfs{index}.img", DISK_MIB) for index in range(DISKS)]
        run("mkfs.btrfs", "--nodiscard", "--data", "raid6", "--metadata", "raid1c3", *self.devices)
        self.mount()
        unmount_later(stack, self.path)

    def mount(self, *options: str) -> None:
        named = [f"device={device}" for device in self.devices]
        run("mount", "-o", ",".join([*options, *named]), self.devices[0], self.path)

    def lose_last_device(self) -> None:
        run("umount", self.path)
        run("wipefs", "--all", self.devices.pop())
        self.mount("degraded")


def zfs_fuse(root: Path, stack: ExitStack) -> Path:
    start(stack, "zfs-fuse", "--no-daemon", "--no-kstat-mount", "-o", "big_writes", "-a", 1, "-e", 1)
    wait_until("zfs-fuse answers", lambda: bool(run("zpool", "list", check=False)))
    files = [image(root / f"zfs{index}.img", DISK_MIB) for index in range(DISKS)]
    run("zpool", "create", "-m", root / "zfs", "-o", "cachefile=none", root.name, "raidz2", *files)
    stack.callback(run, "zpool", "destroy", "-f", root.name, check=False)
    return root / "zfs"


def gluster(root: Path, stack: ExitStack) -> Path:
    """Client and bricks share a process, so that no network slows Gluster down."""
    graph: list[tuple[str, str, str, str]] = []
    for index in range(DISKS):
        brick = root / f"brick{index}"
        (brick / ".glusterfs/indices").mkdir(parents=True)
        graph += [
            (f"files{index}", "storage/posix", f"option directory {brick}\noption reserve 0", ""),
            (f"locks{index}", "features/locks", "", f"files{index}"),
            (f"io{index}", "performance/io-threads", "", f"locks{index}"),
            (f"top{index}", "features/index", f"option index-base {brick}/.glusterfs/indices", f"io{index}"),
        ]
    graph.append(("parity", "cluster/disperse", "option redundancy 2", " ".join(f"top{n}" for n in range(DISKS))))
    for cache in ("write-behind", "read-ahead", "md-cache"):
        graph.append((cache, f"performance/{cache}", "", graph[-1][0]))
    volumes = (
        f"volume {name}\ntype {kind}\n{options}\n{below and 'subvolumes ' + below}\nend-volume\n"
        for name, kind, options, below in graph
    )
    (root / "graph").write_text("".join(volumes))
    path = folder(root / "gluster")
    start(stack, "glusterfs", "--no-daemon", "--log-file", root / "log", "--volfile", root / "graph", path)
    unmount_later(stack, path)
    wait_until("Gluster is mounted", lambda: is_mounted(path))
    return path


def mergerfs(root: Path, stack: ExitStack) -> Path:
    path, branches = folder(root / "merged"), ":".join(str(folder(root / name)) for name in ("left", "right"))
    run("mergerfs", "-o", "cache.files=auto-full,minfreespace=1M", branches, path)
    unmount_later(stack, path)
    return path


def mendfs(code: str, root: Path, stack: ExitStack) -> Path:
    return Pool(root, stack, "--code", code).path


SYSTEMS: dict[str, Callable[[Path, ExitStack], Path]] = {
    "mendfs": partial(mendfs, "diagonal"),
    "mendfs-transfer": partial(mendfs, "transfer"),
    "mendfs-rs": partial(mendfs, "rs"),
    "mendfs-format-1": lambda root, stack: Pool(root, stack, program="mendfs-format-1").path,
    "btrfs": lambda root, stack: Btrfs(root, stack).path,
    "gluster": gluster,
    "zfs-fuse": zfs_fuse,
    "mergerfs": mergerfs,
}
