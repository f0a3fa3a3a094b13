"""Follows what is wrong with the daemon now: its warnings, and streaks of poor scans."""

import logging
import math
import time
from collections import defaultdict, deque
from threading import RLock

from linestream.base.text import encodable
from linestream.daemon.token_bucket import TokenBucket, log_limit

log = logging.getLogger(__name__)
NOTICE_SECONDS = 60.0  # for which a passing fault is warned of
_NOTE_SECONDS = 86_400.0


class Warnings:
    """Holds the standing warnings by their codes. Changes are logged, as often as each code's rate limit allows."""

    def __init__(self) -> None:
        self._lock = RLock()
        self._standing: dict[str, tuple[str, float]] = {}
        self._logged: dict[str, str] = {}
        self._log_limits: defaultdict[str, TokenBucket] = defaultdict(log_limit)

    def set(self, code: str, message: str, lasting: float = math.inf, *, is_logged: bool = False) -> None:
        """Raise a warning, until it is cleared or for `lasting` seconds. `is_logged` says that the log has it."""
        message = encodable(message)
        with self._lock:
            if is_logged:
                self._logged[code] = message
            self._standing[code] = message, time.monotonic() + lasting
            self._log(code, message)

    def show(self, code: str, message: str | None) -> None:
        """Raise a warning if there is a message, and otherwise clear it."""
        if message:
            self.set(code, message)
        else:
            self.clear(code)

    def note(self, code: str, message: str) -> None:
        """Warn of something that is over, for long enough to be seen in the morning."""
        self.set(code, message, _NOTE_SECONDS)

    def clear(self, code: str) -> None:
        with self._lock:
            self._standing.pop(code, None)
            if self._logged.pop(code, None):
                log.info("%s: the warning is lifted", code)

    def standing(self) -> dict[str, str]:
        with self._lock:
            for code, (message, until) in list(self._standing.items()):
                if until < time.monotonic():
                    self.clear(code)
                else:
                    self._log(code, message)
            return {code: message for code, (message, _) in self._standing.items()}

    def _log(self, code: str, message: str) -> None:
        if self._logged.get(code) != message and self._log_limits[code].take():
            self._logged[code] = message
            log.warning("%s: %s", code, message)


class PoorStreak:
    """Tells for how long most of the recent scans have been poor in some way."""

    def __init__(self) -> None:
        self._recent: deque[bool] = deque(maxlen=20)
        self._poor_since: float | None = None

    def add(self, poor: bool, now: float) -> float | None:
        """Return the seconds since most turned poor, or None before that and once three in four are good again."""
        self._recent.append(poor)
        # A lower mark for the way back, or a width that is noticed in every other scan would be forgotten in between.
        share = 1 / 2 if self._poor_since is None else 1 / 4
        if sum(self._recent) <= max(2, share * len(self._recent)):
            self._poor_since = None
            return None
        if self._poor_since is None:
            self._poor_since = now
        return now - self._poor_since
