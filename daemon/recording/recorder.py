"""Keeps the journal going. A full, stalled or failing disk is announced, and never stops the stream."""

import errno
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Event

from linestream.base.errors import errors_at
from linestream.daemon.clock import Clock
from linestream.daemon.config.schema import JournalTable
from linestream.daemon.health import Warnings
from linestream.daemon.recording.backlog import Backlog
from linestream.daemon.recording.flusher import Flusher
from linestream.daemon.recording.history import HistoryServer
from linestream.daemon.statistics import Statistics
from linestream.daemon.worker import Worker
from linestream.journal import format1
from linestream.journal.lock import DirectoryLock
from linestream.journal.model import Entry, JournalError, Stamp
from linestream.journal.recovery import take_over
from linestream.journal.retention import DAY_SECONDS, Retention
from linestream.journal.writer import SegmentWriter
from linestream.protocol.messages import JournalStatus
from linestream.protocol.sockets import StartError

log = logging.getLogger(__name__)
_TEND_SECONDS = 1.0
# Listing a huge journal may take no more of the writer's time than this. Waiting for the disk does not count.
_MAX_TENDING_SHARE = 0.02
_RETRY_SECONDS = 1.0
# A card may pause this long to erase blocks.
_SLOW_FLUSH_SECONDS = 10.0
# Beyond `sync_seconds`, for a flush that was slow.
_UNACKNOWLEDGED_SECONDS = 60.0
_RATE_SAMPLES = 3600


class Recorder:
    """Only its own threads wait for the disk. They promise no deadline, since a restart would lose the backlog.

    Attributes:
        opened: set once the run before has been taken over, or that has failed.
    """

    def __init__(
        self,
        settings: JournalTable,
        run: str,
        acknowledge: Callable[[str], None],
        clock: Clock,
        statistics: Statistics,
        warnings: Warnings,
    ) -> None:
        """`acknowledge` gets the receipt of each result that would outlast a power cut. Raises StartError."""
        self._directory, self._acknowledge = Path(settings.directory), acknowledge
        self._settings, self._clock, self._warnings = settings, clock, warnings
        self._lock = DirectoryLock(self._directory)
        limits = settings.max_megabytes * 1e6, (settings.max_days or math.inf) * DAY_SECONDS
        self._retention = Retention(self._directory, run, *limits)
        self._writer = SegmentWriter(self._directory, run, 0, self._retention.spare_file)
        self._flusher = Flusher(self._writer, settings.sync_seconds, acknowledge, warnings)
        self._is_open = self._was_refused = False
        self._running_from = time.monotonic()
        self._tend_at = 0.0
        self._published = 0
        self._written: deque[tuple[float, int]] = deque(maxlen=_RATE_SAMPLES)
        self._stopping = Event()
        self._backlog = Backlog(statistics)
        self.opened = Event()
        self.history = HistoryServer(self._directory, run, self._backlog, warnings)
        self.history.is_converting = os.path.exists(self._directory / format1.FILE_NAME)  # noqa: PTH110 - it never raises
        self._converter = Worker("converter", self._convert)
        self._worker = Worker("journal", self._run)
        self.workers = [self._worker, self._flusher, self.history.worker]
        # A fault of the disk is announced later, like any other.
        with errors_at("journal.directory", JournalError, StartError), suppress(OSError):
            self._lock.claim()

    def write(self, entry: Entry) -> bool:
        """Record a result, and tell whether it has been written. If not, it waits in the backlog."""
        self._published = entry.sequence
        return self._backlog.put(entry)

    def flush(self, timeout: float) -> None:
        """Flush and acknowledge what has been written, now."""
        self._flusher.request(timeout)

    def watch_disk(self) -> None:
        """Call often, from a thread that the disk cannot hold up."""
        is_stalled = self._backlog.is_stalled() or time.monotonic() - self._flusher.busy_since > _SLOW_FLUSH_SECONDS
        message = f"the disk of {self._directory} is stalled; results wait in memory"
        self._warnings.show("journal_stalled", message if is_stalled else None)

    def status(self) -> JournalStatus:
        retention = self._retention
        spans = [(segment.earliest, segment.latest) for segment in retention.held if segment.holds_results]
        times = [moment for span in [*spans, self._writer.times or ()] for moment in span if math.isfinite(moment)]
        since, before = self._written[0] if self._written else (time.monotonic(), self._writer.written_bytes)
        seconds = time.monotonic() - since
        return JournalStatus(
            oldest=times[0] if times else None,
            newest=times[-1] if times else None,
            bytes=retention.held_bytes,
            max_bytes=round(self._settings.max_megabytes * 1e6),
            bytes_per_day=round((self._writer.written_bytes - before) * DAY_SECONDS / max(seconds, _TEND_SECONDS)),
            backlog=len(self._backlog),
            pruned=dict(retention.pruned),
        )

    def stop(self, timeout: float) -> None:
        """Write and flush the backlog. What is left after `timeout` seconds is counted as lost."""
        self._stopping.set()
        self._backlog.close()
        self._worker.join(timeout)
        self._backlog.abandon()

    def _stamp(self) -> Stamp:
        return Stamp(time.monotonic() - self._running_from, self._clock.trusted_time())

    def _run(self) -> None:
        while self._backlog or not self._stopping.is_set():
            try:
                self._step()
            except (OSError, JournalError) as error:
                if self._recovers_from(error):
                    continue
                if self._stopping.is_set():
                    break
                self._stopping.wait(_RETRY_SECONDS)
        self._writer.end_segment()
        if self._is_open:
            with suppress(OSError):
                self._writer.note_unrecorded(self._published)
        self._flusher.flush()
        self._lock.release()

    def _step(self) -> None:
        if not self._is_open:
            self._open()
        if time.monotonic() >= self._tend_at:
            self._tend()
        written = 0
        entries = self._backlog.take(max(0.0, self._tend_at - time.monotonic()))
        try:
            if entries:
                written = self._append(entries)
        finally:
            self._backlog.settle(written)
        if written or not self._backlog:
            self._backlog.set_failing(False)
            self._warnings.clear("journal")

    def _open(self) -> None:
        self._is_open = False
        self._writer.end_segment()
        self._lock.claim()
        handover = take_over(self._directory, self._settings.sync_seconds + _UNACKNOWLEDGED_SECONDS)
        self._writer.number = max(self._writer.number, handover.number)
        self._running_from = min(self._running_from, time.monotonic() - handover.running)
        for damage in handover.damage[:1]:
            self._warnings.note("journal_damaged", str(damage))
        for receipt in handover.receipts:
            self._acknowledge(receipt)
        self._is_open = True
        self.opened.set()
        if self._converter.ident is None and (self._directory / format1.FILE_NAME).exists():
            self.history.is_converting = True
            self._converter.start()

    def _convert(self) -> None:
        """Convert a database of format 1, while results are recorded as usual. The next start tries again."""
        path = self._directory / format1.FILE_NAME
        try:
            if damage := format1.upgrade(self._directory, self._stamp()):
                self._warnings.note("journal_damaged", str(damage))
            else:
                log.info("%s has been converted to the present format", path)
        except (OSError, JournalError) as error:
            self._warnings.set("journal_format", f"only export reads {path}, since it cannot be converted: {error}")
        finally:
            self.history.is_converting = False

    def _tend(self) -> None:
        began, worked = time.monotonic(), time.thread_time()
        self._tend_at = began + _TEND_SECONDS
        if not self._lock.is_held():
            self._open()
        now, begun = self._stamp(), self._writer.begun
        if self._writer.is_displaced() or (begun and now.running - begun.running > self._retention.segment_seconds):
            self._writer.end_segment()
        try:
            self._retention.enforce(now)
            self._warnings.clear("journal_limits")
        except (OSError, JournalError) as error:
            self._warnings.set("journal_limits", f"old results cannot be pruned: {error}")
        message = f"the disk of {self._directory} is nearly full; old results make way"
        self._warnings.show("disk_full", message if self._retention.is_disk_full else None)
        self._tend_at = max(self._tend_at, began + (time.thread_time() - worked) / _MAX_TENDING_SHARE)
        if self._writer.written_bytes and (not self._written or began - self._written[-1][0] >= _TEND_SECONDS):
            self._written.append((began, self._writer.written_bytes))

    def _append(self, entries: list[Entry]) -> int:
        written = self._writer.append(entries, self._stamp(), self._retention.segment_bytes)
        self._was_refused = False
        self._retention.note_success()
        if self._writer.begun is None:
            self._tend_at = 0.0
            self._flusher.request(0)
        if not self._settings.sync_seconds:
            self._flusher.flush()
        return written

    def _recovers_from(self, error: OSError | JournalError) -> bool:
        """Announce a failure, unless the next attempt can follow at once, and tell which it is."""
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            # A deleted file keeps its room for as long as it awaits a flush.
            self._flusher.flush()
            self._retention.was_refused = True
            if not self._was_refused:
                self._was_refused = True
                return True
        cause = getattr(error, "strerror", None) or error
        self._warnings.set("journal", f"results are not being recorded: {self._directory}: {cause}")
        self._backlog.set_failing(True)
        if self._converter.ident is None:
            self.history.is_converting = False
        self.opened.set()
        return False
