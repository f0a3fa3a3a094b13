"""Times whole commands and the Python functions, each against a yardstick. All times are the processor's.

Run `python -m benchmarks.commands --help`. The inputs are simulated, unless you name measured ones.
"""

import os
import resource
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np
from threadpoolctl import threadpool_limits

import linestream as ls
from benchmarks.solver import page
from linestream.sim_instrument import scenes
from linestream.sim_instrument.optics import Scene
from linestream.solver.memory import Memory

ROUNDS = 3
SERIES_SCANS = 267
JOURNAL_PASSES = 8  # through that series
LINESTREAM = sys.executable, "-P", "-m", "linestream"
# Yardsticks, as a description and a script.
IMPORT = "importing `scipy.optimize`", "import scipy.optimize"
NUMPY = (
    "`loadtxt` and `savetxt`",
    "import numpy, sys; numpy.savetxt(sys.stdout, numpy.loadtxt('million.csv', delimiter=','), delimiter=',')",
)
COPY = "`csv` copying its output", "import csv, sys; csv.writer(sys.stdout).writerows(csv.reader(open('lines.csv')))"
DAEMON = f"""
calibration = "calibration.toml"
[instrument]
driver = "replay"
files = {["series.csv"] * JOURNAL_PASSES}
rate = 0
[stream]
publish = "ipc://lines"
[journal]
directory = "journal"
"""
_FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)

Row = tuple[str, float, str, float, float | None]  # what and its seconds, the yardstick and its own, the target


@click.command()
@click.option("--series", type=_FILE, help="Some hundred scans of 2,048 samples.")
@click.option("--long", type=_FILE, help="One scan of some 40,000 samples.")
@click.option("--arc", type=_FILE, help="A lamp of some 4,800 samples.")
@click.option("--write", is_flag=True, help="Put the table into docs/benchmarks.md.")
def main(series: Path | None, long: Path | None, arc: Path | None, write: bool) -> None:
    """Print the time of each command and function over that of its yardstick."""
    # An installed program has its bytecode and buffers its output.
    for name in "PYTHONDONTWRITEBYTECODE", "PYTHONUNBUFFERED":
        os.environ.pop(name, None)
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with TemporaryDirectory() as folder, chdir(folder), threadpool_limits(1):
        os.environ["CACHE_DIRECTORY"] = folder
        scene = scenes.grating()
        Path("calibration.toml").write_text(scene.calibration)
        simulated = _saved("series.csv", scene, SERIES_SCANS), _saved("arc.csv", scenes.grating(1, scale=2), 1)
        long = long or _saved("long.csv", scenes.grating(2, scale=20), 1)
        rows = [*_commands(series or simulated[0], long, arc or simulated[1]), *_functions(scene)]
    heading = ["Work", "Yardstick", "Work, ms", "Yardstick, ms", "Ratio", "Target"]
    table = page.table(heading, map(_cells, rows), labels=2)
    print(f"{page.machine()}\n\n{table}")
    if write:
        page.update("commands", table)


def _commands(series: Path, long: Path, arc: Path) -> Iterator[Row]:
    _saved("one.csv", scenes.grating(), 1)
    rng = np.random.default_rng(0)
    np.savetxt("million.csv", np.column_stack([np.arange(1e6) / 1e3, rng.gamma(2, 300, 10**6)]), "%.4f", ",")
    _record_journal()
    for words, (yardstick, script), target in (
        (["solve", "one.csv", "-c", "calibration.toml"], IMPORT, None),
        (["solve", series], IMPORT, 10),
        (["solve", long], IMPORT, 6),
        (["calibrate", arc, "-o", "measured.toml"], IMPORT, 4),
        (["convert", "million.csv"], NUMPY, 1.5),
        (["export", "journal", "--format", "csv"], COPY, 2),
    ):
        ours, theirs = _in_turns(partial(_run, [*LINESTREAM, *words]), partial(_run, [sys.executable, "-c", script]))
        yield f"`{shlex.join(Path(word).name for word in words)}`", ours, yardstick, theirs, target


def _functions(scene: Scene) -> Iterator[Row]:
    """Yield the time for one scan."""
    warnings.simplefilter("ignore", ls.LinestreamWarning)
    calibration, axis = ls.parse_calibration(scene.calibration), scene.axis
    scans = [scan.values for scan in ls.read("series.csv")]
    solver = ls.Solver(calibration, axis)

    def remembering() -> object:
        memory = Memory(50)
        return [solver.solve(values, memory=memory).lines for values in scans]

    for name, ours, yardstick, theirs in (
        (
            "`ls.solve`, one scan",
            lambda: [ls.solve(axis, values, calibration=calibration).lines for values in scans],
            "`Solver.solve`",
            lambda: [solver.solve(values).lines for values in scans],
        ),
        (
            "`ls.solve_series` with memory, one scan",
            lambda: [result.lines for result in ls.solve_series(axis, scans, calibration=calibration, memory=50)],
            "`Solver.solve` with memory",
            remembering,
        ),
        (
            "`ls.read`, 2,048 rows",
            lambda: [ls.read("one.csv") for _ in scans],
            "`loadtxt`",
            lambda: [np.loadtxt("one.csv", delimiter=",") for _ in scans],
        ),
    ):
        own, other = _in_turns(partial(_call, ours), partial(_call, theirs))
        yield name, own / len(scans), yardstick, other / len(scans), None


def _saved(name: str, scene: Scene, scans: int) -> Path:
    rng = np.random.default_rng(0)
    np.savetxt(name, np.column_stack([scene.axis, *(scene.draw(rng) for _ in range(scans))]), "%.4f", ",")
    return Path(name)


def _record_journal() -> None:
    """Have a daemon fill the journal, and export it once for the yardstick."""
    Path("daemon.toml").write_text(DAEMON)
    with subprocess.Popen([*LINESTREAM, "run", "daemon.toml"], stderr=subprocess.DEVNULL) as daemon:
        try:
            last = JOURNAL_PASSES * SERIES_SCANS
            with ls.Subscriber(f"ipc://{Path('lines').absolute()}") as subscriber:
                while subscriber.status(timeout=60).counters.published < last and daemon.poll() is None:
                    time.sleep(0.2)
        finally:
            daemon.terminate()
    with Path("lines.csv").open("w") as file:
        subprocess.run([*LINESTREAM, "export", "journal", "--format", "csv"], stdout=file, check=True)


def _in_turns(first: Callable[[], float], second: Callable[[], float]) -> tuple[float, float]:
    """Return the least time of each. They take turns, so that a change in the machine's pace falls on both."""
    ours, theirs = zip(*((first(), second()) for _ in range(ROUNDS)), strict=True)
    return min(ours), min(theirs)


def _run(command: Sequence[str | Path]) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _call(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _cells(row: Row) -> list[str]:
    name, ours, yardstick, theirs, target = row
    verdict = "" if target is None else f"≤ {target:g}" + ", **missed**" * (ours > target * theirs)
    return [name, yardstick, *map(page.figure, (1e3 * ours, 1e3 * theirs, ours / theirs)), verdict]


if __name__ == "__main__":
    main()
