"""Takes a scan through correction, linearisation and the solver. The daemon and every command call this."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from linestream.base.units import known_unit
from linestream.drivers.scan import Scan
from linestream.processing.calibration_file import UNCALIBRATED, CalibrationFile, corrected_unit
from linestream.processing.corrections import NO_CORRECTIONS, Corrections, correct, for_corrected, with_clipping_flagged
from linestream.processing.errors import CorrectionError
from linestream.processing.linearising import for_linearised, linearised
from linestream.solver.calibration.schema import CalibrationError
from linestream.solver.memory import Memory
from linestream.solver.positions import with_axis_error
from linestream.solver.result import Result

if TYPE_CHECKING:
    from linestream.solver.pool import SolverPool
    from linestream.tracking.tracked import TrackedResult
    from linestream.tracking.tracker import LineTracker

MAX_POOLS = 4


@dataclass(frozen=True, eq=False)
class Solved:
    """A scan and its result.

    Attributes:
        scan, corrections: what a journal must keep to solve it again. This is the scan as it was read, except that a
            Fabry–Pérot sweep is already corrected and on its frequency axis.
        prepared: the scan as the solver got it.
        result: has the scan's own flags too. Its fit and continuum match the values of `shown`.
        unit: that of the lines' positions.
        failure: why the scan could not be solved at all.
    """

    scan: Scan
    corrections: Corrections
    prepared: Scan
    result: Result
    unit: str
    calibration: CalibrationFile
    failure: str | None = None

    @property
    def shown(self) -> Scan:
        """The scan to draw under the fit: the ratio if there is a reference, and otherwise the values as read."""
        if self.corrections.reference is None:
            return self.scan
        return replace(self.prepared, values=np.where(np.isinf(self.prepared.values), np.nan, self.prepared.values))

    def track(self, tracker: "LineTracker") -> "TrackedResult":
        """Take the last step of the path, which must see the scans of a series in their order."""
        scan = self.scan
        return tracker.track(self.result, self.calibration.content, self.unit, scan.published_settings(), scan.medium)

    def notes(self, is_first: bool = True) -> Iterator[str]:
        """Yield what a user should be told. What holds for a whole file comes only with its first scan."""
        sweep, corrections, calibration = self.scan.sweep, self.corrections, self.calibration.content
        if sweep and sweep.problem:
            is_assumed = "imprecise_sweep" in self.scan.flags
            outcome = "the calibration's own sweep is assumed" if is_assumed else "it has no lines"
            yield f"a sweep's axis was not found, so {outcome}: {sweep.problem}"
        if sweep and sweep.warning:
            yield sweep.warning
        if corrections.reference is not None:
            if "dips" in self.result.flags and not corrections.absorbance:
                yield "the ratio to the reference has dips, which were left out; to measure them, ask for absorption"
            if is_first and corrections.dark is None and not calibration.detector.dark:
                yield "there is no dark, so the scan and the reference are taken to read zero without light"
        if is_first and not calibration.axis.correction:
            found, expected = known_unit(self.scan.unit), known_unit(calibration.axis.unit)
            if found and expected and found != expected:
                yield f"the axis is in {found}, but the calibration is in {expected}; nothing was converted"

    def is_poor(self, max_chi2: float) -> bool:
        return "poor_fit" in self.result.flags or self.result.reduced_chi2 > max_chi2


class ScanSolver:
    """Applies one calibration to scans. It serves one thread, and its first solve loads the compiled core.

    With a `memory` of about so many scans, it takes the scans for one series.
    """

    def __init__(self, calibration: CalibrationFile, memory: int = 0) -> None:
        self.calibration = calibration
        self.memory = Memory(memory) if memory else None
        self._conditions: tuple[object, Corrections] = None, NO_CORRECTIONS
        self._pools: dict[tuple[object, ...], SolverPool] = {}
        self._is_calibrated = calibration.digest != UNCALIBRATED.digest

    def prepare(self, scan: Scan, corrections: Corrections = NO_CORRECTIONS) -> Scan:
        """Return the scan as the solver would get it. Raises CorrectionError."""
        content = self.calibration.content
        return linearised(correct(scan, corrections, content.detector), content if self._is_calibrated else None)

    def solve(self, scan: Scan, corrections: Corrections = NO_CORRECTIONS) -> Solved:
        """Find the lines. Whatever goes wrong gives a flagged result and a `failure`, since no scan may end a run."""
        prepared, failure = scan, None
        try:
            prepared = self.prepare(scan, corrections)
            if prepared.sweep is not scan.sweep:
                scan, corrections = prepared, NO_CORRECTIONS
            result = self._fit(prepared, corrections)
        except CalibrationError as error:
            result, failure = Result(flags=("calibration_mismatch",)), str(error)
        except CorrectionError as error:
            result, failure = Result(flags=("correction_mismatch",)), str(error)
        except Exception as error:
            result, failure = Result(flags=("solver_error",)), f"{type(error).__name__}: {error}"
        if prepared.flags:
            result = replace(result, flags=tuple(dict.fromkeys((*result.flags, *prepared.flags))))
        return Solved(scan, corrections, prepared, result, self.unit(prepared), self.calibration, failure)

    def unit(self, scan: Scan) -> str:
        """Return the unit of the lines' positions."""
        return corrected_unit(scan.unit, self.calibration.content.axis)

    def _pool(self, corrections: Corrections, frames: int) -> "SolverPool":
        key = corrections.reference is None, corrections.absorbance, corrections.dark_scans, frames
        if key not in self._pools:
            from linestream.solver.pool import SolverPool
            from linestream.solver.setup.factor_cache import default_cache_directory

            if len(self._pools) >= MAX_POOLS:
                del self._pools[next(iter(self._pools))]
            calibration = for_corrected(for_linearised(self.calibration.content), corrections, frames)
            self._pools[key] = SolverPool(calibration, default_cache_directory())
        return self._pools[key]

    def _fit(self, scan: Scan, corrections: Corrections) -> Result:
        if not self._is_calibrated:
            return Result(flags=("uncalibrated",))
        if self.memory:
            settings, earlier = self._conditions
            if settings != (scan.settings, scan.frames) or not corrections.equals(earlier):
                self.memory.forget()
            self._conditions = (scan.settings, scan.frames), corrections
        pool = self._pool(corrections, scan.frames)
        result = pool.solve(scan.axis, scan.values, scan.saturation, scan.sigma, self.memory)
        result = with_axis_error(result, scan.axis_error)
        if corrections.reference is not None:
            return with_clipping_flagged(result, scan)
        if corrections.dark is None or result.fit is None or result.continuum is None:
            return result
        offset = corrections.dark - self.calibration.content.detector.dark
        return replace(result, fit=result.fit + offset, continuum=result.continuum + offset, values=None)
