"""Decides which results make way: for the size limit, for the age limit, and for new ones on a full disk."""

import logging
import math
import shutil
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Literal

from linestream.base.backoff import Backoff
from linestream.journal.frames import FrameKind
from linestream.journal.model import Stamp
from linestream.journal.segment_reader import read_segment
from linestream.journal.segments import Segment, list_segments

log = logging.getLogger(__name__)
Reason = Literal["size", "age", "disk"]
DAY_SECONDS = 86_400
SPARE_NAME = "spare.tmp"
# A limit takes whole segments, so there should be many. The bounds keep them worth a file, and quick to read whole.
_SEGMENTS_PER_LIMIT = 64  # with more, a file that is written again on a small disk wastes too much at its end
_MIN_SEGMENTS = 16  # of a young journal, whose disk may fill at any moment
_MIN_SEGMENT_BYTES = 64_000
_MAX_SEGMENT_BYTES = 16_000_000
# The reserve is for the saved settings, the system's own logs, and whoever logs in to mend things.
_MAX_RESERVE_BYTES = 100_000_000
_MAX_RESERVE_SHARE = 0.05
_BLOCK_BYTES = 4096
_MAX_MARKERS = 1000


def reserve_bytes(disk_bytes: int) -> float:
    """Return what the journal leaves free on a disk of this size."""
    return min(_MAX_RESERVE_BYTES, _MAX_RESERVE_SHARE * disk_bytes)


class Retention:
    """One thread calls the methods, which may raise OSError or JournalError.

    Room that is freed on a full disk would go to whichever program is filling it. So the journal frees none: its
    oldest file is emptied and written again.

    Attributes:
        held: the segments that no limit has removed yet, oldest first.
        held_bytes: their size on the disk.
        pruned: scans removed in this run, by reason.
        segment_bytes, segment_seconds: when the open segment should be closed.
        is_disk_full: whether the disk is down to its reserve.
        was_refused: set by the caller when the disk refuses a write, which a quota does while there seems to be room.
    """

    def __init__(self, directory: Path, run: str, max_bytes: float, max_seconds: float) -> None:
        self._directory, self._run, self._max_bytes, self._max_seconds = directory, run, max_bytes, max_seconds
        self._markers: dict[str, Segment] = {}
        self._sizes: dict[Path, int] = {}
        self._stamps: dict[Path, Stamp | None] = {}
        self._deletions = Backoff(2.0, DAY_SECONDS)
        self.held: list[Segment] = []
        self.held_bytes = 0
        self.pruned: Counter[str] = Counter()
        self.segment_bytes: float = _MIN_SEGMENT_BYTES
        self.segment_seconds = max_seconds / _SEGMENTS_PER_LIMIT
        self.is_disk_full = self.was_refused = False

    def enforce(self, now: Stamp) -> None:
        """Delete what is past the limits of size and age."""
        self._survey()
        while self.held_bytes > self._max_bytes and (oldest := self._oldest()):
            self._prune(oldest, "size")
        if math.isfinite(self._max_seconds):
            self._prune_expired(now)
        disk = shutil.disk_usage(self._directory)
        room = min(self._max_bytes, self.held_bytes + disk.free)
        share = min(room / _SEGMENTS_PER_LIMIT, self.held_bytes / _MIN_SEGMENTS)
        self.segment_bytes = min(max(share, _MIN_SEGMENT_BYTES), _MAX_SEGMENT_BYTES)
        # The warning ends at a higher mark than it begins, so that it does not flap.
        self.is_disk_full = disk.free < reserve_bytes(disk.total) + (1 + self.is_disk_full) * self.segment_bytes

    def spare_file(self, needed: int) -> Path | None:
        """Return a file of at least `needed` bytes to write the next segment in, or None to make a new one."""
        spare = self._directory / SPARE_NAME
        was_refused, self.was_refused = self.was_refused, False
        spare.unlink(missing_ok=True)  # A kill may have left it.
        disk = shutil.disk_usage(self._directory)
        if not was_refused and disk.free >= reserve_bytes(disk.total) + self.segment_bytes:
            return None
        self._survey()
        # A young journal may take half of what other programs have left of the reserve.
        if not was_refused and disk.free >= self.held_bytes + self.segment_bytes:
            return None
        freed = 0
        while freed < needed and not self._deletions.remaining and (oldest := self._oldest()):
            status = oldest.path.stat()
            # Another link to the file is somebody's backup.
            if status.st_size >= needed and status.st_nlink == 1:
                self._prune(oldest, "disk", spare)
                self._deletions.fail()
                return spare
            self._prune(oldest, "disk")
            freed += status.st_size
        if freed:
            self._deletions.fail()
        return None

    def note_success(self) -> None:
        """Note that results were written. Until then, each further sacrifice of old ones waits twice as long."""
        self._deletions.reset()

    def _survey(self) -> None:
        segments = list_segments(self._directory)
        self._markers = {}
        for segment in segments:
            if segment.state == "pruned":
                self._remember(segment)
        self.held = [segment for segment in segments if segment.state != "pruned"]
        self._sizes = {segment.path: self._size_of(segment) for segment in self.held}
        self._stamps = {path: stamp for path, stamp in self._stamps.items() if path in self._sizes}
        self.held_bytes = sum(self._sizes.values())

    def _size_of(self, segment: Segment) -> int:
        if segment.state != "open" and segment.path in self._sizes:
            return self._sizes[segment.path]
        try:
            return max(1, math.ceil(segment.path.stat().st_size / _BLOCK_BYTES)) * _BLOCK_BYTES
        except FileNotFoundError:
            return 0

    def _prune_expired(self, now: Stamp) -> None:
        expired = 0
        for count, segment in enumerate(self.held, 1):
            if segment.state == "open":
                break
            # A segment without a readable result goes with the next that has one.
            if stamp := self._last_stamp(segment):
                if self._age(segment, stamp, now) <= self._max_seconds:
                    break
                expired = count
        for segment in self.held[:expired]:
            self._prune(segment, "age")

    def _age(self, segment: Segment, stamp: Stamp, now: Stamp) -> float:
        """The time without a daemon counts only if the clock could be trusted both before and after it."""
        running = now.running - stamp.running
        by_the_clock = now.trusted_time - stamp.trusted_time
        return running if segment.run == self._run or math.isnan(by_the_clock) else max(running, by_the_clock)

    def _last_stamp(self, segment: Segment) -> Stamp | None:
        if segment.path not in self._stamps:
            self._stamps[segment.path] = None
            with suppress(OSError, IndexError):
                self._stamps[segment.path] = read_segment(segment).frames(FrameKind.RESULT)[-1].stamp
        return self._stamps[segment.path]

    def _oldest(self) -> Segment | None:
        """Return the segment that is next to make way. The newest results always stay."""
        oldest = next((segment for segment in self.held if segment.state != "open"), None)
        newest = next((segment for segment in reversed(self.held) if segment.holds_results), None)
        return oldest if oldest and newest and oldest.number < newest.number else None

    def _prune(self, segment: Segment, reason: Reason, spare: Path | None = None) -> None:
        """Delete a segment, or rename it to `spare`. An empty file remains for each run, to name what was pruned."""
        last, earlier = segment.last or 0, self._markers.get(segment.run, segment)
        times = (segment.earliest, segment.latest) if segment.holds_results else (earlier.earliest, earlier.latest)
        span = min(earlier.earliest, times[0]), max(earlier.latest, times[1])
        marker = replace(segment, first=min(earlier.first, segment.first)).ended("pruned", last, *span)
        # It is made first, so that a kill leaves nothing unaccounted for, and again below in case the disk was full.
        with suppress(OSError):
            marker.path.touch()
        if spare:
            segment.path.rename(spare)
        else:
            segment.path.unlink(missing_ok=True)
        self.held = [other for other in self.held if other is not segment]
        self.held_bytes -= self._sizes.pop(segment.path)
        if segment.holds_results:
            self.pruned[reason] += last - segment.first + 1
            if reason != "size":
                log.info("pruned scans %d to %d of run %s (%s)", segment.first, last, segment.run, reason)
        with suppress(OSError):
            marker.path.touch()
            self._remember(marker)

    def _remember(self, marker: Segment) -> None:
        """Let a marker take the place of its run's earlier one."""
        if (earlier := self._markers.pop(marker.run, None)) and earlier.path != marker.path:
            earlier.path.unlink(missing_ok=True)
        self._markers[marker.run] = marker
        if len(self._markers) > _MAX_MARKERS:
            # The next oldest takes over its time, so that whoever asks for that still hears of the pruning.
            oldest, heir = islice(self._markers.values(), 2)
            self._markers[heir.run] = heir.ended("pruned", heir.last or 0, oldest.earliest, heir.latest)
            heir.path.rename(self._markers[heir.run].path)
            self._markers.pop(oldest.run).path.unlink(missing_ok=True)
