"""Appends one run's results to segments. No result that has been written is ever written again."""

import fcntl
import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Lock

from linestream.base.files import flush_path
from linestream.journal.frames import BOOT_ID, PADDING, FrameKind, pack_frame
from linestream.journal.lock import is_at
from linestream.journal.model import Entry, Stamp
from linestream.journal.payloads import pack_result, pack_scan, pack_shared
from linestream.journal.segments import Segment


@dataclass
class _OpenSegment:
    """This file is being written.

    Attributes:
        capacity: the length of a reused file, which must not grow.
        filled: the size without the first calibration and arrays, or a large one would close each segment at once.
        shared: the digests of the calibrations and arrays that it holds.
    """

    segment: Segment
    descriptor: int
    begun: Stamp
    capacity: float
    size: int = 0
    filled: int = 0
    earliest: float = math.inf
    latest: float = -math.inf
    shared: set[str] = field(default_factory=set)


class SegmentWriter:
    """One thread writes, and any may call `flush`. Every method may raise OSError.

    `spare_file` is asked before each segment for an old file of so many bytes, to use in place of a new one.

    Attributes:
        number: that of the next segment.
        reached: the last sequence number that a segment accounts for.
        written_bytes: all that it has appended.
    """

    def __init__(
        self, directory: Path, run: str, number: int, spare_file: Callable[[int], Path | None] = lambda _: None
    ) -> None:
        self._directory, self._run, self._spare_file = directory, run, spare_file
        self.number, self.reached, self.written_bytes = number, 0, 0
        self._open: _OpenSegment | None = None
        self._lock = Lock()
        self._unflushed_files: dict[Path, int] = {}
        self._unflushed_receipts: list[str] = []
        self._has_new_names = False
        self._flush_error: OSError | None = None

    @property
    def begun(self) -> Stamp | None:
        """This is when the open segment was begun, if there is one."""
        return self._open.begun if self._open else None

    @property
    def times(self) -> tuple[float, float] | None:
        """These are the times of the earliest and the latest result in the open segment."""
        file = self._open
        return (file.earliest, file.latest) if file else None

    def append(self, entries: Sequence[Entry], stamp: Stamp, segment_bytes: float) -> int:
        """Write the first entries, as many as belong in one segment, and return their number.

        They then outlast the process, and after the next flush a power cut too. After an error none is written.
        """
        self.note_unrecorded(entries[0].previous)
        file = self._open = self._open or self._begin(entries[0], stamp)
        data = bytearray()
        taken: list[Entry] = []
        is_full = False
        for entry in entries:
            if is_full or (taken and entry.previous != taken[-1].sequence):
                break
            shared, own = _frames_of(entry, stamp, file.shared)
            if is_full := file.size + len(data) + sum(map(len, shared.values())) + len(own) > file.capacity:
                break
            frames = b"".join([*shared.values(), own])
            data += frames
            file.filled += len(frames if file.shared else own)
            file.shared.update(shared)
            taken.append(entry)
            is_full = math.isinf(file.capacity) and file.filled >= segment_bytes
        if taken:
            self._write(file, data, [entry.receipt for entry in taken if entry.receipt])
            self.reached = taken[-1].sequence
            file.earliest = min(file.earliest, *(entry.time for entry in taken))
            file.latest = max(file.latest, *(entry.time for entry in taken))
        if is_full:
            self.end_segment(keep_padding=True)
        return len(taken) or self.append(entries, stamp, segment_bytes)

    def note_unrecorded(self, until: int) -> None:
        """Record that the run got this far, though its latest results were not written."""
        if until > self.reached:
            self.end_segment()
            segment = Segment.begin(self._directory, self.number, self._run, self.reached + 1)
            segment.ended("unrecorded", until, -math.inf, math.inf).path.touch()
            self.number += 1
            self.reached = until
            self._has_new_names = True

    def is_displaced(self) -> bool:
        """Tell whether somebody has moved or deleted the open segment."""
        return self._open is not None and not is_at(self._open.descriptor, self._open.segment.path)

    def end_segment(self, keep_padding: bool = False) -> None:
        """Close the open segment, so that the next result begins another."""
        file, self._open = self._open, None
        if file is None:
            return
        # A segment that keeps its open name is read all the same, and the next start renames it.
        with suppress(OSError):
            if file.size:
                self._seal(file, keep_padding)
            else:
                file.segment.path.unlink()
                self.number -= 1
        self._has_new_names = True
        with suppress(OSError):
            # The copy that awaits a flush would keep the lock.
            fcntl.flock(file.descriptor, fcntl.LOCK_UN)
            os.close(file.descriptor)

    def flush(self) -> list[str]:
        """Make all that has been written outlast a power cut, and return the receipts of those results."""
        with self._lock:
            files, self._unflushed_files = self._unflushed_files, {}
            receipts, self._unflushed_receipts = self._unflushed_receipts, []
            has_new_names, self._has_new_names = self._has_new_names, False
        with ExitStack() as stack:
            for descriptor in files.values():
                stack.callback(os.close, descriptor)
                stack.callback(os.fsync, descriptor)
        error, self._flush_error = self._flush_error, None
        if error:
            raise error
        if has_new_names:
            with suppress(FileNotFoundError):  # Somebody has moved it.
                flush_path(self._directory)
        return receipts

    def close(self) -> None:
        self.end_segment()
        self.flush()

    def _begin(self, first: Entry, stamp: Stamp) -> _OpenSegment:
        segment = Segment.begin(self._directory, self.number, self._run, self.reached + 1)
        shared, own = _frames_of(first, stamp, set())
        if spare := self._spare_file(sum(map(len, shared.values())) + len(own)):
            capacity: float = _erase(spare)
            spare.rename(segment.path)
            descriptor = os.open(segment.path, os.O_WRONLY)
        else:
            capacity, descriptor = math.inf, os.open(segment.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        self.number += 1
        self._has_new_names = True
        # The lock tells readers that half a frame at the end is a write under way, and no loss.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return _OpenSegment(segment, descriptor, stamp, capacity)

    def _write(self, file: _OpenSegment, data: bytearray, receipts: list[str]) -> None:
        try:
            left = memoryview(data)
            while left:
                left = left[os.write(file.descriptor, left) :]
            with self._lock:
                if file.segment.path not in self._unflushed_files:
                    self._unflushed_files[file.segment.path] = os.dup(file.descriptor)
                self._unflushed_receipts += receipts
        except OSError:
            self.end_segment()
            raise
        file.size += len(data)
        self.written_bytes += len(data)

    def _seal(self, file: _OpenSegment, keep_padding: bool) -> None:
        """The name `closed` promises a whole file, so it is given only after a flush."""
        if not keep_padding and os.fstat(file.descriptor).st_size > file.size:
            os.ftruncate(file.descriptor, file.size)
        try:
            os.fsync(file.descriptor)
        except OSError as error:
            # The kernel reports a failed flush only once, and `flush` must not vouch for these results.
            self._flush_error = error
            raise
        file.segment.path.rename(file.segment.ended("closed", self.reached, file.earliest, file.latest).path)


def _erase(path: Path) -> int:
    """Overwrite a file with padding, so that no old result can pass for a new one, and return its length."""
    with path.open("r+b") as file:
        length = file.write(PADDING * os.fstat(file.fileno()).st_size)
    flush_path(path)
    return length


def _frames_of(entry: Entry, stamp: Stamp, known: set[str]) -> tuple[dict[str, bytes], bytes]:
    """Return the frames of its calibration and arrays that are not `known`, by digest, and those of its own."""
    contents = {BOOT_ID: (FrameKind.BOOT, b""), entry.digest: (FrameKind.CALIBRATION, entry.calibration.encode())}
    own = b""
    if entry.raw:
        payload, arrays = pack_scan(entry.raw)
        contents |= {digest: (FrameKind.ARRAY, content) for digest, content in arrays.items()}
        own = pack_frame(FrameKind.SCAN, entry, stamp, payload)
    shared = {
        digest: pack_frame(kind, entry, stamp, pack_shared(digest, content))
        for digest, (kind, content) in contents.items()
        if digest not in known
    }
    # The result comes last, so that whatever it needs is there if it is.
    return shared, own + pack_frame(FrameKind.RESULT, entry, stamp, pack_result(entry.body, entry.receipt))
