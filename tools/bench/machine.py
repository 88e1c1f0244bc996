"""Commands, scratch folders, loop devices and the kernel's cache."""

import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

MIB = 1 << 20
TIME_LIMIT_SECONDS = 900
Word = str | int | Path


class Failure(Exception):
    """A system under test did not do what it was asked."""


def run(*words: Word, check: bool = True) -> str:
    command = [str(word) for word in words]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT_SECONDS, check=False)
    if check and done.returncode != 0:
        raise Failure(f"{' '.join(command)}: {done.stderr.strip()}")
    return done.stdout


def seconds_for(*words: Word) -> float:
    started = time.monotonic()
    run(*words)
    return time.monotonic() - started


def wait_until(what: str, is_so: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not is_so():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting until {what}")
        time.sleep(0.01)


def is_mounted(path: Path) -> bool:
    return any(line.split()[1] == str(path) for line in Path("/proc/self/mounts").read_text().splitlines())


def empty_caches() -> None:
    # Twice, since what a loop device syncs is dirty again in its backing file.
    run("sync")
    run("sync")
    Path("/proc/sys/vm/drop_caches").write_text("3")


def folder(path: Path) -> Path:
    path.mkdir(exist_ok=True)
    return path


@contextmanager
def scratch() -> Iterator[tuple[Path, ExitStack]]:
    """A folder under TMPDIR, and a stack that is unwound before it is deleted."""
    root = Path(tempfile.mkdtemp(prefix="mendfs-bench-"))
    try:
        with ExitStack() as stack:
            yield root, stack
    finally:
        shutil.rmtree(root, ignore_errors=True)


def start(stack: ExitStack, *words: Word) -> subprocess.Popen[bytes]:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A peer that crashes must not leave a core in the checkout.
    process = subprocess.Popen([str(word) for word in words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.terminate)
    return process


def unmount_later(stack: ExitStack, path: Path) -> None:
    stack.callback(run, "umount", "--lazy", path, check=False)


def image(path: Path, mib: int) -> Path:
    run("truncate", "--size", mib * MIB, path)
    return path


def loop_device(stack: ExitStack, path: Path, mib: int, *options: str) -> Path:
    device = Path(run("losetup", "--find", "--show", *options, image(path, mib)).strip())
    stack.callback(run, "losetup", "--detach", device, check=False)
    return device


class Disk:
    """An ext4 on a loop device of its own, whose traffic the kernel counts."""

    def __init__(self, stack: ExitStack, path: Path, mib: int) -> None:
        self.path = folder(path)
        self.device = loop_device(stack, path.with_suffix(".img"), mib)
        self.sysfs = Path("/sys/block") / self.device.name
        run("mkfs.ext4", "-q", "-b", 4096, "-m", 0, "-E", "lazy_itable_init=0,lazy_journal_init=0", self.device)
        run("mount", self.device, path)
        unmount_later(stack, path)

    def bytes_read(self) -> int:
        return 512 * int((self.sysfs / "stat").read_text().split()[2])

    def reads(self) -> int:
        return int((self.sysfs / "stat").read_text().split()[0])

    def throttle(self, stack: ExitStack, bytes_per_second: int) -> None:
        """Limits the device in the root group, where the kernel's own writeback is counted too."""
        group, number = Path("/sys/fs/cgroup/blkio"), (self.sysfs / "dev").read_text().strip()
        if not group.is_dir():
            raise Failure("throttling needs the blkio controller of cgroup v1")
        for direction in ("read", "write"):
            limit = group / f"blkio.throttle.{direction}_bps_device"
            limit.write_text(f"{number} {bytes_per_second}")
            stack.callback(limit.write_text, f"{number} 0")
