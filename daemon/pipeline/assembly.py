"""Joins the stages of the pipeline, and starts, reloads and stops them."""

import logging
import time
from dataclasses import replace
from typing import Any

from linestream.daemon.acquisition.acquirer import Acquirer
from linestream.daemon.acquisition.scan_queue import ScanQueue
from linestream.daemon.autocal.calibrator import STOP_SECONDS, AutoCalibrator
from linestream.daemon.autocal.store import save_learned
from linestream.daemon.clock import Clock
from linestream.daemon.health import Warnings
from linestream.daemon.pipeline.delivery import Delivery
from linestream.daemon.pipeline.reloading import Loaded, Reloader
from linestream.daemon.pipeline.solver_thread import SolverThread
from linestream.daemon.recording.recorder import Recorder
from linestream.daemon.serve.publisher import Publisher
from linestream.daemon.statistics import Statistics
from linestream.processing.scan_solver import ScanSolver

log = logging.getLogger(__name__)
_CLOSE_SECONDS = 3.0
# Enough to read one segment, or to write a full backlog, on a slow card.
_JOURNAL_SECONDS = 8.0
_POLL_SECONDS = 0.02
_NEED_RESTART = {key: key for key in ("name", "stream", "journal", "metrics")} | {
    "access": "security",
    "insecure": "security.insecure",
}


class Pipeline:
    def __init__(self, loaded: Loaded, publisher: Publisher, statistics: Statistics) -> None:
        """Make the stages, but start none. Raises StartError."""
        config, calibration, driver, files = loaded
        self.config, self.publisher, self.statistics = config, publisher, statistics
        self.warnings = warnings = Warnings()
        self.clock = Clock(statistics, warnings)
        self.journal: Recorder | None = None
        if config.journal:
            self.journal = Recorder(config.journal, publisher.run, self._acknowledge, self.clock, statistics, warnings)
        self._queue = queue = ScanQueue(config.pipeline, statistics, warnings)
        self._calibrator = calibrator = AutoCalibrator(lambda: self.config, queue, warnings)
        if calibration.replaces:
            save_learned(config, calibration, warnings)
        self.acquisition = Acquirer(
            config, driver, files, queue, statistics, warnings, self._await_receipts, lambda: self.solving.calibration
        )
        self.delivery = Delivery(config, self.journal, publisher, self.clock, statistics, warnings, self._acknowledge)
        self.solving = SolverThread(calibration, queue, self.delivery, warnings, self._start_reading, calibrator)
        self.reloader = Reloader(self.solving, warnings, self._apply)
        self.workers = [part.worker for part in (self.acquisition, self.solving, self.acquisition.saved_state)]
        self.workers += self.journal.workers if self.journal else []

    def start(self) -> None:
        """Start all but the acquisition, since scans that are read while the solver loads could only be dropped."""
        for worker in self.workers:
            if worker is not self.acquisition.worker:
                worker.start()

    def stop(self) -> None:
        """Close the instrument and finish the scans in hand, giving each step a few seconds."""
        self._calibrator.stop()
        self.acquisition.stop()
        if self.acquisition.worker.is_alive():
            self.acquisition.worker.join(_CLOSE_SECONDS)
        self._queue.close()
        if self.solving.ready:
            self.solving.worker.join(_CLOSE_SECONDS + STOP_SECONDS * self._queue.is_behind)
            self._queue.abandon()
            self.solving.worker.join(_CLOSE_SECONDS)
        self._calibrator.cancel()
        if self.journal:
            self.journal.stop(_JOURNAL_SECONDS)

    def _start_reading(self) -> None:
        if self.journal:
            # The driver must first learn what the run before has recorded.
            self.journal.opened.wait(_JOURNAL_SECONDS)
        self.acquisition.worker.start()

    def _acknowledge(self, receipt: str) -> None:
        self.acquisition.connection.acknowledge(receipt)

    def _await_receipts(self, timeout: float) -> None:
        """Wait until the scans in hand are acknowledged, or a new driver would read their files again."""
        deadline = time.monotonic() + timeout
        while self.statistics.counters().pending and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        if self.journal:
            self.journal.flush(deadline - time.monotonic())

    def _apply(self, loaded: Loaded, solver: ScanSolver | None) -> dict[str, Any]:
        old, (new, calibration, driver, files) = self.config, loaded
        if calibration.digest != self.solving.calibration.digest:
            self.solving.recalibrate(calibration, solver)
        self.config = replace(new, **{field: getattr(old, field) for field in _NEED_RESTART})
        self.delivery.tracker.config = new.analysis
        self._queue.policy = new.pipeline
        self.warnings.clear("discarded")
        if is_new_instrument := new.instrument != old.instrument:
            self.solving.forget_instrument()
        self.acquisition.reload(self.config, files, driver if is_new_instrument else None)
        unapplied = [key for field, key in _NEED_RESTART.items() if getattr(old, field) != getattr(new, field)]
        names = ", ".join(unapplied)
        self.warnings.show("needs_restart", names and f"the changes to {names} take effect at the next start")
        log.info("reloaded; the calibration is %s", calibration.digest)
        return {"calibration": calibration.digest, "needs_restart": unapplied}
