"""Defines `calibrate`, `solve` and `solve_series`, which docs/reference/python.md describes."""

import sys
from collections.abc import Iterable, Iterator, Sequence, Sized
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from linestream.api.inputs import as_scans, as_source, beside, with_details
from linestream.api.messages import naming_keywords, warn
from linestream.api.settings import FilePath, SolveSettings
from linestream.batch.engine import kept_solver
from linestream.drivers.scan import Scan, SweepState
from linestream.output.results import as_table
from linestream.processing.corrections import Corrections
from linestream.processing.scan_solver import ScanSolver, Solved
from linestream.solver.calibration.schema import Calibration, CalibrationError
from linestream.solver.result import Result
from linestream.tracking.fields import Reading
from linestream.tracking.tracked import AlarmEvent
from linestream.tracking.tracker import LineTracker


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ScanResult(Result):
    """A `Result` whose lines also have a `track` and a `name`, with the calibration and the config's answers."""

    calibration: Calibration
    watched: dict[str, Reading]
    alarms: tuple[str, ...]
    events: tuple[AlarmEvent, ...]
    axis_shift: float | None

    def __repr__(self) -> str:
        """Return the table that `linestream solve` prints."""
        return as_table(self.as_dict() | {"unit": self.unit, "watched": self.watched, "alarms": self.alarms}, {})


def calibrate(
    scans: Any,
    values: Any = None,
    *,
    lamp: str | Sequence[str] = (),
    lines: FilePath | None = None,
    vacuum: bool = False,
    wavelengths: tuple[float, float] | str | None = None,
    dark: Any = None,
    fsr: float | str | None = None,
    sidebands: float | str | None = None,
    saturation: float | None = None,
    unit: str | None = None,
) -> Calibration:
    """Measure an instrument's line shape and noise from scans of a line lamp, as `linestream calibrate` does.

    Args:
        scans: a Scan, several, a path, or `(axis, values)`; or the axis, if `values` follow.
        lamp: the lamp's gases, such as "ar" or "hg,ar". The wavelengths are then corrected too.
        lines: a file with your own list of known lines, for the same purpose.
        vacuum: whether the corrected wavelengths are in vacuum, and not in air.
        wavelengths: for an axis in pixels, the rough nanometres at its first and last one.
        dark: scans without light.
        fsr, sidebands: a Fabry–Pérot's free spectral range or its sidebands' spacing, such as 1500 or "1.5GHz".
        saturation: the level at which samples clip, if it is not found.
        unit: that of the axis.

    Raises:
        ValueError: if the scans cannot give a calibration. The message says why.
    """
    from linestream.processing import calibrating

    with naming_keywords():
        request = calibrating.parse_request(lamp, lines, vacuum, wavelengths, fsr, sidebands, saturation)
        given = [with_details(scan, None, unit, saturation) for scan in as_scans("scans", scans, values)]
        if not given:
            raise ValueError("scans: there are none")
        darks = [] if dark is None else beside(given[0], "dark", dark)
        with _one_thread():
            findings = calibrating.calibrate(given, darks, *request)
    for warning in findings.warnings:
        warn(warning)
    return findings.calibration


def solve(
    axis: Any,
    values: Any = None,
    *,
    calibration: Calibration | FilePath | None = None,
    sigma: Any = None,
    dark: Any = None,
    reference: Any = None,
    reference_source: Any = None,
    absorbance: bool = False,
    absorption: bool = False,
    fsr: float | str | None = None,
    sidebands: float | str | None = None,
    saturation: float | None = None,
    unit: str | None = None,
    config: FilePath | None = None,
) -> ScanResult:
    """Find the lines in one scan, as `linestream solve` does.

    Args:
        axis, values: (samples,) each, with NaN for a missing value. Or give only a Scan, a path or a pandas Series.
        calibration: from `calibrate`, or its file. Without it, the narrowest lines give the instrument's shape.
        sigma: the standard error of each value, or one for all. Without it, the noise is measured.
        dark: scans without light, whose mean is subtracted. Bare values are taken to share the axis.
        reference: scans without the sample, by whose mean the scan is divided.
        reference_source: the reference's true spectrum, by which the ratio is multiplied: "2900K", a path or a Scan.
        absorbance: whether to solve −log₁₀ of the ratio.
        absorption: whether the lines are dips.
        fsr, sidebands: without a calibration, these mark a Fabry–Pérot trace, as for `calibrate`.
        saturation: the level at which samples clip.
        unit: that of the axis.
        config: a config file, for its names, watches and alarms. Its calibration and corrections are the defaults.

    Raises:
        ValueError: if an argument is unusable, or the calibration does not suit the axis.
    """
    with naming_keywords():
        scans = list(islice(as_scans("axis", axis, values), 2))
        if len(scans) != 1:
            raise ValueError(f"solve takes one scan, and got {'several; use solve_series' if scans else 'none'}")
        scan = with_details(scans[0], sigma, unit, saturation)
        series = _Series(
            [scan],
            calibration=calibration,
            config=config,
            dark=dark,
            reference=reference,
            reference_source=reference_source,
            absorbance=absorbance,
            absorption=absorption,
            fsr=fsr,
            sidebands=sidebands,
        )
        solved = series.solve(scan, kept_solver(series.calibration))
        if solved.failure:
            raise (CalibrationError if "calibration_mismatch" in solved.result.flags else ValueError)(solved.failure)
        return series.result(solved)


def solve_series(
    scans: Any,
    values: Any = None,
    *,
    calibration: Calibration | FilePath | None = None,
    memory: int = 0,
    sigma: Any = None,
    saturation: float | None = None,
    unit: str | None = None,
    **settings: Any,
) -> Iterator[ScanResult]:
    """Yield the result of each scan of a series. A line keeps its `track` from one to the next.

    A scan that cannot be solved gives a warning and a flagged result. The other keywords are those of `solve`.

    Args:
        scans: Scans, pairs `(axis, values)` or paths; or the axis, if `values` (scans, samples) follow. With a
            calibration, a generator is read one scan at a time.
        memory: about how many scans are remembered, which steadies the list and finds fainter lines.
    """
    with naming_keywords():
        if not isinstance(memory, Integral) or memory < 0:
            raise ValueError(f"memory: must be a number of scans, 0 or more, not {memory!r}")
        rest = (with_details(scan, sigma, unit, saturation) for scan in as_scans("scans", scans, values))
        first = list(islice(rest, 1))
        if not first:
            return iter(())
        series = _Series(first, rest, not isinstance(scans, Sized | Path), calibration=calibration, **settings)
    solver = ScanSolver(series.calibration, int(memory))
    return (series.result(series.solve(scan, solver)) for scan in chain(first, rest))


class _Series:
    """Holds what stays the same from one scan to the next.

    If it must calibrate, it moves scans from `rest` to `first`: all of them, unless they may be endless.
    """

    def __init__(
        self,
        first: list[Scan],
        rest: Iterable[Scan] = (),
        may_be_endless: bool = False,
        /,
        config: FilePath | None = None,
        reference_source: Any = None,
        **given: Any,
    ) -> None:
        self._first, self._rest, self._may_be_endless = first, rest, may_be_endless
        settings = SolveSettings(reference_source=as_source(reference_source), **given).with_config(config)
        self.calibration, self._corrections = settings.resolve(self)
        self._tracker = LineTracker(settings.analysis, lambda _, message: self._warn_once(message))
        self._warned: set[str] = set()

    def blanks(self, kind: str, given: Any) -> list[Scan]:
        return beside(self._first[0], kind, given)

    def calibrate(self, scale: SweepState | None, corrections: Corrections, absorption: bool) -> Calibration:
        from linestream.processing.self_calibration import MAX_SCANS, check_one_instrument, self_calibrate

        self._first += islice(self._rest, MAX_SCANS - 1 if self._may_be_endless else None)
        if scale is None:  # One file may hold several ranges, such as the orders of an echelle.
            check_one_instrument([*{scan.identity: scan for scan in reversed(self._first)}.values()])
        with _one_thread():
            findings = self_calibrate(self._first, scale, corrections, absorption, may_be_rough=True)
        warn("there is no calibration, so the narrowest lines were taken for the instrument's shape")
        for warning in findings.warnings:
            warn(warning)
        return findings.calibration

    def solve(self, scan: Scan, solver: ScanSolver) -> Solved:
        with _one_thread():
            return solver.solve(scan, self._corrections)

    def result(self, solved: Solved) -> ScanResult:
        for note in solved.failure and f"a scan could not be solved: {solved.failure}", *solved.notes():
            self._warn_once(note)
        tracked = solved.track(self._tracker)
        shown = solved.shown
        own: dict[str, Any] = {"values": shown.values, "unit": solved.unit, "calibration": solved.calibration.content}
        if tracked.result.axis is None:
            own["axis"] = shown.axis
        answers = {key: getattr(tracked, key) for key in ("watched", "alarms", "events", "axis_shift")}
        return ScanResult(**vars(tracked.result) | own | answers)

    def _warn_once(self, message: str | None) -> None:
        if message and message not in self._warned and len(self._warned) < 100:
            self._warned.add(message)
            warn(message)


def _one_thread() -> AbstractContextManager[object]:
    """Threads slow the small matrices here many times over, so the commands do without them too."""
    return _blas(with_scipy="scipy.linalg" in sys.modules).limit(limits=1)  # type: ignore[no-any-return]


@cache
def _blas(with_scipy: bool) -> ThreadpoolController:
    """Find the libraries that are loaded. SciPy brings a BLAS of its own, so they are sought again once it is."""
    return ThreadpoolController().select(user_api="blas")
