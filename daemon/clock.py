"""Tells whether the system's clock can be believed. Boards have none of their own, so theirs jumps."""

import ctypes
import math
import time
from threading import Lock

from linestream.daemon.health import Warnings
from linestream.daemon.statistics import Statistics

_JUMP_SECONDS = 1.0
_WARNING_SECONDS = 60.0
# Time enough for a wrong step of a time service to be taken back.
_STEADY_SECONDS = 600.0
# The kernel's estimate of its error stays at this ceiling while no time service looks after the clock.
_UNSYNCHRONISED_MICROSECONDS = 16_000_000


class _Timex(ctypes.Structure):
    """This is the start of `struct timex` in adjtimex(2), with room for the rest. With `modes` 0, a call only reads."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("frequency", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("rest", ctypes.c_char * 256),
    )


# PyDLL keeps the interpreter during the call, which is shorter than handing it over.
_adjtimex = getattr(ctypes.PyDLL(None), "adjtimex", None)


def is_synchronised() -> bool | None:
    """Tell whether NTP or the like keeps the clock right. Return None where the system does not tell."""
    state = _Timex()
    if _adjtimex is None or _adjtimex(ctypes.byref(state)) < 0:
        return None
    return bool(state.maxerror < _UNSYNCHRONISED_MICROSECONDS)


class Clock:
    """Any thread may call any method. Each call looks for a jump first."""

    def __init__(self, statistics: Statistics, warnings: Warnings) -> None:
        self._statistics, self._warnings = statistics, warnings
        self._lock = Lock()
        self._steady_since = time.monotonic()
        self._offset: float | None = None
        self._now()

    def was_synchronised(self, since: float) -> bool | None:
        """Tell whether it is synchronised now, and has not jumped since this monotonic time."""
        self._now()
        return is_synchronised() and self._steady_since <= since

    def trusted_time(self) -> float:
        """Return Unix seconds if they are sure enough to delete results by, and otherwise NaN."""
        now = self._now()
        return now if time.monotonic() - self._steady_since >= _STEADY_SECONDS and is_synchronised() else math.nan

    def _now(self) -> float:
        with self._lock:
            before = time.monotonic()
            now = time.time()
            after = time.monotonic()
            # A pause of this thread between the readings would look like a jump.
            if after - before > _JUMP_SECONDS / 10:
                return math.nan
            jump = 0.0 if self._offset is None else now - after - self._offset
            self._offset = now - after
            if abs(jump) > _JUMP_SECONDS:
                self._steady_since = after
                self._statistics.count("clock_jumps")
                self._warnings.set("clock", f"the system's clock jumped by {jump:+.0f} s", _WARNING_SECONDS)
            return now
