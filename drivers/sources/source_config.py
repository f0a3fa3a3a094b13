"""The `replay` and `folder` drivers share these keys, and this log of the reader's notes."""

import logging
from collections.abc import Iterable
from pathlib import Path

import msgspec

from linestream.base.toml_input import Table
from linestream.drivers.common import CommonKeys
from linestream.drivers.driver import DriverConfigError
from linestream.drivers.formats import ReadOptions

log = logging.getLogger(__name__)
MAX_NOTES = 100


class SourceConfig(Table, frozen=True, kw_only=True):
    read: ReadOptions = ReadOptions()
    ramp: int | str | None = None

    def __post_init__(self) -> None:
        if self.ramp is not None and self.read.ramp not in (None, self.ramp):
            raise ValueError("ramp: differs from the same key in [instrument.read]; give one of them")

    def check_common(self, common: CommonKeys) -> None:
        if common.invert and self.read.invert:
            raise DriverConfigError("instrument.invert: stands in [instrument.read] too; give one of them")

    @property
    def reading(self) -> ReadOptions:
        return self.read if self.ramp is None else msgspec.structs.replace(self.read, ramp=self.ramp)


class NoteLog:
    """Logs what the reader picked or changed. The files of one source are much alike, so each note is logged once."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    def add(self, path: Path, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self._logged and len(self._logged) < MAX_NOTES:
                self._logged.add(note)
                is_last = len(self._logged) == MAX_NOTES
                log.warning("%r: %s%s", path.name, note, " (no more notes on files are logged)" * is_last)
