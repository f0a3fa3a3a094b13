"""Defines what goes into a journal and what comes out of it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from linestream.drivers.scan import Scan
from linestream.processing.corrections import NO_CORRECTIONS, Corrections
from linestream.protocol.messages import Gap


class JournalError(Exception):
    """The journal cannot be used. The message says why."""


class RawScan(NamedTuple):
    """Holds a scan as it was read, and the corrections that were applied to it."""

    scan: Scan
    corrections: Corrections = NO_CORRECTIONS


@dataclass(frozen=True)
class Entry:
    """This result is to be recorded. `body` is its `lines` message, and `calibration` the text behind that `digest`."""

    sequence: int
    previous: int
    time: float
    body: bytes
    digest: str
    calibration: str
    raw: RawScan | None = None
    receipt: str = ""


class Stamp(NamedTuple):
    """Tells when a record was written, by two clocks that do not jump.

    Attributes:
        running: seconds for which daemons have run on this journal.
        trusted_time: Unix seconds, or NaN unless the clock had long been synchronised and steady.
    """

    running: float
    trusted_time: float


class Recorded(NamedTuple):
    """`result` and `raw` unpack a recorded result's `lines` map and its scan, which most readers pass over."""

    run: str
    sequence: int
    previous: int
    time: float
    result: Callable[[], dict[str, Any]]
    raw: Callable[[], RawScan | None]


class Damage(NamedTuple):
    """This file cannot be read whole."""

    path: Path
    cause: str

    @classmethod
    def of(cls, path: Path, error: Exception) -> "Damage":
        return cls(path, getattr(error, "strerror", None) or str(error).removeprefix(f"{path}: "))

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


Item = Recorded | Gap | Damage


def is_damage(item: Item) -> bool:
    """Tell whether something that was written is lost."""
    return isinstance(item, Damage) or (isinstance(item, Gap) and item.reason == "damaged")
