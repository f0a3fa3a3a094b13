"""Turns what the driver reads into numbered scans in the queue: averaged, with their corrections and their requests."""

import time

from linestream.daemon.acquisition.averaging import ScanAverage
from linestream.daemon.acquisition.corrector import Corrector
from linestream.daemon.acquisition.scan_queue import Acquired, ScanQueue
from linestream.daemon.health import NOTICE_SECONDS, PoorStreak, Warnings
from linestream.daemon.replies import Reply, refuse
from linestream.daemon.statistics import Statistics
from linestream.drivers.scan import Scan
from linestream.protocol.requests import ControlError


class Intake:
    """Only the acquisition's thread calls it."""

    def __init__(self, queue: ScanQueue, corrector: Corrector, statistics: Statistics, warnings: Warnings) -> None:
        self._queue, self._corrector, self._statistics, self._warnings = queue, corrector, statistics, warnings
        self._average: ScanAverage | None = None
        self._cut_short = PoorStreak()
        self._scan_began = self._average_began = 0.0
        # A request waits, then is due once a scan has begun after it, and is served by the average that this starts.
        self._waiting: list[Reply] = []
        self._due: list[Reply] = []
        self._served: list[Reply] = []

    def request(self, reply: Reply) -> None:
        """Give it the result of the next scan to begin."""
        self._waiting = [*_open(self._waiting), reply]

    @property
    def is_requested(self) -> bool:
        return bool(_open(self._waiting + self._due + self._served))

    def refuse_requests(self, error: ControlError) -> None:
        """No further scan comes for now, so the average under way is as whole as it gets."""
        self.finish()
        refuse(self._waiting + self._due, error)
        self._waiting, self._due = [], []

    def begin_scan(self) -> None:
        self._scan_began, self._due, self._waiting = time.monotonic(), _open(self._due + self._waiting), []

    def add(self, scan: Scan, average: int) -> Scan | None:
        """Take the scan that began last. Return the mean of `average` scans, if this one completes it."""
        if self._average and (misfit := self._average.misfit(scan)):
            self.finish(misfit)
        if self._average:
            self._average.add(scan)
            return self.finish() if self._average.scans >= average else None
        self._average_began, self._served, self._due = self._scan_began, self._due, []
        is_live_sweep = bool(scan.sweep and scan.sweep.hints)
        if average > 1 and not is_live_sweep:
            self._average = ScanAverage(scan, self._corrector.detector)
            return None
        if average > 1:
            self._warnings.set("average", "sweeps are not averaged, since their peaks drift", NOTICE_SECONDS)
        return self._put(scan, 1)

    def finish(self, misfit: str = "") -> Scan | None:
        """Queue the average under way, however few scans it has, so that none is lost."""
        average, self._average = self._average, None
        if average is None:
            return None
        if self._cut_short.add(bool(misfit), time.monotonic()) is not None and misfit:
            self._warnings.set("average", f"most averages end early, since {misfit} between scans", NOTICE_SECONDS)
        return self._put(average.mean(), average.scans)

    def _put(self, scan: Scan, averaged: int) -> Scan:
        flagged, corrections = self._corrector.apply_to(scan)
        sequence, arrived = self._statistics.acquire(), time.monotonic()
        seconds, served, self._served = arrived - self._average_began, tuple(self._served), []
        self._queue.put(Acquired(sequence, flagged, corrections, seconds, arrived, averaged, served))
        return scan


def _open(replies: list[Reply]) -> list[Reply]:
    return [reply for reply in replies if not reply.done()]
