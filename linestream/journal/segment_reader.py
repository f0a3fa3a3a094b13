"""Reads the frames of one segment, all that can be read."""

import errno
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from linestream.journal.frames import PADDING, FrameKind, JournalFrame, Unreadable, split_frames, without_padding
from linestream.journal.lock import is_at, is_locked
from linestream.journal.model import Damage, Item, Recorded
from linestream.journal.payloads import unpack_result, unpack_scan, unpack_shared
from linestream.journal.segments import Segment
from linestream.protocol.messages import Gap

_BLOCK_BYTES = 4096


class Contents(NamedTuple):
    """Holds a segment's file as it was at one moment."""

    segment: Segment
    data: bytes
    is_being_written: bool

    def frames(self, kind: FrameKind) -> list[JournalFrame]:
        return [frame for frame in split_frames(self.data) if isinstance(frame, JournalFrame) and frame.kind == kind]

    def items(self, find_array: Callable[[str], bytes | None]) -> Iterator[Item]:
        """Yield its results and its damage. `find_array` looks elsewhere for an array that is damaged here."""
        segment = self.segment
        arrays: dict[str, bytes] = {}
        scan: JournalFrame | None = None
        reached = segment.first - 1

        def array(digest: str) -> bytes | None:
            return arrays.get(digest) or find_array(digest)

        for frame in split_frames(self.data):
            if isinstance(frame, Unreadable):
                yield from self._explain(frame, reached)
            elif frame.kind == FrameKind.ARRAY:
                arrays.update([unpack_shared(frame.payload)])
            elif frame.kind == FrameKind.SCAN:
                scan = frame
            elif frame.kind == FrameKind.RESULT:
                reached = frame.sequence
                own_scan = scan if scan and scan.sequence == reached else None
                raw = partial(unpack_scan, own_scan.payload, frame.time, array) if own_scan else lambda: None
                result = partial(unpack_result, frame.payload)
                yield Recorded(segment.run, reached, frame.previous, frame.time, result, raw)

    def _explain(self, unreadable: Unreadable, reached: int) -> Iterator[Gap | Damage]:
        segment = self.segment
        is_tail = unreadable.end == len(self.data) and reached >= (segment.last or 0)
        if is_tail and not self.data[unreadable.start :].strip(PADDING):
            return
        if not is_tail or segment.state == "closed":
            yield Damage(segment.path, f"bytes {unreadable.start} to {unreadable.end - 1} are damaged")
        elif not self.is_being_written:
            yield Gap(segment.run, reached + 1, None, "interrupted")


def read_segment(segment: Segment) -> Contents:
    """Read a segment's file. Raises OSError, which is FileNotFoundError if it has been renamed."""
    with segment.path.open("rb") as file:
        # Asked first: a writer that has let go has finished its last frame.
        is_being_written = segment.state == "open" and is_locked(file.fileno())
        try:
            data = file.read()
            if is_being_written and data.endswith(PADDING):
                # The writer may have overtaken that read. All before the end that it saw is in place by now.
                data = os.pread(file.fileno(), len(without_padding(data)), 0)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
            size = os.fstat(file.fileno()).st_size
            data = b"".join(_block_or_zeros(file.fileno(), start, size) for start in range(0, size, _BLOCK_BYTES))
        if not is_at(file.fileno(), segment.path):  # It may have been pruned, and be written again by now.
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    return Contents(segment, data, is_being_written)


def segment_at(path: Path) -> Segment | None:
    """Return the segment in a file of any name, or None if that holds no result of format 2."""
    if segment := Segment.named(path):
        return segment
    results = read_segment(Segment(path, 0, "", 0)).frames(FrameKind.RESULT)
    if not results:
        return None
    return Segment(path, 0, unpack_result(results[0].payload)["run"], results[0].previous + 1)


def _block_or_zeros(descriptor: int, start: int, size: int) -> bytes:
    """A bad sector costs only its own block."""
    try:
        return os.pread(descriptor, _BLOCK_BYTES, start)
    except OSError:
        return bytes(min(_BLOCK_BYTES, size - start))
