"""The default method for one axis: all that is prepared once, the call into the core, and its result in true units."""

import math
from collections import deque

import numpy as np

from linestream.base.arrays import Array
from linestream.solver.calibration.schema import Calibration
from linestream.solver.core.quality.placeholders import replace_placeholders
from linestream.solver.core.report import LINE_FLAGS
from linestream.solver.core.scan.samples import MISSING_SAMPLES, NO_DATA, SCAN_FLAGS
from linestream.solver.core.solve import Core
from linestream.solver.fitted import FittedModel, Units
from linestream.solver.line import Line
from linestream.solver.memory import Memory
from linestream.solver.result import Result
from linestream.solver.setup import layout
from linestream.solver.setup.optics import make_tables
from linestream.solver.setup.rules import make_detection, make_rules
from linestream.solver.setup.sampling import Sampling
from linestream.solver.setup.seeder import Seeders

MAX_IDLE_CORES = 4
NO_SIGMA = np.zeros(0)


def _names(flags: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [tuple(name for k, name in enumerate(flags) if bits >> k & 1) for bits in range(1 << len(flags))]


LINE_FLAG_NAMES = _names(LINE_FLAGS)
_SCAN_FLAG_NAMES = _names(SCAN_FLAGS)


class Refiner:
    def __init__(self, calibration: Calibration, sampling: Sampling, seeders: Seeders) -> None:
        self._calibration = calibration
        self._sampling = sampling
        self._tables = tables = make_tables(
            calibration, sampling.x, sampling.fwhm, sampling.origin, sampling.unit, sampling.bins
        )
        self.seeder = seeders.for_axis(sampling, tables)
        self._basis = layout.background_basis(calibration, sampling, tables.density)
        self._parts = (
            tables,
            self.seeder,
            self._basis,
            layout.cells(sampling),
            make_rules(calibration, sampling, tables),
            make_detection(calibration, sampling, tables),
        )
        # Each thread that solves takes a core's working memory from here, and puts it back.
        self._idle: deque[Core] = deque([self.new_core()], MAX_IDLE_CORES)

    def new_core(self) -> Core:
        return Core(*self._parts)

    def _idle_core(self) -> Core:
        try:
            return self._idle.pop()
        except IndexError:
            return self.new_core()

    def __call__(self, values: Array, saturation: float, sigma: Array | None, memory: Memory | None) -> Result:
        """`values` are (samples,), contiguous, float64, and not finite where missing. They are overwritten."""
        remembered = memory.scans if memory else 0
        core = memory.state((self, sigma is None), self._idle_core) if memory and remembered else self._idle_core()
        bins = self._sampling.bins
        if not self._tables.edges.size:  # a rectangular line is itself a run of equal samples between two jumps
            saturation = min(saturation, replace_placeholders(values))
        if sigma is not None:
            values[~np.isfinite(sigma)] = np.nan
            sigma = sigma if bins is None else bins.errors_of_means(sigma)
        values, has_holes = (values, False) if bins is None else bins.gather(values, saturation)
        fit = np.empty(values.size)
        continuum = np.empty(values.size)
        is_fitted = core.solve(values, NO_SIGMA if sigma is None else sigma, saturation, remembered, fit, continuum)
        if has_holes and not core.scan.flags & NO_DATA:
            core.scan.flags |= MISSING_SAMPLES
        if is_fitted:
            result = self._result(core, fit, continuum)
        else:
            flags = _SCAN_FLAG_NAMES[core.scan.flags]
            result = Result(flags=flags if core.scan.flags & NO_DATA else (*flags, "poor_fit"))
        if not remembered:
            self._idle.append(core)
        return result

    def _result(self, core: Core, fit: Array, continuum: Array) -> Result:
        sampling, settings, frame = self._sampling, self._calibration.solver, core.frame
        units = Units(
            sampling.origin, sampling.unit, frame.offset, frame.scale, frame.polarity, self._calibration.response.gain
        )
        reports, components, factor = core.reporter.export(*units, settings.min_snr, settings.min_relative_height)
        if reports is None or not math.isfinite(core.reduced_chi2 + core.mean_background + core.typical_noise):
            return Result(flags=("poor_fit",))
        lines = tuple([Line(x, dx, z, dz, LINE_FLAG_NAMES[flags], *rest) for x, dx, z, dz, flags, *rest in reports])
        fit_state = core.reporter.fit_state.export()
        model = FittedModel(
            self._tables, self._basis, sampling.order, sampling.bins, units, lines, components, factor, fit_state, fit
        )
        if sampling.bins is not None:
            fit, continuum = sampling.bins.spread(fit), sampling.bins.spread(continuum)
        return Result(
            lines=lines,
            reduced_chi2=core.reduced_chi2,
            flags=_SCAN_FLAG_NAMES[core.scan.flags],
            background=core.mean_background,
            noise=core.typical_noise,
            axis=sampling.scan_axis,
            fit=fit,
            continuum=continuum,
            width_ratio=core.width_ratio,
            _model=model,
        )
