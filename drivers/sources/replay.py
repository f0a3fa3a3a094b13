"""The `replay` driver: scans from files, at a steady rate."""

import glob
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from linestream.base.errors import errors_at
from linestream.base.toml_input import Text
from linestream.drivers.bases.config import ConfiguredDriver, Rate
from linestream.drivers.driver import BadFileError, DriverConfigError, EndOfScans
from linestream.drivers.formats import ScanFileError, read_scans
from linestream.drivers.scan import Scan
from linestream.drivers.sources.source_config import NoteLog, SourceConfig


class ReplayConfig(SourceConfig, frozen=True):
    files: Annotated[tuple[Text, ...], Meta(min_length=1)]
    rate: Rate = 10.0
    loop: bool = False


class ReplayDriver(ConfiguredDriver[ReplayConfig]):
    """Holds one file in memory at a time. Its place in the list outlasts `close`."""

    model = ReplayConfig
    adjustable = ("rate",)
    example = """\
files = ["scans.csv"]   # names or patterns such as "run/*.csv", relative to this file
rate = 10.0             # scans a second; 0 is as fast as possible
loop = true             # start again after the last scan
"""

    def __init__(self, table: Mapping[str, Any], base: Path) -> None:
        super().__init__(table, base)
        self._paths = [path for pattern in self.config.files for path in _matches(pattern, base)]
        self._files_begun = 0
        self._waiting: deque[Scan] = deque()
        self._notes = NoteLog()
        with errors_at("instrument.files", ScanFileError, DriverConfigError):
            self._loaded = (self._paths[0], read_scans(self._paths[0], self.config.reading))

    def open(self) -> str:
        others = len(self._paths) - 1
        return f"replay of {self._paths[0].name}" + f" and {others} more" * bool(others)

    def read(self) -> Scan | None:
        if not self._waiting:
            self._begin_next_file()
        if not self._is_due(self.config.rate):
            return None
        scan = self._waiting.popleft()
        return replace(scan, time=time.time(), settings={**self.settings, **scan.settings})

    def _begin_next_file(self) -> None:
        if self._files_begun >= len(self._paths) and not self.config.loop:
            raise EndOfScans
        path = self._paths[self._files_begun % len(self._paths)]
        self._files_begun += 1
        if path != self._loaded[0]:
            try:
                self._loaded = (path, read_scans(path, self.config.reading))
            except ScanFileError as error:
                is_first_round = self._files_begun <= len(self._paths)
                raise (BadFileError.logged(error) if is_first_round else BadFileError(str(error))) from None
        self._notes.add(path, self._loaded[1].notes)
        self._waiting.extend(self._loaded[1].scans)


def _matches(pattern: str, base: Path) -> list[Path]:
    # A name that exists is taken as it stands, even with brackets in it. Path.glob refuses absolute patterns.
    names = [pattern] if (base / pattern).is_file() else sorted(glob.glob(pattern, root_dir=base))  # noqa: PTH207
    if paths := [base / name for name in names if (base / name).is_file()]:
        return paths
    raise DriverConfigError(f"instrument.files: no such file: {base / pattern}")
