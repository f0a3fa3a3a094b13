# Compiled by Cython.
"""Solves one scan: the order in which the parts are called."""

from typing import Any, Final

import cython
import numpy as np

from linestream.solver.core.fit.model import Model
from linestream.solver.core.noise.estimator import Noise
from linestream.solver.core.noise.shape_error import ShapeError
from linestream.solver.core.numerics.primitives import Floats, copy, log, quantile, sqrt
from linestream.solver.core.objective import ROUGH_STEPS, ROUGHLY_CONVERGED, Objective
from linestream.solver.core.quality.bad_samples import BadSamples
from linestream.solver.core.quality.dips import Dips
from linestream.solver.core.quality.frame import Frame
from linestream.solver.core.records import BROAD, NARROW, SPIKE
from linestream.solver.core.report import Reporter
from linestream.solver.core.scan.matched_filter import MatchedFilter
from linestream.solver.core.scan.samples import DIPS, EXCESS_NOISE, POOR_SCAN, SHAPE_MISMATCH, Samples
from linestream.solver.core.search.lone import LonePairs
from linestream.solver.core.search.penalties import Penalties
from linestream.solver.core.search.sweep import CONVERGED, MAX_STEPS, MIN_GAIN, Search
from linestream.solver.core.series import Series

MAX_EXCESS: Final = 2.0  # of the variance over the stated one
MAX_CORRELATION: Final = 10.0
POOR_CHI2: Final = 2.0  # with 5 sigmas of its own scatter added
MAX_SPIKES: Final = 0.02  # of the samples
MAX_WIDTH_RATIO: Final = 1.5  # beyond this, a stretched calibration is no longer the instrument's shape
MAX_SHAPE_ERROR: Final = 3.0  # tolerances


class Core:
    """All the working memory for one scan at a time. Without a series, no result depends on what it held before."""

    model: Model
    scan: Samples
    matched: MatchedFilter
    bad_samples: BadSamples
    frame: Frame
    objective: Objective
    noise: Noise  # these four are the objective's
    shape_error: ShapeError
    penalties: Penalties
    search: Search
    series: Series
    reporter: Reporter

    reduced_chi2: float
    typical_noise: float
    mean_background: float
    width_ratio: float
    followed: bool  # the scan was solved from the last one's model

    _dips: Dips
    _lone_pairs: LonePairs
    _had_dips: bool
    _scratch: Floats

    def __init__(self, tables: Any, seeder: Any, basis: Any, cells: Any, rules: Any, detection: Any) -> None:
        self.model = Model(tables, basis, rules)
        self.scan = self.model.scan
        self.matched = MatchedFilter(cells)
        self.bad_samples = BadSamples(self.scan, detection.limits)
        self.frame = Frame(self.bad_samples, detection)
        self.objective = Objective(self.model, self.matched, seeder, rules)
        self.noise = self.objective.noise
        self.shape_error = self.objective.shape_error
        self.penalties = self.objective.penalties
        self.search = self.objective.search
        self.series = Series(self.objective, self.matched)
        self.reporter = Reporter(self.model, self.noise, self.matched, self.penalties, detection.samples_per_bin)
        self._dips = Dips(self.model)
        self._lone_pairs = LonePairs(self.model, self.penalties, self.search.moves.trials)
        self._scratch = np.zeros(self.scan.padded)

    def solve(
        self, values: Floats, sigma: Floats, saturation: float, memory: int, fit: Floats, continuum: Floats
    ) -> Any:
        """Returns whether a model was fitted. The arrays are (samples,) in the scan's order; the last two are filled.

        `sigma` may be empty. With a `memory` of some scans, this one is taken to follow the last.
        """
        with cython.nogil:
            self.model.fit.jacobian.work = self.model.local.jacobian.work = 0.0
            self.followed = memory > 0 and self.series.length > 0 and self._follow(values, sigma, saturation)
            fitted: bool = self.followed or self._solve_afresh(values, sigma, saturation)
            self.series.length = memory if fitted else 0
            if self.series.length and not self.followed:
                self.series.restart()
            if self.series.length:
                self.series.remember()
            if fitted:
                self._conclude(fit, continuum)
        return fitted

    def _follow(self, values: Floats, sigma: Floats, saturation: float) -> bool:
        if not (self.frame.load(values, saturation, True) and self.frame.kept_units):
            return False
        self.frame.state_errors(self.noise, sigma)
        if len(sigma):
            self.noise.follow_signal()
        self.bad_samples.find_spikes(self.noise.variance)
        self.scan.update_masks()
        if self._had_dips:
            self._dips.mask(self.noise.variance)
        if self.model.shape.tolerance != self.objective.tolerance:
            self.scan.flags |= POOR_SCAN
        return self.series.resembles_last() and self.series.follow()

    def _solve_afresh(self, values: Floats, sigma: Floats, saturation: float) -> bool:
        if not self.frame.load(values, saturation, False):
            return False
        self.frame.begin_noise(self.noise, sigma)
        self.bad_samples.find_spikes(self.noise.variance)
        self.scan.update_masks()
        if self.objective.tolerance:
            self.noise.guess_correlation()
            self._dips.mask(self.noise.variance)
        self._had_dips = self.scan.flags & DIPS != 0
        if not (self.objective.measure() and self.search.run(MIN_GAIN) and self._renew_and_search()):
            return False
        if self.penalties.is_strict():
            self.penalties.set(self.model.components, self.noise.freedom, False)
            self.search.forget()
            if not self.search.run(MIN_GAIN):
                return False
        if not self._lone_pairs.split(self.noise.variance, self.search.max_lines):
            return True
        self.model.shape.forget()
        self.shape_error.forget()
        self.objective.follow_lines()
        return self.model.fit_and_infer(MAX_STEPS, CONVERGED)

    def _renew_and_search(self) -> bool:
        """Renews the objective once, since the first lacked some lines."""
        exact = self.model.shape.exact
        if exact and self.objective.seed_peaks(not self._is_as_stated()):  # a band is then the last reading to be tried
            if not self.model.fit_and_infer(ROUGH_STEPS, ROUGHLY_CONVERGED):
                return False
        elif exact and self._is_as_stated():
            return True
        self.objective.renew()
        if exact:
            if self.search.drop_spikes():  # they may have patched missing lines; the search puts back the real ones
                self.search.forget()
            self.objective.seed_peaks(False)
        return self.search.run(MIN_GAIN)

    def _is_as_stated(self) -> bool:
        """Returns whether the noise was as stated and all components are plain lines, which leaves nothing to learn."""
        plain = self.model.components.count_of(NARROW) == self.model.components.count
        return plain and not self.noise.freedom and self.noise.excess * self.noise.correlation == 1

    def _conclude(self, fit: Floats, continuum: Floats) -> None:
        size = self.scan.size
        chi2, freedom = self.scan.chi2()
        self.reduced_chi2 = chi2 / freedom
        self.width_ratio = self.model.shape.width_ratio(self.model.components)
        spikes = self.bad_samples.spikes + self.model.components.count_of(SPIKE)
        if self.reduced_chi2 > POOR_CHI2 + 5 * sqrt(2 / freedom) or spikes > MAX_SPIKES * size + 2:
            self.scan.flags |= POOR_SCAN
        if self.noise.excess > MAX_EXCESS or self.noise.correlation > MAX_CORRELATION:
            self.scan.flags |= EXCESS_NOISE
        too_rough = self.shape_error.core_share > MAX_SHAPE_ERROR**2 * self.shape_error.usual_share()
        if too_rough or abs(log(self.width_ratio)) > log(MAX_WIDTH_RATIO):
            self.scan.flags |= SHAPE_MISMATCH
        self.reporter.describe()
        copy(self._scratch, self.noise.variance, 0, size)
        self.typical_noise = self.frame.scale * sqrt(self.frame.samples_per_bin * quantile(self._scratch, size, 0.5))
        copy(self._scratch, self.model.continuum, 0, size)
        for j in range(self.model.fit.components.count):
            if self.model.fit.components.items[j].kind <= BROAD:
                self.model.fit.jacobian.add_curve(j, self.model.fit.components.items[j].area, self._scratch)
        self.frame.restore(self._scratch, fit)
        self.model.add_curves(self.reporter.corners, 1.0, self.model.continuum)
        self.frame.restore(self.model.continuum, continuum)
        self.mean_background = 0.0
        for i in range(size):
            self.mean_background += continuum[i] * (1 / size)
