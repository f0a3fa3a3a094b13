"""Solves scans on the workers, and gives the results in order.

With memory, each scan needs the one before. This process then solves them all, so that the results do not depend on how
the work was divided.
"""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import TypeVar

from linestream.batch.workers import TASKS_PER_SLOT, Workers
from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.corrections import Corrections
from linestream.processing.scan_solver import ScanSolver, Solved

# A task then takes a tenth of a second or more, against the millisecond that it costs to hand out.
MAX_SCANS_PER_TASK = 32
MAX_SAMPLES_PER_TASK = 1 << 18
MAX_KEPT_SOLVERS = 4  # in each thread
_of_this_thread = threading.local()
Label = TypeVar("Label")


def solve_scans(
    scans: Iterable[tuple[Label, Scan, Corrections]], solver: ScanSolver, workers: Workers
) -> Iterator[tuple[Label, Solved]]:
    """Yield each scan's label with its result. Only the scans travel; the labels wait here."""
    if solver.memory or not workers.is_parallel:
        yield from ((label, solver.solve(scan, corrections)) for label, scan, corrections in scans)
        return
    labels: deque[Label] = deque()

    def tasks() -> Iterator[list[tuple[Scan, Corrections]]]:
        task = []
        for count, (label, scan, corrections) in enumerate(scans):
            labels.append(label)
            task.append((scan, corrections))
            # The first tasks are short, so that a few scans also keep all workers busy.
            share = count // (TASKS_PER_SLOT * workers.slots)
            if len(task) >= min(share, MAX_SCANS_PER_TASK, MAX_SAMPLES_PER_TASK // scan.values.size):
                yield task
                task = []
        yield task

    for answers in workers.map(partial(_solve_all, solver.calibration), tasks()):
        yield from ((labels.popleft(), solved) for solved in answers)


def kept_solver(calibration: CalibrationFile) -> ScanSolver:
    """Return a solver without memory, which is set up only once. It serves the calling thread alone."""
    if not hasattr(_of_this_thread, "solver_for"):
        _of_this_thread.solver_for = lru_cache(MAX_KEPT_SOLVERS)(ScanSolver)
    solver: ScanSolver = _of_this_thread.solver_for(calibration)
    return solver


def _solve_all(calibration: CalibrationFile, scans: list[tuple[Scan, Corrections]]) -> list[Solved]:
    solver = kept_solver(calibration)
    return [solver.solve(scan, corrections) for scan, corrections in scans]
