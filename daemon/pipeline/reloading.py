"""Loads the files that a config names, and does so again in a thread that is given up if it hangs."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import NamedTuple, Self

from linestream.base.errors import errors_at
from linestream.daemon.autocal.store import calibration_in_force
from linestream.daemon.config.correction_files import CorrectionFiles, load_correction_files
from linestream.daemon.config.loading import Config, load_config
from linestream.daemon.health import Warnings
from linestream.daemon.pipeline.solver_thread import SolverThread
from linestream.daemon.replies import Reply
from linestream.drivers.driver import Driver
from linestream.processing.calibration_file import CalibrationFile
from linestream.processing.scan_solver import ScanSolver
from linestream.protocol.requests import ControlError
from linestream.solver.calibration.schema import CalibrationError

# The config and the calibration are small. Trying a calibration takes longer, within the request's own wait.
_READ_SECONDS = 8.0
_SUPERSEDE_SECONDS = 2.0
# A thread that waits for a dead file server cannot be ended.
_MAX_HUNG_THREADS = 32


class Loaded(NamedTuple):
    """Holds a config, and all that it names."""

    config: Config
    calibration: CalibrationFile
    driver: Driver
    files: CorrectionFiles

    @classmethod
    def of(cls, config: Config, calibration: CalibrationFile) -> Self:
        """This touches no hardware. Raises ConfigError."""
        driver = config.make_driver()
        return cls(config, calibration, driver, load_correction_files(config, driver, calibration))


class _Attempt(Thread):
    """It changes nothing in the daemon, so one that ends too late does no harm."""

    def __init__(self, old: Config, driver: Driver, solving: SolverThread, wait: float) -> None:
        super().__init__(name="reload", daemon=True)
        self._old, self._driver, self._solving, self._wait = old, driver, solving, wait
        self.began = time.monotonic()
        self.deadline = self.began + min(wait, _READ_SECONDS)
        self.file: Path = old.path
        self.outcome: tuple[Loaded, ScanSolver | None] | Exception | None = None
        self.answer: Reply = Future()
        self.answer.set_running_or_notify_cancel()

    def run(self) -> None:
        try:
            self.outcome = self._prepare()
        except Exception as error:
            self.outcome = error

    def _prepare(self) -> tuple[Loaded, ScanSolver | None]:
        config = load_config(self._old.path)
        self.file = config.calibration or config.path
        calibration = calibration_in_force(config, self._solving.calibration)
        self.file, self.deadline = config.path, self.began + self._wait
        # The driver in use serves on unless its table has been edited; a new one also checks it against [acquisition].
        if (config.instrument, config.acquisition) == (self._old.instrument, self._old.acquisition):
            loaded = Loaded(config, calibration, self._driver, load_correction_files(config, self._driver, calibration))
        else:
            loaded = Loaded.of(config, calibration)
        if calibration.digest == self._solving.calibration.digest or config.instrument != self._old.instrument:
            return loaded, None
        self.file = config.calibration or config.path
        with errors_at(self.file, CalibrationError):
            return loaded, self._solving.prepare(calibration)


class Reloader:
    """The main thread calls the methods. `apply` puts good files in force, and gives the request's answer."""

    def __init__(
        self, solving: SolverThread, warnings: Warnings, apply: Callable[[Loaded, ScanSolver | None], object]
    ) -> None:
        self._solving, self._warnings, self._apply = solving, warnings, apply
        self._attempt: _Attempt | None = None
        self._given_up: list[_Attempt] = []

    def begin(self, config: Config, driver: Driver, wait: float) -> Reply:
        """Start a reload, in the place of one that drags on. Raises ControlError."""
        self._given_up = [attempt for attempt in self._given_up if attempt.is_alive()]
        if len(self._given_up) >= _MAX_HUNG_THREADS:
            message = f"{len(self._given_up)} reloads still hang, the last on {self._given_up[-1].file}; restart"
            self._warnings.set("reload", message)
            raise ControlError("busy", message)
        if self._attempt and time.monotonic() - self._attempt.began < _SUPERSEDE_SECONDS:
            raise ControlError("busy", "a reload is under way")
        if self._attempt:
            self._fail(self._attempt, "cancelled", f"{self._attempt.file}: a later reload took the place of this one")
        self._attempt = _Attempt(config, driver, self._solving, wait)
        self._attempt.start()
        return self._attempt.answer

    def follow(self) -> None:
        """Call this often, to finish the reload under way or give it up."""
        if (attempt := self._attempt) is None:
            return
        if isinstance(attempt.outcome, tuple):
            self._attempt = None
            self._warnings.clear("reload")
            attempt.answer.set_result(self._apply(*attempt.outcome))
        elif attempt.outcome is not None:
            self._fail(attempt, "bad_config", str(attempt.outcome))
        elif time.monotonic() > attempt.deadline:
            self._fail(attempt, "timeout", f"{attempt.file}: not done within {attempt.deadline - attempt.began:g} s")

    def _fail(self, attempt: _Attempt, code: str, message: str) -> None:
        self._attempt = None
        self._given_up.append(attempt)
        self._warnings.set("reload", f"{message}; the files in force are unchanged")
        attempt.answer.set_exception(ControlError(code, message))
