"""The default method for one axis: takes a scan out of its units for the compiled code, and the lines back in."""

import math

import numpy as np

from linestream.solver.axis import Array
from linestream.solver.calibration import Calibration
from linestream.solver.factor_cache import FactorCache
from linestream.solver.optics import make_optics
from linestream.solver.refine import verdict
from linestream.solver.refine.maxima import Seeder
from linestream.solver.refine.noise import UNKNOWN, Detector
from linestream.solver.refine.rounds import NO_DATA, SCAN_FLAGS, Outcome, refine
from linestream.solver.result import Line, Result
from linestream.solver.sampling import Sampling
from linestream.solver.seeder import make_seeder
from linestream.solver.setup import make_setup


def _names(flags: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [tuple(name for k, name in enumerate(flags) if bits >> k & 1) for bits in range(1 << len(flags))]


_LINE_FLAG_NAMES, _SCAN_FLAG_NAMES = _names(verdict.LINE_FLAGS), _names(SCAN_FLAGS)


class Refiner:
    def __init__(self, calibration: Calibration, sampling: Sampling, seeder: Seeder | FactorCache) -> None:
        """Shares the seeder of a like axis, or builds one with the help of a cache."""
        self._calibration, self._sampling = calibration, sampling
        self._optics = make_optics(calibration.response, sampling.x, sampling.fwhm, sampling.origin, sampling.unit)
        self._setup = make_setup(calibration, sampling, self._optics)
        self.seeder = seeder if isinstance(seeder, Seeder) else make_seeder(self._optics, seeder)
        self._restore = np.argsort(sampling.order, kind="stable")

    def __call__(self, values: Array, saturation: float | None) -> Result:
        """`values` are (samples,) in the order of the sampling's `x`, and not finite where missing."""
        present = np.isfinite(values)
        polarity = -1.0 if self._calibration.solver.absorption else 1.0
        if polarity < 0 and saturation is not None:
            present &= values < saturation
        seen = values if present.all() else values[present]
        if not seen.size:
            return Result(flags=("no_data",))
        low, high = float(seen.min()) / 2, float(seen.max()) / 2
        offset, scale = low + high, polarity * (high - low or abs(high) or 1.0)
        scaled = np.where(present, (values - offset) / scale, 0.0)
        level = math.inf if saturation is None or polarity < 0 else (saturation - offset) / scale
        outcome = refine(self._optics, self.seeder, self._setup, scaled, present, self._detector(offset, scale), level)
        return self._result(outcome, offset, scale)

    def _detector(self, offset: float, scale: float) -> Detector:
        stated = self._calibration.detector
        polarity, zero = math.copysign(1, scale), (offset - stated.dark) / abs(scale)
        if stated.adapt or stated.noise is None:
            shot = UNKNOWN if stated.adapt or stated.shot is None else stated.shot / abs(scale)
            return Detector(UNKNOWN, shot, polarity, zero)
        floor = min(stated.noise / abs(scale), 1e15) ** 2
        return Detector(floor, min((stated.shot or 0.0) / abs(scale), 1e15), polarity, zero)

    def _result(self, outcome: Outcome, offset: float, scale: float) -> Result:
        flags = _SCAN_FLAG_NAMES[outcome.flags]
        if outcome.flags & NO_DATA:
            return Result(flags=flags)
        origin, unit, size = self._sampling.origin, self._sampling.unit, abs(scale)
        per_area = size * unit / self._calibration.response.gain
        lines = tuple(
            Line(
                origin + unit * position,
                unit * position_sigma,
                per_area * area,
                per_area * area_sigma,
                _LINE_FLAG_NAMES[int(bits)],
                size * height,
                snr,
                offset + scale * level,
                unit * extra,
            )
            for position, position_sigma, area, area_sigma, bits, height, snr, level, extra in outcome.table.tolist()
        )
        continuum = offset + scale * outcome.continuum[self._restore]
        return Result(
            lines,
            outcome.reduced_chi2,
            flags,
            background=float(continuum.sum()) / continuum.size,
            noise=size * outcome.noise,
            axis=self._sampling.axis,
            fit=offset + scale * outcome.model[self._restore],
            continuum=continuum,
        )
