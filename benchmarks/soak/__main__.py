"""Measures the daemon's endurance, crash safety, latency, start and idle load on real Linux processes.

Run `make soak`, or `python -m benchmarks.soak --help`. The exit status is 1 if a target is missed.
"""

import os
import platform
import sys

import click

from . import journal, service, watches
from .faulty_host import UnavailableError

PARTS = {
    "start": service.start,
    "latency": service.latency,
    "memory": service.memory,
    "watches": watches.cost,
    "wear": journal.wear,
    "clock": journal.clock,
    "disk": journal.disk,
    "stall": journal.stall,
    "folder": journal.folder,
    "kills": journal.kills,
    "endurance": service.endurance,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--scans", type=click.IntRange(10_000), default=200_000, help="Scans to acquire in the endurance run.")
def main(parts: tuple[str, ...], scans: int) -> None:
    """Soak the daemon. The journal goes in the temporary folder, so set TMPDIR to measure another disk."""
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = False
    for part in parts or PARTS:
        print(f"\n{part} (load average before: {os.getloadavg()[0]:.1f})", flush=True)
        try:
            for name, value, below in service.endurance(scans) if part == "endurance" else PARTS[part]():
                verdict = "" if below is None else f"  (under {below:g}: {'met' if value < below else 'MISSED'})"
                print(f"  {round(value, 2):>10,}  {name}{verdict}", flush=True)
                missed |= below is not None and value >= below
        except UnavailableError as error:
            print(f"  NOT RUN: {error}", flush=True)
            missed = True
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
