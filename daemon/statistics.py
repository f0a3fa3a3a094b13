"""Accounts for every scan, and times each stage."""

from collections import Counter, deque
from threading import Lock
from typing import Literal

from linestream.protocol.messages import Counters, Timing

DropReason = Literal["overload", "damaged", "shutdown"]
Tally = Literal[
    "unjournaled",
    "instrument_faults",
    "dark_scans",
    "reference_scans",
    "refused_clients",
    "refused_requests",
    "published_unwritten",
    "clock_jumps",
]
_TIMED_SCANS = 1000


class Statistics:
    """Any thread may call any method."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._acquired = 0
        self._published = 0
        self._dropped = {"overload": 0, "damaged": 0, "shutdown": 0}
        self._tallies: Counter[str] = Counter()
        self._seconds: dict[str, deque[float]] = {}

    def acquire(self) -> int:
        """Count a scan, and return its sequence number."""
        with self._lock:
            self._acquired += 1
            return self._acquired

    def publish(self, **stage_seconds: float) -> None:
        with self._lock:
            self._published += 1
            for stage, seconds in stage_seconds.items():
                self._seconds.setdefault(stage, deque(maxlen=_TIMED_SCANS)).append(seconds)

    def drop(self, reason: DropReason) -> None:
        with self._lock:
            self._dropped[reason] += 1

    def count(self, tally: Tally, number: int = 1) -> None:
        with self._lock:
            self._tallies[tally] += number

    def counters(self) -> Counters:
        with self._lock:
            return Counters(
                acquired=self._acquired,
                published=self._published,
                pending=self._acquired - self._published - sum(self._dropped.values()),
                dropped=dict(self._dropped),
                **self._tallies,
            )

    def stages(self) -> dict[str, Timing]:
        with self._lock:
            recent = {stage: list(seconds) for stage, seconds in self._seconds.items()}
        return {stage: _timing(sorted(seconds)) for stage, seconds in recent.items()}


def _timing(rising: list[float]) -> Timing:
    return Timing(rising[len(rising) // 2], rising[len(rising) * 99 // 100], rising[-1])
