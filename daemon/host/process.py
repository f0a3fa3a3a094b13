"""Handles the signals and the memory of the daemon's process, and imports nothing heavy."""

import ctypes
import os
import resource
import signal
import sys
from pathlib import Path

# Names a parent process, such as the demo, that the daemon must not outlive.
PARENT_VARIABLE = "_LINESTREAM_PARENT"


class Signals:
    """Notes SIGTERM, SIGINT and SIGHUP for the main loop, so that they interrupt nothing."""

    def __init__(self, can_reload: bool = True) -> None:
        """A program that has nothing to reload leaves SIGHUP alone, and so ends with its terminal."""
        self._stop = False
        self._parent = os.environ.get(PARENT_VARIABLE)
        self.reload = False
        for number in [signal.SIGTERM, signal.SIGINT] + [signal.SIGHUP] * can_reload:
            signal.signal(number, self._note)

    @property
    def stop(self) -> bool:
        return self._stop or (self._parent is not None and self._parent != str(os.getppid()))

    def _note(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload = True
        else:
            self._stop = True


def memory_bytes() -> int:
    """Return the resident memory now or, where the system does not tell, its peak."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * resource.getpagesize()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def release_free_memory() -> None:
    """Have glibc give back the pages that a backlog or a large scan has left unused, which it would otherwise keep."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))
