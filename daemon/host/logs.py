"""Writes the daemon's log, and imports nothing heavy."""

import logging
import os
import sys
import time
from queue import Full, Queue
from threading import Thread

from linestream.base.text import printable

_SYSLOG_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_MAX_WAITING_LINES = 1000
_FLUSH_SECONDS = 2.0
_POLL_SECONDS = 0.005


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        # Messages quote instruments and clients, which must not forge a log line or steer a terminal.
        text = printable(record.message)
        if "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty():
            return f"<{_SYSLOG_LEVELS.get(record.levelno, 3)}>{text}"
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: {text}"


class _ThreadedHandler(logging.Handler):
    """Writes from a thread, since the log may be on the very disk whose stall it reports.

    The standard QueueHandler cannot count what it drops, nor stop within a deadline.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lines: Queue[str] = Queue(_MAX_WAITING_LINES)
        self._dropped = 0
        Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        note = f" ({self._dropped} lines before this one could not be logged)" * bool(self._dropped)
        try:
            self._lines.put_nowait(f"{self.format(record)}{note}\n")
            self._dropped = 0
        except Full:
            self._dropped += 1

    def flush(self) -> None:
        deadline = time.monotonic() + _FLUSH_SECONDS
        while self._lines.unfinished_tasks and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            try:
                sys.stderr.write(line)
                sys.stderr.flush()
            except (OSError, ValueError, AttributeError):  # Its disk is full, or it is closed.
                self._dropped += 1
            self._lines.task_done()


def log_to_stderr() -> None:
    """Log with systemd's level prefixes when its journal is listening, and otherwise with the time."""
    handler = _ThreadedHandler()
    handler.setFormatter(_Formatter())
    logger = logging.getLogger("linestream")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
