"""Messages of the Ocean Binary Protocol: a 44-byte header, a payload, a checksum and a footer, all little-endian."""

import hashlib
import struct
from collections.abc import Callable
from typing import NamedTuple

from linestream.drivers.links.link import Link

# start, version, flags, error, type, regarding, reserved, checksum type, immediate length and data, bytes remaining
_HEADER = struct.Struct("<2sHHHII6xBB16sI")
_START, _FOOTER = b"\xc1\xc0", b"\xc5\xc4\xc3\xc2"
_TRAILER_BYTES = 20
MAX_PAYLOAD = 4096
ACK_WANTED, NACK, EXCEPTION = 0x04, 0x08, 0x10
CORRECTED_SPECTRUM, RAW_SPECTRUM, HOT_PIXELS = 0x00101000, 0x00101100, 0x00186000
SET_BINNING, SET_AVERAGES, SET_BOXCAR = 0x00110290, 0x00120010, 0x00121010


class Message(NamedTuple):
    kind: int
    data: bytes = b""
    flags: int = 0
    regarding: int = 0
    error: int = 0


def hot_pixels(reply: bytes, pixels: int) -> list[int]:
    """Return the indices in a reply to HOT_PIXELS, without the unused places of the list."""
    return [index for index in struct.unpack_from(f"<{len(reply) // 2}H", reply) if index < pixels]


def turn_off_processing(is_accepted: Callable[[int, bytes], bool]) -> None:
    """Turn off what other software may have left on in an STS. The argument sends a message and its data.

    The sizes of the data are uncertain, and old firmware lacks these messages.
    """
    for kind, value in ((SET_BINNING, 0), (SET_BOXCAR, 0), (SET_AVERAGES, 1)):
        any(is_accepted(kind, value.to_bytes(size, "little")) for size in (1, 2, 4))


def _md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


def encode(message: Message, checksum: bool) -> bytes:
    """Encode a request, whose data is at most 16 bytes."""
    kind, data, flags, regarding, error = message
    header = _HEADER.pack(_START, 0x1100, flags, error, kind, regarding, checksum, len(data), data, _TRAILER_BYTES)
    return header + (_md5(header) if checksum else bytes(16)) + _FOOTER


def read_message(link: Link) -> Message:
    header = link.read(_HEADER.size)
    start, version, flags, error, kind, regarding, checksum, length, immediate, remaining = _HEADER.unpack(header)
    if start != _START or version not in (0x1000, 0x1100) or checksum > 1 or length > 16:
        raise link.damage("not an Ocean binary message; check the baud rate")
    if not 0 <= remaining - _TRAILER_BYTES <= MAX_PAYLOAD:
        raise link.damage(f"a message claims an impossible {remaining} bytes")
    rest = link.read(remaining)
    payload, digest, footer = rest[:-_TRAILER_BYTES], rest[-_TRAILER_BYTES:-4], rest[-4:]
    if footer != _FOOTER:
        raise link.damage("a message lacks its footer")
    if checksum and digest != _md5(header + payload):
        raise link.damage("a message fails its checksum")
    return Message(kind, payload or immediate[:length], flags, regarding, error)
