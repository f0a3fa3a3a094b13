"""Bytes to and from an instrument. Every read has a deadline and a size limit, and can be cancelled."""

import math
import time
from abc import ABC, abstractmethod
from threading import Event

from linestream.drivers.driver import DamagedScanError, InstrumentError

# The longest that one wait for bytes may last, and so the time that cancelling takes.
POLL_SECONDS = 0.1
# A serial line that is silent for this long has sent all it has. USB adapters hold bytes back for up to 16 ms.
QUIET_SECONDS = 0.025


class NoReplyError(InstrumentError):
    """Nothing at all arrived in time."""


class Link(ABC):
    """A connection. Its methods raise InstrumentError and nothing else.

    Attributes:
        timeout: seconds allowed for a read, beyond the time that its bytes take on the wire.
        cutoff: the monotonic time past which no read waits, whatever its own deadline.
    """

    def __init__(self, name: str, timeout: float, cancelled: Event, baud: int | None = None) -> None:
        self.name = name
        self.timeout = timeout
        self.baud = baud
        self.cutoff = math.inf
        self._cancelled = cancelled
        self._buffer = bytearray()

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Let go of the connection. This never raises."""

    @abstractmethod
    def _receive(self, seconds: float) -> bytes:
        """Return some bytes as soon as there are any, or none after at most `seconds`."""

    def failure(self, cause: str) -> InstrumentError:
        """Return an error that names this link."""
        return InstrumentError(f"{self.name}: {cause}")

    def damage(self, cause: str) -> DamagedScanError:
        """Return an error that names this link, and counts a scan as lost."""
        return DamagedScanError(f"{self.name}: {cause}")

    def wait(self, seconds: float) -> bool:
        """Tell whether a byte is there to read within `seconds`."""
        return bool(self._buffer) or self._fill(time.monotonic() + seconds)

    def wait_for_line(self, seconds: float, limit: int) -> bool:
        """Tell whether a whole line, or more than `limit` bytes, is there to read within `seconds`."""
        end = time.monotonic() + seconds
        while b"\n" not in self._buffer and len(self._buffer) <= limit:
            if not self._fill(end):
                return False
        return True

    def expect(self, delay: float = 0.0) -> None:
        """Wait for the start of a reply that takes `delay` seconds to prepare."""
        if not self.wait(delay + self.timeout):
            raise NoReplyError(f"{self.name}: no reply within {delay + self.timeout:.3g} s")

    def read(self, count: int) -> bytes:
        """Read exactly `count` bytes of a reply that has begun."""
        deadline = time.monotonic() + self.timeout + transfer_seconds(count, self.baud)
        while len(self._buffer) < count:
            if not self._fill(deadline):
                raise self.damage(f"the reply stopped {count - len(self._buffer)} bytes short")
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        return data

    def read_line(self, limit: int, end: bytes = b"\n") -> bytes:
        """Read the rest of a line that has begun, and return it without its ending, which is one byte."""
        began, searched = time.monotonic(), 0
        while (found := self._buffer.find(end, searched, limit + 1)) < 0:
            searched = len(self._buffer)
            if searched > limit:
                raise self.damage(f"a line is longer than the limit of {limit} bytes")
            # Only bytes that have come earn more time, so a trickle cannot hold the reader for long.
            if not self._fill(began + self.timeout + transfer_seconds(searched, self.baud)):
                raise self.damage(f"a line stopped after {searched} bytes, without its ending")
        return self.read(found + 1)[:-1].rstrip(b"\r")

    def drain(self, quiet: float, limit: int = 2**20) -> bytes:
        """Take all that arrives until there is a gap of `quiet` seconds."""
        while self._fill(time.monotonic() + quiet):
            if len(self._buffer) > limit:
                raise self.failure("the instrument keeps sending without being asked")
        return self.read(len(self._buffer))

    def _check_waiting(self) -> None:
        if self._cancelled.is_set():
            raise InstrumentError("cancelled")
        if time.monotonic() > self.cutoff:
            raise self.failure("the instrument is too slow; gave up")

    def _fill(self, deadline: float) -> bool:
        while True:
            self._check_waiting()
            now = time.monotonic()
            # One last look after the deadline: it may be this process that was held up, not the instrument.
            if data := self._receive(max(min(deadline, self.cutoff) - now, 0)):
                self._buffer += data
                return True
            if now >= deadline:
                return False


def transfer_seconds(count: int, baud: int | None) -> float:
    """Return a generous time for `count` bytes: half as long again as 8N1 needs, or 100 kB/s on other links."""
    return count * 15 / baud if baud else count / 1e5
