"""The daemon's threads tell its watchdog whether they are alive."""

import logging
import math
import time
from collections.abc import Callable
from threading import Event, Thread

log = logging.getLogger(__name__)
_GRACE_SECONDS = 2.0


class Worker(Thread):
    """The thread says how long each step may take, so that slow can be told from stuck."""

    def __init__(self, name: str, work: Callable[[], None]) -> None:
        super().__init__(name=name, daemon=True)
        self._work = work
        self._seconds, self._due = 0.0, math.inf
        self.crashed = False

    def run(self) -> None:
        try:
            self._work()
        except BaseException:
            log.exception("the %s thread failed", self.name)
            self.crashed = True
        self._due = math.inf

    def expect(self, seconds: float) -> None:
        """Promise to call again within this time."""
        self._seconds, self._due = seconds, time.monotonic() + seconds + _GRACE_SECONDS

    def extend(self) -> None:
        """Grant the present step its time anew, since it has shown a sign of life. Any thread may call this."""
        self._due = max(self._due, time.monotonic() + self._seconds + _GRACE_SECONDS)

    @property
    def stuck(self) -> bool:
        return time.monotonic() > self._due


class Chore(Worker):
    """The thread does a job on the disk every `period` seconds and on request, so that a stall holds up no other."""

    def __init__(self, name: str, job: Callable[[], None], period: float | None) -> None:
        super().__init__(name, self._repeat)
        self._job, self._period = job, period
        self._wake, self._done = Event(), Event()

    def request(self, timeout: float) -> None:
        """Have the job done now, and wait up to `timeout` seconds for that."""
        done = self._done
        self._wake.set()
        if self.is_alive():
            done.wait(timeout)

    def _repeat(self) -> None:
        while True:
            self._wake.wait(self._period)
            self._wake.clear()
            # Whoever begins to wait from here on needs the next round.
            done, self._done = self._done, Event()
            self._job()
            done.set()
