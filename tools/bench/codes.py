"""What a repair moves under each code, counted at the block devices, and its chart."""

import statistics
from dataclasses import dataclass
from pathlib import Path

import loads
from machine import Disk, empty_caches, scratch
from systems import Pool

CASES = [(4, 2, ["diagonal", "transfer", "rs"]), (8, 4, ["diagonal", "transfer"])]
SHARD_MIB = 8
CHART = Path("docs/repair-cost.svg")
READ_COLOUR, SENT_COLOUR = "#3b6ea5", "#e08a2e"


@dataclass
class Cost:
    """In bytes for each byte rebuilt, averaged over the pool's disks."""

    name: str
    read: float
    sent: float
    read_kib: float


def repair_each(name: str, pool: Pool, disks: list[Disk], method: str) -> Cost:
    read, sent, read_kib = [], [], []
    for lost in range(len(disks)):
        pool.wipe(lost)
        empty_caches()
        bytes_before, reads_before = sum(map(Disk.bytes_read, disks)), sum(map(Disk.reads, disks))
        report = pool.repair(lost, "--method", method)
        bytes_read = sum(map(Disk.bytes_read, disks)) - bytes_before
        read.append(bytes_read / report["bytes_rebuilt"])
        sent.append(report["bytes_transferred"] / report["bytes_rebuilt"])
        read_kib.append(bytes_read / 1024 / (sum(map(Disk.reads, disks)) - reads_before))
    return Cost(name, statistics.mean(read), statistics.mean(sent), statistics.mean(read_kib))


def measure(data: int, parity: int, code: str) -> list[Cost]:
    with scratch() as (root, stack):
        disks = [Disk(stack, root / f"disk{index}", 32 * SHARD_MIB + 64) for index in range(data + parity)]
        pool = Pool(root, stack, "--code", code, "--parity", parity, disks=[disk.path for disk in disks])
        loads.write(pool.path / "large", data * SHARD_MIB * len(disks))
        pool.unmount()
        methods = {"conventional": "conventional"} if code == "diagonal" else {}
        methods[code] = "low-bandwidth"
        return [repair_each(f"{data}+{parity} {name}", pool, disks, method) for name, method in methods.items()]


def chart(costs: list[Cost]) -> str:
    left, top, row_height, scale = 150, 62, 42, 460 / max(cost.read for cost in costs)
    height = top + row_height * len(costs)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{height}" font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-weight="bold">Bytes moved for each byte rebuilt</text>',
    ]
    for x, colour, label in ((left, READ_COLOUR, "read at the devices"), (left + 180, SENT_COLOUR, "sent by helpers")):
        parts.append(f'<rect x="{x}" y="34" width="12" height="12" fill="{colour}"/>')
        parts.append(f'<text x="{x + 18}" y="45">{label}</text>')
    for index, cost in enumerate(costs):
        y = top + index * row_height
        parts.append(f'<text x="10" y="{y + 20}">{cost.name}</text>')
        for bar_y, colour, value in ((y, READ_COLOUR, cost.read), (y + 16, SENT_COLOUR, cost.sent)):
            parts.append(f'<rect x="{left}" y="{bar_y}" width="{value * scale:.0f}" height="14" fill="{colour}"/>')
            parts.append(f'<text x="{left + value * scale + 5:.0f}" y="{bar_y + 12}">{value:.2f}</text>')
    return "\n".join([*parts, "</svg>\n"])


def main() -> None:
    costs = [cost for data, parity, codes in CASES for code in codes for cost in measure(data, parity, code)]
    for cost in costs:
        print(f"{cost.name:18} read {cost.read:5.2f}  sent {cost.sent:5.2f}  in reads of {cost.read_kib:.0f} KiB")
    CHART.write_text(chart(costs))
