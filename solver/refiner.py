"""The default method for one axis: all that is prepared once, and the call into compiled code."""

import math
from functools import partial

import numpy as np

from linestream.solver.axis import Array
from linestream.solver.calibration import Calibration
from linestream.solver.factor_cache import FactorCache
from linestream.solver.optics import make_optics
from linestream.solver.refine import verdict
from linestream.solver.refine.compiled import exact
from linestream.solver.refine.maxima import Seeder
from linestream.solver.refine.noise import UNKNOWN
from linestream.solver.refine.rounds import NO_DATA, SCAN_FLAGS
from linestream.solver.refine.units import Frame, solve_scan
from linestream.solver.result import Line, Result
from linestream.solver.sampling import Sampling
from linestream.solver.seeder import make_seeder
from linestream.solver.setup import make_setup


def _names(flags: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [tuple(name for k, name in enumerate(flags) if bits >> k & 1) for bits in range(1 << len(flags))]


_LINE_FLAG_NAMES, _SCAN_FLAG_NAMES = _names(verdict.LINE_FLAGS), _names(SCAN_FLAGS)


def _frame(calibration: Calibration, sampling: Sampling) -> Frame:
    detector = calibration.detector
    noise, shot = (None, None) if detector.adapt else (detector.noise, detector.shot)
    return Frame(
        order=sampling.order,
        hot=sampling.hot,
        origin=sampling.origin,
        unit=sampling.unit,
        gain=float(calibration.response.gain),
        polarity=-1.0 if calibration.solver.absorption else 1.0,
        noise=UNKNOWN if noise is None else float(noise),
        shot=float(shot) if shot is not None else UNKNOWN if noise is None else 0.0,
        dark=float(detector.dark),
    )


class Refiner:
    def __init__(self, calibration: Calibration, sampling: Sampling, seeder: Seeder | FactorCache) -> None:
        """Shares the seeder of a like axis, or builds one with the help of a cache."""
        optics = make_optics(calibration.response, sampling.x, sampling.fwhm, sampling.origin, sampling.unit)
        self.seeder = seeder if isinstance(seeder, Seeder) else make_seeder(optics, seeder)
        self._axis = sampling.axis
        prepared = optics, self.seeder, make_setup(calibration, sampling, optics), _frame(calibration, sampling)
        # A shared seeder means a sweep's own axis, which serves for one scan: too few to repay looking up the code.
        solve = solve_scan if seeder is self.seeder else exact(solve_scan, *prepared, np.empty(0), 0.0)
        self._solve = partial(solve, *prepared)

    def __call__(self, values: Array, saturation: float) -> Result:
        """`values` are (samples,), contiguous, float64, and not finite where missing."""
        table, fit, continuum, reduced_chi2, background, noise, bits = self._solve(values, saturation)
        if bits & NO_DATA:
            return Result(flags=_SCAN_FLAG_NAMES[bits])
        if not math.isfinite(reduced_chi2 + background + noise + table.sum()):
            return Result(flags=("poor_fit",))
        lines = tuple(
            [Line(x, dx, z, dz, _LINE_FLAG_NAMES[int(doubts)], *rest) for x, dx, z, dz, doubts, *rest in table.tolist()]
        )
        return Result(lines, reduced_chi2, _SCAN_FLAG_NAMES[bits], 0.0, background, noise, self._axis, fit, continuum)
