"""Keeps the adjustments in a file, so that a restart does not quietly undo them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from linestream.base.files import write_atomically
from linestream.daemon.acquisition.corrector import Taken
from linestream.daemon.config.correction_files import KINDS, CorrectionKind
from linestream.daemon.config.instrument import InstrumentTable
from linestream.daemon.config.loading import Config
from linestream.daemon.health import Warnings
from linestream.daemon.worker import Chore
from linestream.drivers.scan import Scan, Setting

FILE_NAME = "state.msgpack"
FORMAT_VERSION = 3
PATIENCE_SECONDS = 2.0
_RETRY_SECONDS = 1.0


class Adjustments(NamedTuple):
    """The control socket has changed these settings, and taken this dark and reference."""

    settings: Mapping[str, Setting]
    taken: Mapping[CorrectionKind, Taken]

    def names(self) -> list[str]:
        return [*self.settings, *(f"the {kind}" for kind in self.taken)]


class _SavedScan(msgspec.Struct):
    """Versions 1 and 2 have only the first four fields. With no `frames`, a dark counts as free of noise."""

    axis: list[float]
    values: list[float]
    settings: dict[str, Setting]
    time: float
    frames: int = 0
    unit: str = ""
    saturation: float | None = None
    replaces: str = ""

    @classmethod
    def of(cls, taken: Taken) -> Self:
        scan = taken.scan
        arrays = scan.axis.tolist(), scan.values.tolist()
        return cls(*arrays, dict(scan.settings), scan.time, scan.frames, scan.unit, scan.saturation, taken.replaces)

    def taken(self) -> Taken:
        arrays = np.array(self.axis), np.array(self.values)
        scan = Scan(*arrays, self.unit, self.time, self.saturation, settings=self.settings, frames=self.frames)
        return Taken(scan, self.replaces)


class _Saved(msgspec.Struct):
    """`instrument` has a digest for each key of that table; in version 1 it is one digest for all."""

    version: int
    instrument: dict[str, str] | str
    settings: dict[str, Setting]
    dark: _SavedScan | None = None
    reference: _SavedScan | None = None


class SavedState:
    """Writes in a thread of its own, and tries again until it succeeds. Without a journal it does nothing."""

    def __init__(self, config: Config, warnings: Warnings) -> None:
        self._path = Path(config.journal.directory, FILE_NAME) if config.journal else None
        self._warnings = warnings
        self._wanted: tuple[InstrumentTable, Adjustments] | None = None
        self._written: object = None
        self._is_unreadable = False
        self.worker = Chore("saved state", self._write, _RETRY_SECONDS)

    def load(self, instrument: InstrumentTable) -> tuple[Adjustments, set[str]] | None:
        """Return what was saved, if anything, and the keys of [instrument] that have been edited since."""
        try:
            return _load(self._path, instrument) if self._path and self._path.exists() else None
        except (ValueError, OSError) as error:
            self._is_unreadable = True
            self._warnings.note("saved_state", f"the saved adjustments cannot be used: {self._path}: {error}")
            return None

    def save(self, instrument: InstrumentTable, adjustments: Adjustments) -> None:
        """Wait a moment for a healthy disk, and no longer for any other."""
        self._wanted = instrument, adjustments
        self.worker.request(PATIENCE_SECONDS)

    def _write(self) -> None:
        if self._path and (wanted := self._wanted) and wanted is not self._written:
            self._is_unreadable = False
            try:
                _save(self._path, *wanted)
                self._written = wanted
                self._warnings.clear("saved_state")
            except OSError as error:
                self._warnings.set("saved_state", f"settings, dark and reference will not outlast a restart: {error}")
        elif self._path and self._is_unreadable and not os.path.lexists(self._path):
            self._is_unreadable = False
            self._warnings.clear("saved_state")


def _load(path: Path, instrument: InstrumentTable) -> tuple[Adjustments, set[str]]:
    fields = msgspec.msgpack.decode(path.read_bytes(), type=dict[str, Any])
    if fields.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"this release does not read its version, {fields.get('version')}")
    saved = msgspec.convert(fields, _Saved)
    if isinstance(saved.instrument, str):
        edited = set() if saved.instrument == instrument.digest else {"a key"}
    else:
        edited = instrument.edited_since(saved.instrument)
    return Adjustments(saved.settings, {kind: scan.taken() for kind in KINDS if (scan := getattr(saved, kind))}), edited


def _save(path: Path, instrument: InstrumentTable, adjustments: Adjustments) -> None:
    if adjustments.names():
        scans: dict[str, _SavedScan] = {kind: _SavedScan.of(taken) for kind, taken in adjustments.taken.items()}
        saved = _Saved(FORMAT_VERSION, instrument.key_digests, dict(adjustments.settings), **scans)
        write_atomically(path, msgspec.msgpack.encode(saved))
    elif path.exists():  # On a read-only disk, removing even an absent file is an error.
        path.unlink()
