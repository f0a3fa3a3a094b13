"""Reads the files that a command is given: the scans, their darks and references, and those to calibrate on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

from msgspec.structs import replace

from linestream.base.errors import errors_at
from linestream.batch.workers import Workers
from linestream.drivers.formats import ReadOptions, ScanFile, ScanFileError, read_scans
from linestream.drivers.formats.reader import load_bytes, parse_scans
from linestream.drivers.scan import Scan, SweepState
from linestream.output.messages import Remarks, complain, file_names
from linestream.output.progress import ProgressLine
from linestream.processing.corrections import NO_CORRECTIONS, Corrections
from linestream.processing.errors import RequestError
from linestream.processing.references import processed_column
from linestream.solver.calibration.schema import Calibration

MAX_CALIBRATION_FILES = 8
MAX_SAMPLES_AT_ONCE = 20_000_000
MAX_BYTES_PER_TASK = 4 << 20  # of the files that a worker parses; several tasks are in memory at once

# A file as far as it has been read, or why it could not be.
_Content = tuple[Path, bytes | ScanFile | ScanFileError]


@dataclass(frozen=True)
class Origin:
    """Says that a scan is number `number` of the `count` in a file."""

    path: Path
    number: int
    count: int
    name: str


class FileBatch:
    """Files whose scans make one series. Each is read only once, since it may be a pipe."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions, remarks: Remarks, progress: ProgressLine) -> None:
        self._paths, self._options, self._remarks, self._progress = paths, options, remarks, progress
        self._read_early: dict[Path, ScanFile] = {}

    def blanks(self, kind: str, given: Path | Sequence[Path]) -> list[Scan]:
        """Return the scans of a dark or a reference, which is the `kind`. Raises ScanFileError."""
        paths = [given] if isinstance(given, Path) else given
        return [scan for path in paths for scan in self._blank(kind, path)]

    def _blank(self, kind: str, path: Path) -> list[Scan]:
        others = [each for each in self._paths if each.resolve() != path.resolve()]
        if len(others) < len(self._paths):
            try:
                beside = read_scans(path, replace(self._options, columns=(kind,))).scans
            except ScanFileError:
                if not others:
                    raise
                self._paths = others  # A pattern such as *.csv has caught it too.
                self._remarks.note(path, f"is the {kind}, so it was left out of the scans")
            else:
                if not self._options.columns and (done := processed_column(read_scans(path, self._options))):
                    raise ScanFileError(
                        f"{path}: {done!r} has been corrected already; name the raw counts with --column"
                    )
                return beside
        try:
            content = read_scans(path, self._options)
        except ScanFileError:  # The columns may have been chosen for the other files only.
            content = read_scans(path, replace(self._options, columns=()))
        self._note(path, content, is_corrected=True)
        return content.scans

    def all_scans(self, is_corrected: bool) -> list[Scan]:
        """Return the scans of all the files at once. Raises ScanFileError."""
        scans: list[Scan] = []
        for path in self._paths:
            content = read_scans(path, self._options)
            self._note(path, content, is_corrected)
            scans += content.scans
            if sum(scan.values.size for scan in scans) > MAX_SAMPLES_AT_ONCE:
                raise ScanFileError(
                    f"{path}: over the limit of {MAX_SAMPLES_AT_ONCE:,} samples in all; give fewer scans"
                )
        return scans

    def calibrate(self, scale: SweepState | None, corrections: Corrections, absorption: bool) -> Calibration:
        """Return the calibration that the scans give of themselves, and say what it assumes. Raises RequestError."""
        from linestream.output.calibration_report import report
        from linestream.processing.self_calibration import check_one_instrument, self_calibrate, spread

        contents = [_parsed(self._options, self._loaded(path)) for path in spread(self._paths, MAX_CALIBRATION_FILES)]
        self._read_early = files = {path: each for path, each in contents if isinstance(each, ScanFile)}
        if not files:
            raise RequestError(contents[0][1])
        for path, content in files.items():
            self._note(path, content, corrections is not NO_CORRECTIONS)
        self._progress.begin("calibrating")
        with errors_at(file_names([*files]), RequestError):
            if scale is None:
                check_one_instrument([each.scans[0] for each in files.values()])
            scans = [scan for each in files.values() for scan in each.scans]
            findings = self_calibrate(scans, scale, corrections, absorption, may_be_rough=True)
        assumed = f"the narrowest {'dips' if findings.calibration.solver.absorption else 'lines'} were taken for the "
        assumed += "instrument's shape" + ("" if scale else ", and the axis was not corrected")
        complain(f"no --calibration, so {assumed}:", *report(findings))
        for warning in findings.warnings:
            complain(f"warning: {warning}")
        return findings.calibration

    def scans(self, corrections: Corrections, workers: Workers) -> Iterator[tuple[Origin, Scan, Corrections]]:
        """Yield each scan. A file that cannot be read is reported, and passed over."""
        self._progress.begin("solving", len(self._paths))
        for path, content in self._contents(workers):
            if not isinstance(content, ScanFile):
                self._remarks.fail(str(content))
                continue
            if path not in self._read_early:
                self._note(path, content, corrections is not NO_CORRECTIONS)
            for number, (name, scan) in enumerate(zip(content.names, content.scans, strict=True), 1):
                yield Origin(path, number, len(content.scans), name), scan, corrections

    def _note(self, path: Path, content: ScanFile, is_corrected: bool) -> None:
        for note in content.notes:
            if not (is_corrected and note.startswith("to correct by")):
                self._remarks.note(path, note)

    def _contents(self, workers: Workers) -> Iterator[_Content]:
        """Have the workers parse the small files, since that takes as long as solving them."""
        parse = partial(_parsed, self._options)
        for is_small, group in groupby(map(self._loaded, self._paths), lambda loaded: _share(loaded) < 1):
            parsers = workers if is_small else Workers()
            yield from parsers.map_in_batches(parse, group, _share)

    def _loaded(self, path: Path) -> _Content:
        try:
            return path, self._read_early.get(path) or load_bytes(path)
        except ScanFileError as error:
            return path, error


def _share(loaded: _Content) -> float:
    """Return how much of a task a file fills. One that has been parsed already is not sent at all."""
    content = loaded[1]
    return len(content) / MAX_BYTES_PER_TASK if isinstance(content, bytes) else math.inf


def _parsed(options: ReadOptions, loaded: _Content) -> _Content:
    path, content = loaded
    try:
        return path, parse_scans(content, path, options) if isinstance(content, bytes) else content
    except ScanFileError as error:
        return path, error
