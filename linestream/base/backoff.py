"""Lengthens the pauses between the attempts at something that keeps failing."""

import math
import time


class Backoff:
    """The pause after a failure starts at `first` seconds, and doubles with each further one up to `longest`."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self.reset()

    def reset(self) -> None:
        """Note a success, so that the next attempt is due at once and the next pause is the first."""
        self._pause, self._due = self._first, -math.inf

    def fail(self) -> float:
        """Note a failure, and return the seconds until the next attempt is due."""
        pause, self._pause = self._pause, min(2 * self._pause, self._longest)
        self._due = time.monotonic() + pause
        return pause

    def skip(self) -> None:
        """Make the next attempt due at once, but keep the length that the pauses have reached."""
        self._due = -math.inf

    @property
    def remaining(self) -> float:
        """So many seconds are left until the next attempt, or 0 when it is due."""
        return max(self._due - time.monotonic(), 0.0)
