"""Decides when the daemon calibrates on its own scans, and holds back the scans that need the outcome."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from linestream.base.backoff import Backoff
from linestream.daemon.acquisition.scan_queue import Acquired, ScanQueue
from linestream.daemon.autocal import drift
from linestream.daemon.autocal.attempt import Attempt, AttemptRequest
from linestream.daemon.autocal.store import is_guess, keep_learned
from linestream.daemon.config.loading import Config
from linestream.daemon.health import PoorStreak, Warnings
from linestream.daemon.token_bucket import TokenBucket
from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import UNCALIBRATED, CalibrationFile
from linestream.processing.corrections import Corrections
from linestream.processing.scan_solver import Solved

log = logging.getLogger(__name__)
SCANS, MIN_SCANS = 12, 3
MAX_SAMPLES = 1_000_000  # They are kept for a renewal, unless MIN_SCANS hold more.
DEPARTURE_SECONDS = 10.0  # A departure that lasts this long is no passing event.
MAX_FILE_WAIT_SECONDS = 600.0
STOP_SECONDS = 6.0  # At a stop, live scans wait this long for their calibration.
_RETRY_SECONDS = 60.0
_POLL_SECONDS = 0.02


class AutoCalibrator:
    """Only the solver's thread calls the methods, except for `stop` and `cancel`.

    A scan that has no calibration, or that refutes a guessed one, waits in the queue with all that follow it while a
    child process calibrates. A calibration that only fits poorly is renewed while the stream goes on.
    """

    def __init__(self, config: Callable[[], Config], queue: ScanQueue, warnings: Warnings) -> None:
        self._config, self._queue, self._warnings = config, queue, warnings
        self._deadline = math.inf
        self._attempt: Attempt | None = None
        self._examined = 0
        self._examples: deque[tuple[float, Scan]] = deque(maxlen=drift.MAX_EXAMPLES)
        # Trials against a guess hold up the stream, so only so many may be in vain. Each kind of evidence has its own.
        self._vain_trials = {is_refuted: TokenBucket(rate=1 / 300, burst=5) for is_refuted in (False, True)}
        self._is_refuted = False
        self._gathering = Backoff(0.5, 4.0)
        self._renewals = Backoff(30.0, 3600.0)
        self._base = UNCALIBRATED
        self._scans: list[tuple[Scan, Corrections]] = []
        self._widths = PoorStreak()
        self._is_draft = False
        self._failure = ""

    def follow(self, base: CalibrationFile) -> None:
        """Take note of the calibration in force, and start afresh if it is another."""
        if base is not self._base:
            self.cancel()
            self._base, self._scans, self._widths, self._is_draft, self._failure = base, [], PoorStreak(), False, ""
            self._examples.clear()
            self._gathering.reset()
            self._renewals.reset()
            self._warnings.clear("uncalibrated")
        if base is UNCALIBRATED:
            failure = self._failure and f"no calibration could be learned yet: {self._failure}"
            self._warnings.set("uncalibrated", failure or "there is no calibration yet; one is learned from lines")

    def stop(self) -> None:
        self._deadline = time.monotonic() + STOP_SECONDS

    def must_wait(self, item: Acquired, solved: Solved, is_poor: bool) -> bool:
        """Tell whether a scan that has been solved should wait for a better calibration, and be solved again."""
        if item.sequence <= self._examined:
            return False
        if self._base is UNCALIBRATED:
            is_new = not self._is_known(solved, since=time.monotonic() - _RETRY_SECONDS)
            return is_new and not solved.failure and drift.shows_signal(solved.prepared.values)
        if not is_guess(self._base):
            return False
        # A live stream is held up only on clear evidence. Files can afford a trial for any poor fit.
        self._is_refuted = drift.refutes(solved)
        is_suspect = self._is_refuted or (is_poor and not self._is_live)
        return is_suspect and self._vain_trials[self._is_refuted].tokens >= 1 and not self._is_known(solved, -math.inf)

    def hold(self, first: Acquired, is_wanted: Callable[[], bool]) -> CalibrationFile | None:
        """Put a scan back, and hold the queue until there is a calibration for it, or it is known that there is none.

        `is_wanted` is called often, and ends the wait by returning False.
        """
        self.cancel()
        config = self._config()
        # The driver offers a file again at the next start, so a file need not be waited for at a stop.
        is_file = bool(first.scan.receipt)

        def may_go_on() -> bool:
            if is_file:
                return is_wanted() and self._deadline == math.inf and self._config().instrument == config.instrument
            is_same = self._config().instrument.optics_digest == config.instrument.optics_digest
            return is_wanted() and time.monotonic() < self._deadline and is_same

        with self._queue.holding(first):
            learned, has_lines = self._try(first.sequence - 1, may_go_on)
            # The lines of a file may be useless for calibrating, as clipped ones are, and yet be solved later on.
            is_waiting = is_file and has_lines and self._base is UNCALIBRATED
            give_up = time.monotonic() + MAX_FILE_WAIT_SECONDS
            while is_waiting and not learned and may_go_on() and time.monotonic() < give_up and not self._queue.is_full:
                if self._queue.held(self._examined, 1, _POLL_SECONDS):
                    learned, _ = self._try(self._examined, may_go_on)
            if learned or not is_wanted():
                return learned
            if may_go_on():
                if is_waiting:
                    self._queue.withhold_receipts(self._examined)
            elif is_file:
                self._queue.abandon()
            else:
                self._examined = max((item.sequence for item in self._queue.held(0, 0, 0)), default=self._examined)
        return None

    def observe(self, solved: Solved, poor_seconds: float | None) -> CalibrationFile | None:
        """Collect scans for a renewal if one is due, and return the calibration that it has brought, if any.

        `poor_seconds` is how long most scans have departed from the calibration, or None while they do not.
        """
        if self._attempt:
            return None if self._attempt.is_alive() else self._end_renewal(self._attempt)
        policy = self._config().pipeline
        wide_seconds = self._widths.add(policy.recalibrate and drift.looks_wider(solved.result), time.monotonic())
        patience = min(DEPARTURE_SECONDS, policy.poor_fit_seconds)
        has_departed = any(seconds is not None and seconds >= patience for seconds in (poor_seconds, wide_seconds))
        may_renew = (policy.recalibrate or is_guess(self._base)) and self._base is not UNCALIBRATED
        if not (self._is_draft or (may_renew and has_departed and not self._renewals.remaining)):
            self._scans = []
            return None
        values = solved.prepared.values
        if drift.shows_peak(-values if self._base.content.solver.absorption else values):
            self._scans.append((solved.scan, solved.corrections))
        if len(self._scans) >= min(SCANS, max(MAX_SAMPLES // values.size, MIN_SCANS)):
            self._begin(AttemptRequest(self._base, self._scans, is_renewal=True))
            self._scans, self._is_draft = [], False
        return None

    def cancel(self) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt:
            attempt.cancel()

    @property
    def _is_live(self) -> bool:
        return self._config().pipeline.overload == "drop"

    def _is_known(self, solved: Solved, since: float) -> bool:
        return any(moment > since and drift.resembles(solved.prepared, scan) for moment, scan in self._examples)

    def _try(self, after: int, may_go_on: Callable[[], bool]) -> tuple[CalibrationFile | None, bool]:
        """Calibrate on the held scans after a sequence number. Return the outcome, and whether they may hold lines."""
        # After each failure, a live source's scans are gathered for longer, which spares the processor.
        count, seconds = (math.inf, self._gathering.fail()) if self._failure and self._is_live else (SCANS, 0.3)
        until = time.monotonic() + seconds
        while len(items := self._queue.held(after, count, _POLL_SECONDS)) < count and time.monotonic() < until:
            if self._deadline < math.inf:
                break
        if not (items and may_go_on()):
            return None, True
        scans = [(item.scan, item.corrections) for item in items]
        attempt = self._begin(AttemptRequest(self._base, scans, is_live=self._is_live))
        while attempt.is_alive() and may_go_on():
            attempt.join(_POLL_SECONDS)
        self.cancel()
        if attempt.is_alive() or not attempt.answer.examined:
            return None, True
        answer = attempt.answer
        self._examined = items[answer.examined - 1].sequence
        if attempt.learned:
            self._adopt(attempt.learned)
            # A first draft rests on few scans, so that lines come at once. The next scans get a chance to better it.
            self._is_draft = answer.used <= MIN_SCANS
        elif self._base is not UNCALIBRATED:
            self._vain_trials[self._is_refuted].take()
            log.info("the calibration stays: %s", answer.cause)
        elif answer.cause:
            self._failure = answer.cause
            self.follow(UNCALIBRATED)
        if self._base is not UNCALIBRATED or not (answer.has_lines and items[0].scan.receipt):
            self._examples.extend((time.monotonic(), scan) for scan in answer.examples)
        return attempt.learned, answer.has_lines

    def _begin(self, request: AttemptRequest) -> Attempt:
        log.info("calibrating on %d of the scans", len(request.scans))
        self._attempt = Attempt(request, partial(keep_learned, self._config(), request.base, self._warnings))
        return self._attempt

    def _end_renewal(self, attempt: Attempt) -> CalibrationFile | None:
        self._attempt = None
        if attempt.learned:
            self._adopt(attempt.learned)
        else:
            log.info("the calibration stays: %s", attempt.answer.cause)
        self._renewals.fail()
        return attempt.learned

    def _adopt(self, learned: CalibrationFile) -> None:
        log.info("learned the calibration %s, in place of %s", learned.digest, self._base.digest)
        self.follow(learned)
