"""Results wait for the disk in a bounded queue."""

import time
from collections import deque
from threading import Condition
from typing import NamedTuple

from linestream.daemon.statistics import Statistics
from linestream.daemon.token_bucket import TokenBucket
from linestream.journal.model import Entry

MAX_BYTES = 50_000_000  # They hold over 20 s of results of 60 lines, at 100 a second.
_BATCH_ENTRIES = 100
_STALL_SECONDS = 1.0
# A result always waits this long for its write. Longer waits draw on a credit, which a slow disk soon uses up.
_FREE_WAIT_SECONDS = 0.05
_MAX_CREDIT_SECONDS = 0.5
_CREDIT_PER_SECOND = 0.1


class _Waiting(NamedTuple):
    entry: Entry
    since: float
    size: int


class Backlog:
    """Results wait here until they are written. Beyond MAX_BYTES the oldest give way, and are counted."""

    def __init__(self, statistics: Statistics) -> None:
        self._statistics = statistics
        self._changed = Condition()
        self._taken: list[_Waiting] = []
        self._waiting: deque[_Waiting] = deque()
        self._bytes = 0
        self._written = 0
        self._is_closed = False
        self.is_failing = False
        self._credit = TokenBucket(_CREDIT_PER_SECOND, _MAX_CREDIT_SECONDS)
        self._settled_at = time.monotonic()

    def put(self, entry: Entry) -> bool:
        """Wait for the write, unless the disk is behind. Return whether the entry has been written."""
        began = time.monotonic()
        with self._changed:
            self._add(_Waiting(entry, began, _size_of(entry)))
            self._changed.notify_all()
            patience = max(0.0, _FREE_WAIT_SECONDS + self._credit.tokens - self._delay())
            self._changed.wait_for(lambda: self._written >= entry.sequence or self.is_failing, patience)
            is_written = self._written >= entry.sequence
        self._credit.spend(max(0.0, time.monotonic() - began - _FREE_WAIT_SECONDS))
        return is_written

    def take(self, timeout: float) -> list[Entry]:
        """Take the oldest entries, waiting up to `timeout` seconds for one. Follow with `settle`."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed, timeout)
            self._taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), _BATCH_ENTRIES))]
            return [waiting.entry for waiting in self._taken]

    def settle(self, written: int) -> None:
        """Note that so many of the entries taken were written. The others come first again."""
        with self._changed:
            for waiting in self._taken[:written]:
                self._bytes -= waiting.size
                self._written = waiting.entry.sequence
            self._waiting.extendleft(reversed(self._taken[written:]))
            self._taken = []
            self._settled_at = time.monotonic()
            self._changed.notify_all()

    def set_failing(self, is_failing: bool) -> None:
        """Nobody waits for a disk that refuses."""
        with self._changed:
            self.is_failing = is_failing
            self._changed.notify_all()

    def entries(self) -> list[Entry]:
        with self._changed:
            return [waiting.entry for waiting in (*self._taken, *self._waiting)]

    def is_stalled(self) -> bool:
        """Tell whether the disk, without refusing, makes no progress or too little."""
        with self._changed:
            is_stuck = min(self._delay(), time.monotonic() - self._settled_at) > _STALL_SECONDS
            return (is_stuck or self._bytes > MAX_BYTES / 2) and not self.is_failing

    def close(self) -> None:
        """From now on `take` does not wait."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def abandon(self) -> None:
        """Count all that is left as lost."""
        with self._changed:
            self._statistics.count("unjournaled", len(self))
            self._taken = []
            self._waiting.clear()

    def __len__(self) -> int:
        return len(self._taken) + len(self._waiting)

    def _delay(self) -> float:
        """Return the seconds for which the oldest entry has waited."""
        oldest = self._taken or self._waiting
        return time.monotonic() - oldest[0].since if oldest else 0.0

    def _add(self, waiting: _Waiting) -> None:
        self._bytes += waiting.size
        while self._waiting and self._bytes > MAX_BYTES:
            self._bytes -= self._waiting.popleft().size
            self._statistics.count("unjournaled")
        self._waiting.append(waiting)


def _size_of(entry: Entry) -> int:
    arrays = (entry.raw.scan.axis, entry.raw.scan.values, entry.raw.scan.sigma) if entry.raw else ()
    return len(entry.body) + sum(array.nbytes for array in arrays if array is not None)
