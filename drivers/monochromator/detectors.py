"""The instruments that measure the light behind a monochromator's exit slit."""

import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from linestream.base.arrays import Array
from linestream.drivers.links.dialogue import LinkDialogue
from linestream.drivers.links.link import QUIET_SECONDS, Link
from linestream.drivers.scan import Setting

# An SR830's output comes within 1 % of a step after so many time constants, at 6, 12, 18 and 24 dB an octave.
SETTLING = (5, 7, 9, 10)
OVERLOADS, UNLOCKED = 0b0111, 0b1000
AMPERES_PER_VOLT = 1e-6
SCPI_OVERLOAD = 9.8e37
LINE_ENDINGS = {"lf": b"\n", "crlf": b"\r\n", "cr": b"\r"}
# Meters may put a function's name before the number, and a unit and more fields after it. "mV" would change the scale.
_READING = re.compile(r"[A-Z ]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(?:[AVW](?:[AD]C)?)?(?:,.*)?")


class PointReading(NamedTuple):
    """A lock-in's `value` is X + iY. `full_scale` is the level at which the detector clips, if that is known."""

    value: complex
    is_overloaded: bool
    full_scale: float = math.inf


class PointDetector(LinkDialogue):
    @abstractmethod
    def identify(self) -> str: ...

    @abstractmethod
    def read(self) -> PointReading: ...

    def settling_seconds(self) -> float:
        """Return how long the output takes to follow a change of the light."""
        return 0.0

    def settings(self) -> dict[str, Setting]:
        return {}


class Sr830(PointDetector):
    """The lock-in's settings are the operator's, who may change them during a scan, so they are read at each point."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._is_gpib = "GPIB" in link.name.upper() and not link.baud
        self._reply_ending = b"\n" if self._is_gpib else b"\r"

    def identify(self) -> str:
        if not self._is_gpib:
            self.link.drain(QUIET_SECONDS)
        self._send(f"OUTX {self._is_gpib:d}")  # it listens on both interfaces, but answers on one
        if not re.search("SR8[13]0", identity := self._query("*IDN?")):
            raise self.link.failure(f"found {identity[:100]!r}, which is not an SR830")
        self._per_volt = AMPERES_PER_VOLT if self._index("ISRC?", 4) >= 2 else 1.0
        return identity

    def settling_seconds(self) -> float:
        index = self._index("OFLT?", 20)
        self._time_constant = float(f"{(1, 3)[index % 2]}e{index // 2 - 5}")
        return self._time_constant * SETTLING[self._index("OFSL?", 4)]

    def settings(self) -> dict[str, Setting]:
        return {"time_constant": self._time_constant}

    def read(self) -> PointReading:
        index = self._index("SENS?", 27) + 1
        full_scale = float(f"{(1, 2, 5)[index % 3]}e{index // 3 - 9}") * self._per_volt
        self._index("LIAS?", 256)  # the status holds what happened during the move, until it is read
        x, y = self._numbers("SNAP? 1,2", 2)
        if (status := self._index("LIAS?", 256)) & UNLOCKED:
            raise self.link.failure("the lock-in has lost its reference; is the chopper running?")
        return PointReading(complex(x, y), bool(status & OVERLOADS), full_scale)

    def _index(self, query: str, count: int) -> int:
        if (index := self._number(query)) not in range(count):
            raise self.link.failure(f"{index:g} is not a possible reply to {query}")
        return int(index)


class Meter(PointDetector):
    """Any instrument that answers a query with a number."""

    def __init__(self, link: Link, query: str, setup: Sequence[str], ending: str, saturation: float | None) -> None:
        super().__init__(link)
        self._question, self._setup, self._full_scale = query, setup, saturation or math.inf
        self._line_ending = LINE_ENDINGS[ending]
        self._reply_ending = self._line_ending[-1:]

    def identify(self) -> str:
        self._send(*self._setup)
        if self.link.baud:
            self.link.drain(QUIET_SECONDS)
        self.read()  # it need not have a name, so a reading has to show that it is there
        return f"the detector on {self.link.name}"

    def read(self) -> PointReading:
        if not (number := _READING.fullmatch(reply := self._query(self._question))):
            raise self.link.failure(f"the reply to {self._question} is {reply[:40]!r}, not a number")
        value = float(number[1])
        if abs(value) >= SCPI_OVERLOAD:
            return PointReading(math.nan, True, self._full_scale)
        return PointReading(value, abs(value) >= self._full_scale, self._full_scale)


def mean_reading(readings: Sequence[PointReading]) -> PointReading:
    """Average the readings of a point, which is overloaded if any of them was."""
    values, overloads, full_scales = zip(*readings, strict=True)
    return PointReading(sum(values) / len(values), any(overloads), min(full_scales))


def signal_of(readings: Sequence[PointReading], finds_phase: bool) -> tuple[Array, float | None]:
    """Return the values of a scan's points, with each overload at the clipping level, and that level's magnitude."""
    phasors, is_overloaded, full_scales = (np.array(column) for column in zip(*readings, strict=True))
    valid = phasors[~is_overloaded]
    # Unlike the magnitude R, the part along the signal's phase does not turn noise into an offset.
    phase = np.angle(np.sum(valid * np.abs(valid) ** 2)) if finds_phase else 0.0
    values = np.array((phasors * np.exp(-1j * phase)).real)
    strongest = max(values[~is_overloaded], key=abs, default=1.0)
    level = float(full_scales.max())
    if math.isinf(level):
        if not is_overloaded.any():
            return values, None
        level = float(np.nextafter(abs(strongest), math.inf))
    # An overload on a finer range, or one of the input while the output is low, does not show the light to be so high.
    is_high = (full_scales >= level) & ~(np.abs(phasors) < level / 2)
    values[is_overloaded] = np.where(is_high, math.copysign(level, strongest), np.nan)[is_overloaded]
    return values, level
