"""Solves scans on the workers, and gives the results in order.

With memory, each scan needs the one before. This process then solves them all, so that the results do not depend on how
the work was divided.
"""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import TypeVar

from linestream.batch.workers import Workers
from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.corrections import Corrections
from linestream.processing.scan_solver import ScanSolver, Solved

MAX_SAMPLES_PER_TASK = 1 << 18
MAX_KEPT_SOLVERS = 4  # in each thread
_of_this_thread = threading.local()
Label = TypeVar("Label")


def solve_scans(
    scans: Iterable[tuple[Label, Scan, Corrections]], solver: ScanSolver, workers: Workers
) -> Iterator[tuple[Label, Solved]]:
    """Yield each scan's label with its result. Only the scans travel; the labels wait here."""
    if solver.memory or not workers.is_parallel:
        return ((label, solver.solve(scan, corrections)) for label, scan, corrections in scans)
    labels: deque[Label] = deque()

    def sent() -> Iterator[tuple[Scan, Corrections]]:
        for label, scan, corrections in scans:
            labels.append(label)
            yield scan, corrections

    work = partial(_solve, solver.calibration)
    answers = workers.map_in_batches(work, sent(), lambda item: item[0].values.size / MAX_SAMPLES_PER_TASK)
    return ((labels.popleft(), solved) for solved in answers)


def kept_solver(calibration: CalibrationFile) -> ScanSolver:
    """Return a solver without memory, which is set up only once. It serves the calling thread alone."""
    if not hasattr(_of_this_thread, "solver_for"):
        _of_this_thread.solver_for = lru_cache(MAX_KEPT_SOLVERS)(ScanSolver)
    solver: ScanSolver = _of_this_thread.solver_for(calibration)
    return solver


def _solve(calibration: CalibrationFile, item: tuple[Scan, Corrections]) -> Solved:
    return kept_solver(calibration).solve(*item)
