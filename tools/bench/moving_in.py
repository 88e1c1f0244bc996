"""`mendfs import` beside `cp -a`, on modelled hard disks that hold both the old files and the pool."""

from hard_disks import HardDisks
from home_server import PAPERS, PHOTOS, films, mib, read, write
from machine import Word, folder, run, scratch
from speed import Figures
from systems import DISKS, Pool

FILES = films(2) + PHOTOS + PAPERS[:4000]
WAYS = ["cp -a", "import", "import --move"]


def time_one(way: str) -> Figures:
    with scratch() as (root, stack):
        disks = HardDisks(root, stack, DISKS)
        tops = [disks.ext4(index, f"disk{index}", 1 << 16) for index in range(DISKS)]
        source = folder(tops[0] / "old")
        write(source, FILES)
        pool = Pool(root, stack, disks=[folder(top / "pool") for top in tops])
        words: list[Word] = ["mendfs", *way.split(), "--from", source]
        if way == "cp -a":
            words = ["cp", "-a", f"{source}/."]
        seconds = disks.seconds(lambda: run(*words, pool.path) + run("sync", pool.path))
        figures = {(way, "ms per GiB"): seconds * 1000 * 1024 / mib(FILES)}
        if way == "cp -a":
            pool.unmount()
            pool.mount()
            seconds = disks.seconds(lambda: read(pool.path, FILES))
            figures["reading the copy", "ms per GiB"] = seconds * 1000 * 1024 / mib(FILES)
    return figures


def moving_in(ways: list[str]) -> Figures:
    return {key: value for way in ways or WAYS for key, value in time_one(way).items()}
