"""Runs one benchmark and prints the medians as a Markdown table. The disks lie under TMPDIR."""

import argparse
import os
import statistics
import sys

import codes
import home_server
import moving_in
import snapshots
import speed
from machine import Failure
from systems import SYSTEMS

TIMED = {
    "workloads": speed.workloads,
    "repair": speed.repair,
    "parallel": speed.parallel,
    "growth": speed.growth,
    "hard-disks": home_server.race,
    "healing": home_server.healing,
    "repair-growth": home_server.repair_growth,
    "import": moving_in.moving_in,
    "snapshot-time": snapshots.creating,
    "snapshot-load": snapshots.living,
}


def print_medians(rounds: list[speed.Figures]) -> None:
    keys = [key for figures in rounds for key in figures]
    rows, columns = (list(dict.fromkeys(key[part] for key in keys)) for part in (0, 1))
    print("| ", *(f"| {column} " for column in columns), "|", sep="")
    print("|---", "|--:" * len(columns), "|", sep="")
    for row in rows:
        samples = ([figures[row, column] for figures in rounds if (row, column) in figures] for column in columns)
        cells = (f"| {statistics.median(values):,.0f} " if values else "| " for values in samples)
        print(f"| {row} ", *cells, "|", sep="")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench/run.sh", description=__doc__)
    parser.add_argument("benchmark", choices=[*TIMED, "codes"])
    parser.add_argument("only", nargs="*", help=f"systems ({', '.join(SYSTEMS)}), codes, sizes in GiB or counts")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_intermixed_args()
    if os.geteuid() != 0:
        parser.error("the benchmarks use loop devices and empty the kernel's caches; run them as root")
    if arguments.benchmark == "workloads" and not SYSTEMS.keys() >= set(arguments.only):
        parser.error(f"the systems are {', '.join(SYSTEMS)}")
    try:
        if arguments.benchmark == "codes":
            codes.main()
        else:
            print_medians([TIMED[arguments.benchmark](arguments.only) for _ in range(arguments.rounds)])
    except Failure as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
