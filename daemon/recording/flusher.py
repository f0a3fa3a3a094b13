"""Flushes the journal in a thread of its own, so that no result waits for a flush."""

import math
import time
from collections.abc import Callable
from threading import Lock

from linestream.daemon.health import Warnings
from linestream.daemon.worker import Chore
from linestream.journal.writer import SegmentWriter


class Flusher(Chore):
    """`acknowledge` gets the receipt of each result that has been flushed. With no `period`, the writer flushes."""

    def __init__(
        self, writer: SegmentWriter, period: float, acknowledge: Callable[[str], None], warnings: Warnings
    ) -> None:
        super().__init__("flusher", self.flush, period or None)
        self._writer, self._acknowledge, self._warnings = writer, acknowledge, warnings
        self._lock = Lock()
        self.busy_since = math.inf

    def flush(self) -> None:
        with self._lock:
            self.busy_since = time.monotonic()
            try:
                for receipt in self._writer.flush():
                    self._acknowledge(receipt)
            except OSError as error:
                message = f"a flush failed, so the latest results may be lost: {error.strerror}"
                self._warnings.note("journal_damaged", message)
            finally:
                self.busy_since = math.inf
