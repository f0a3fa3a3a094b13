"""Instruments that speak SCPI over VISA share the check of their identity, and binary blocks."""

import re
from typing import ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from linestream.base.toml_input import Text
from linestream.drivers.bases.config import Baud
from linestream.drivers.bases.instrument import Instrument, InstrumentConfig
from linestream.drivers.links.dialogue import Dialogue
from linestream.drivers.links.link import Link
from linestream.drivers.links.visa_link import VisaLink, check_resource


class VisaConfig(InstrumentConfig, frozen=True, kw_only=True):
    resource: Text
    backend: Literal["@py", "@ivi"] = "@py"
    baud: Baud = 9600

    def __post_init__(self) -> None:
        check_resource(self.resource)


Config = TypeVar("Config", bound=VisaConfig)


def read_block(link: Link, dtype: str, limit: int, terminated: bool = True) -> NDArray[np.generic]:
    """Read an IEEE 488.2 definite-length block of at most `limit` values, and the line ending after it."""
    start = link.read(2)
    length = link.read(int(start[1:])) if re.fullmatch(rb"#[1-9]", start) else b""
    if not length.isdigit():
        raise link.damage(f"expected a binary block, but the reply starts {start + length!r}")
    count, rest = divmod(int(length), np.dtype(dtype).itemsize)
    if rest or not 0 < count <= limit:
        raise link.damage(f"a block of {int(length)} bytes is not 1 to {limit} whole values")
    payload = link.read(int(length))
    if terminated and link.read_line(1):
        raise link.damage("a block is longer than its header says")
    return np.frombuffer(payload, dtype)


class ScpiInstrument(Instrument[Config, VisaLink], Dialogue):
    # What the answer to *IDN? must hold, and how to name that to the user.
    makes: ClassVar[tuple[str, str]] = ("", "")

    @property
    def _baud(self) -> int | None:
        return self.config.baud if self.config.resource.upper().startswith("ASRL") else None

    def _connect(self) -> VisaLink:
        config = self.config
        return VisaLink(config.resource, config.backend, config.baud, config.timeout, self.cancelled)

    def _identify(self) -> str:
        self._greet()
        identity, (pattern, wanted) = self._query("*IDN?"), self.makes
        if not re.search(pattern, identity, re.IGNORECASE):
            raise self.link.failure(f"found {identity[:100]!r}, which is not {wanted}")
        return identity

    def _greet(self) -> None:
        if self.link.is_serial:  # unlike a new socket, a serial line may still carry an old reply
            self.link.drain(0.05, limit=2**24)
