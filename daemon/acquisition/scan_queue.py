"""Scans wait for the solver in a bounded queue, whose policy decides what happens under overload."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Condition

from linestream.daemon.config.schema import PipelineTable
from linestream.daemon.health import Warnings
from linestream.daemon.replies import Reply, refuse
from linestream.daemon.statistics import Statistics
from linestream.drivers.scan import Scan
from linestream.processing.corrections import Corrections
from linestream.protocol.requests import ControlError

# While scans wait for a calibration, and until they have been caught up with, the queue may take this much memory.
MAX_HELD_BYTES = 64_000_000
_OVERHEAD_BYTES = 2000
# After a hold no scan is dropped, as long as the delay shrinks by at least this many seconds each second.
_MIN_CATCH_UP = 0.1
_OVERLOAD = "scans arrive faster than they are solved and recorded; the oldest are dropped"


@dataclass(frozen=True)
class Acquired:
    """A numbered scan is on its way from the driver to the journal.

    It is the mean of `averaged` reads, it `arrived` at that monotonic time, and `requests` wait for its result.
    """

    sequence: int
    scan: Scan
    corrections: Corrections
    read_seconds: float
    arrived: float
    averaged: int = 1
    requests: tuple[Reply, ...] = ()


class ScanQueue:
    """With overload = "drop" the oldest scans give way. With "wait" no scan is read while another waits."""

    def __init__(self, policy: PipelineTable, statistics: Statistics, warnings: Warnings) -> None:
        self.policy = policy
        self._statistics, self._warnings = statistics, warnings
        self._waiting: deque[Acquired] = deque()
        self._bytes = 0
        self._changed = Condition()
        self._closed = False
        self._read_ahead = 1.0
        self._caught_up_at = -math.inf

    def has_room(self, timeout: float) -> bool:
        """Tell whether the next scan should be acquired, waiting up to `timeout` seconds for that."""
        with self._changed:
            return self._changed.wait_for(
                lambda: self._drops or (len(self._waiting) < self._read_ahead and not self.is_full), timeout
            )

    def put(self, item: Acquired) -> None:
        with self._changed:
            if self._closed:
                self._statistics.drop("shutdown")
                return
            self._waiting.append(item)
            self._bytes += _size(item)
            has_dropped = False
            while self._drops and len(self._waiting) > self.policy.queue and (self.is_full or not self._grace):
                self._drop_oldest()
                has_dropped = True
            self._changed.notify_all()
        if has_dropped:
            # A source that never waits would keep the interpreter from the solver, just when that needs it most.
            time.sleep(0.0005)

    def get(self, timeout: float) -> Acquired | None:
        """Take the oldest scan that is still fresh, or else the newest. Return None after `timeout` seconds."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed, timeout)
            stale = time.monotonic() - self.policy.max_wait_seconds - self._grace
            while self._drops and len(self._waiting) > 1 and self._waiting[0].arrived < stale:
                self._drop_oldest()
            if len(self._waiting) <= 1:
                self._caught_up_at = -math.inf
            self._changed.notify_all()
            return self._pop() if self._waiting else None

    @contextmanager
    def holding(self, first: Acquired) -> Iterator[None]:
        """Put back the scan that was taken last, and let scans pile up behind it meanwhile."""
        with self._changed:
            self._waiting.appendleft(first)
            self._bytes += _size(first)
            self._caught_up_at = math.inf
        try:
            yield
        finally:
            now = time.monotonic()
            self._read_ahead, self._caught_up_at = 1, now + (now - first.arrived) / _MIN_CATCH_UP

    def held(self, after: int, count: float, timeout: float) -> list[Acquired]:
        """List the scans after a sequence number, waiting up to `timeout` seconds for `count` of them."""
        with self._changed:
            self._read_ahead = count + sum(item.sequence <= after for item in self._waiting)
            self._changed.notify_all()
            self._changed.wait_for(lambda: len(self._waiting) >= self._read_ahead, timeout)
            return [item for item in self._waiting if item.sequence > after]

    def withhold_receipts(self, last: int) -> None:
        """See that the driver does not count the scans up to this sequence number as done."""
        with self._changed:
            self._waiting = deque(
                replace(item, scan=replace(item.scan, receipt="")) if item.sequence <= last else item
                for item in self._waiting
            )

    def close(self) -> None:
        """Take no more scans. Those that wait can still be fetched."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def abandon(self) -> None:
        with self._changed:
            while self._waiting:
                refuse(self._pop().requests, ControlError("cancelled", "the scan was given up before it was solved"))
                self._statistics.drop("shutdown")

    @property
    def exhausted(self) -> bool:
        return self._closed and not self._waiting

    @property
    def is_behind(self) -> bool:
        """Tell whether scans are held, or have been and are not yet caught up with."""
        return self._grace > 0

    @property
    def is_full(self) -> bool:
        return self._bytes > MAX_HELD_BYTES

    @property
    def _drops(self) -> bool:
        return self.policy.overload == "drop"

    @property
    def _grace(self) -> float:
        """A hold has lengthened the time that a scan may wait by so many seconds."""
        return max(self._caught_up_at - time.monotonic(), 0.0) * _MIN_CATCH_UP

    def _pop(self) -> Acquired:
        item = self._waiting.popleft()
        self._bytes -= _size(item)
        return item

    def _drop_oldest(self) -> None:
        refuse(self._pop().requests, ControlError("busy", "the scan was dropped, for overload"))
        self._statistics.drop("overload")
        self._warnings.set("overload", _OVERLOAD, lasting=10)


def _size(item: Acquired) -> int:
    return item.scan.axis.nbytes + item.scan.values.nbytes + _OVERHEAD_BYTES
