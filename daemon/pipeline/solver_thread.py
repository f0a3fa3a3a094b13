"""One thread takes each scan from the queue through the solver, and hands on its result."""

import gc
import logging
import time
from collections.abc import Callable
from functools import partial

from linestream.daemon.acquisition.scan_queue import Acquired, ScanQueue
from linestream.daemon.autocal.calibrator import AutoCalibrator
from linestream.daemon.autocal.drift import departs
from linestream.daemon.autocal.store import is_guess
from linestream.daemon.health import PoorStreak, Warnings
from linestream.daemon.pipeline.delivery import Delivery
from linestream.daemon.worker import Worker
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.scan_solver import ScanSolver, Solved
from linestream.solver.calibration.schema import CalibrationError
from linestream.solver.memory import Memory
from linestream.solver.pool import load

log = logging.getLogger(__name__)
# Generous, for the slowest board. A first scan also factors the kernel.
_SCAN_SECONDS = 120.0


class SolverThread:
    def __init__(
        self,
        calibration: CalibrationFile,
        queue: ScanQueue,
        delivery: Delivery,
        warnings: Warnings,
        when_ready: Callable[[], None],
        calibrator: AutoCalibrator,
    ) -> None:
        self.calibration = calibration
        self._queue, self._delivery = queue, delivery
        self._warnings, self._when_ready = warnings, when_ready
        self._solver: ScanSolver | None = None
        self._calibrator = calibrator
        self._empty_scans, self._fits = PoorStreak(), PoorStreak()
        self._trial: Acquired | None = None
        self.unit = calibration.content.axis.unit
        self.ready = False
        self.worker = Worker("solver", self._run)

    def prepare(self, calibration: CalibrationFile) -> ScanSolver | None:
        """Try a new calibration on the last scan, in the caller's thread. Raises CalibrationError.

        That also builds its factor while the stream goes on.
        """
        if (trial := self._trial) is None:
            return None
        solver = ScanSolver(calibration)
        if failure := solver.solve(trial.scan, trial.corrections).failure:
            raise CalibrationError(failure)
        return solver

    def recalibrate(self, calibration: CalibrationFile, prepared: ScanSolver | None) -> None:
        """Use this calibration from the next scan on."""
        self.calibration, self._solver, self._fits = calibration, prepared, PoorStreak()
        self._warnings.clear("poor_fit")

    def forget_instrument(self) -> None:
        """Forget the scans of an instrument that is replaced, since they say nothing about the next one's."""
        self._trial, self._solver = None, None

    def _run(self) -> None:
        self.worker.expect(_SCAN_SECONDS)
        began = time.monotonic()
        load()
        # The collector would otherwise walk all the libraries' objects now and then, in the midst of a scan.
        gc.freeze()
        log.info("the solver is ready after %.1f s", time.monotonic() - began)
        self.ready = True
        self._when_ready()
        while not self._queue.exhausted:
            self.worker.expect(_SCAN_SECONDS)
            if item := self._queue.get(timeout=1.0):
                self._process(item)

    def _process(self, item: Acquired) -> None:
        began, solver = time.monotonic(), self._solver_in_force()
        self._calibrator.follow(solver.calibration)
        solved = solver.solve(item.scan, item.corrections)
        # A scan that the calibration does not suit is the very one on which to try the next.
        if not solved.failure or "calibration_mismatch" in solved.result.flags:
            self._trial = item
        is_poor = self._is_poor(solved)
        if self._calibrator.must_wait(item, solved, is_poor):
            learned = self._calibrator.hold(item, partial(self._is_in_force, solver.calibration))
        else:
            self.unit = solved.unit
            self._delivery.deliver(item, solved, began)
            self._warn_of_failures(solved)
            learned = self._calibrator.observe(solved, self._poor_seconds(solved, is_poor))
        if learned and self._is_in_force(solver.calibration):
            self.recalibrate(learned, None)

    def _is_in_force(self, calibration: CalibrationFile) -> bool:
        """This also tells the watchdog that the thread is alive."""
        self.worker.expect(_SCAN_SECONDS)
        return calibration is self.calibration

    def _solver_in_force(self) -> ScanSolver:
        solver = self._solver
        if solver is None or solver.calibration is not self.calibration:
            solver = self._solver = ScanSolver(self.calibration)
        if (scans := self._queue.policy.memory or 0) != (solver.memory.scans if solver.memory else 0):
            solver.memory = Memory(scans) if scans else None
        return solver

    def _is_poor(self, solved: Solved) -> bool:
        if solved.failure:
            return "calibration_mismatch" in solved.result.flags
        return solved.is_poor(self._queue.policy.poor_fit_chi2) or departs(solved.shown.values, solved.result)

    def _warn_of_failures(self, solved: Solved) -> None:
        self._warnings.show("solver", solved.failure and f"scans cannot be solved: {solved.failure}")
        problem = solved.prepared.sweep and solved.prepared.sweep.problem
        is_empty = not {"no_data", "uncalibrated_sweep"}.isdisjoint(solved.result.flags)
        if self._empty_scans.add(is_empty, time.monotonic()) is None:
            self._warnings.clear("no_data")
        elif is_empty:
            cause = f"no frequency axis is found in most sweeps: {problem}" if problem else "most scans have no samples"
            self._warnings.set("no_data", cause)

    def _poor_seconds(self, solved: Solved, is_poor: bool) -> float | None:
        """Return for how long most scans have departed from the calibration, if they do, and warn if need be."""
        policy, seconds = self._queue.policy, self._fits.add(is_poor, time.monotonic())
        if seconds is None or seconds < policy.poor_fit_seconds:
            self._warnings.clear("poor_fit")
        elif not solved.failure:
            renews = policy.recalibrate or is_guess(solved.calibration)
            advice = "" if renews else ". Calibrate again, or set recalibrate = true under [pipeline]"
            message = f"most fits have been poor for a while; the calibration may have drifted{advice}"
            self._warnings.set("poor_fit", message)
        return seconds
