"""A segment consists of frames that each carry a marker and a checksum, so that reading resumes after any damage."""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from linestream.journal.model import Entry, Stamp

FORMAT_VERSION = 2
# It fills the unused end of a file that has been reused. Neither a power cut nor an erased card leaves this byte.
PADDING = b"\xa7"
_MARKER = b"\xd3Ln" + bytes([FORMAT_VERSION])
# The marker, and the CRC-32 of all that follows it in the frame.
_LEAD = struct.Struct("<4sI")
# The payload's length and kind; the result's sequence, previous and time; and the stamp.
_HEADER = struct.Struct("<IBQQddd")
_OVERHEAD = _LEAD.size + _HEADER.size
_BOOT_FILE = Path("/proc/sys/kernel/random/boot_id")
# Each segment holds this, so that the next run can tell a power cut from a kill.
BOOT_ID = _BOOT_FILE.read_text()[:8] if _BOOT_FILE.exists() else ""


class FrameKind(IntEnum):
    """Readers pass over kinds that they do not know."""

    RESULT = 1
    SCAN = 2
    CALIBRATION = 3
    ARRAY = 4
    BOOT = 5


class JournalFrame(NamedTuple):
    kind: int
    sequence: int
    previous: int
    time: float
    stamp: Stamp
    payload: memoryview


class Unreadable(NamedTuple):
    """The bytes from `start` up to `end` hold no valid frame."""

    start: int
    end: int


def pack_frame(kind: FrameKind, entry: Entry, stamp: Stamp, payload: bytes) -> bytes:
    checked = _HEADER.pack(len(payload), kind, entry.sequence, entry.previous, entry.time, *stamp) + payload
    return _LEAD.pack(_MARKER, zlib.crc32(checked)) + checked


def split_frames(data: bytes) -> Iterator[JournalFrame | Unreadable]:
    view = memoryview(data)
    valid_until = 0
    start = data.find(_MARKER)
    while start >= 0:
        if (frame := _frame_at(view, start)) is None:
            start = data.find(_MARKER, start + 1)
            continue
        if start > valid_until:
            yield Unreadable(valid_until, start)
        yield frame
        valid_until = start + _OVERHEAD + len(frame.payload)
        start = data.find(_MARKER, valid_until)
    if valid_until < len(data):
        yield Unreadable(valid_until, len(data))


def without_padding(data: bytes) -> bytes:
    """Cut off the padding, but for a few bytes that may well be the end of the last frame."""
    return data[: len(data.rstrip(PADDING)) + _OVERHEAD]


def _frame_at(view: memoryview, start: int) -> JournalFrame | None:
    if start + _OVERHEAD > len(view):
        return None
    _, checksum = _LEAD.unpack_from(view, start)
    length, kind, sequence, previous, time, running, trusted_time = _HEADER.unpack_from(view, start + _LEAD.size)
    end = start + _OVERHEAD + length
    if end > len(view) or zlib.crc32(view[start + _LEAD.size : end]) != checksum:
        return None
    return JournalFrame(kind, sequence, previous, time, Stamp(running, trusted_time), view[start + _OVERHEAD : end])
