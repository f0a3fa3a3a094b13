"""Limits how often something may happen."""

import time


class TokenBucket:
    """It gains `rate` tokens a second, and holds at most `burst`."""

    def __init__(self, rate: float, burst: float) -> None:
        self._rate, self._burst = rate, burst
        self._left, self._spent_at = burst, time.monotonic()

    @property
    def tokens(self) -> float:
        return min(self._burst, self._left + (time.monotonic() - self._spent_at) * self._rate)

    def spend(self, tokens: float) -> None:
        self._left, self._spent_at = max(self.tokens - tokens, 0.0), time.monotonic()

    def take(self) -> bool:
        """Spend a token if there is one, and tell whether there was."""
        if is_allowed := self.tokens >= 1:
            self.spend(1)
        return is_allowed


def log_limit() -> TokenBucket:
    """Return a limit for one kind of log line, so that a flapping fault cannot fill a disk."""
    return TokenBucket(rate=0.1, burst=5)
