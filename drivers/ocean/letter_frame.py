"""The spectrum frame of the Ocean single-letter protocol: big-endian words, with no length field."""

import struct

import numpy as np
from numpy.typing import NDArray

from linestream.drivers.links.link import Link

_STX, _ETX, _END = b"\x02", b"\x03", b"\xff\xfd"
_ABSOLUTE = 0x80


def read_frame(link: Link, pixels: int, compressed: bool, exposure: float) -> tuple[NDArray[np.int64], tuple[int, ...]]:
    """Read the counts and the seven header words of a frame that carries a checksum."""
    link.expect(exposure)
    if (start := link.read(1)) != _STX:
        cause = "the spectrometer could not take the scan" if start == _ETX else "not the start of a frame"
        raise link.damage(f"{cause}")
    link.expect(exposure)  # some models send STX before the exposure, not after
    header = struct.unpack(">7H", link.read(14))
    if (header[0], header[1], header[6]) != (0xFFFF, 0, 0):
        raise link.damage("a frame's header is not that of one whole 16-bit spectrum")
    if compressed:
        counts, total = _decompress(link, pixels)
    else:
        counts = np.frombuffer(link.read(2 * pixels), ">u2").astype(np.int64)
        total = int(counts.sum())
    trailer, checksum = link.read(4), (total % 65536).to_bytes(2, "big")
    # The data sheets do not say which comes first.
    if trailer not in (checksum + _END, _END + checksum):
        cause = "fails its checksum" if _END in trailer else f"does not end after {pixels} pixels"
        raise link.damage(f"a frame {cause}")
    return counts, header


def _decompress(link: Link, pixels: int) -> tuple[NDArray[np.int64], int]:
    """0x80 announces a whole word, and any other byte is a signed step. The first word may come unannounced."""
    counts: list[int] = []
    total = 0
    while len(counts) < pixels:
        byte = link.read(1)[0]
        if byte == _ABSOLUTE:
            value = int.from_bytes(link.read(2), "big")
            total += _ABSOLUTE + value
        elif counts:
            value = counts[-1] + (byte ^ 0x80) - 0x80
            total += byte
        else:
            total = value = byte << 8 | link.read(1)[0]
        if not 0 <= value <= 0xFFFF:
            raise link.damage("a compressed frame steps outside 16 bits")
        counts.append(value)
    return np.array(counts), total
